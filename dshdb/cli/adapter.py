"""What differs between vectors and spectra on the command line. A command learns which it has once, from `connect`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.base.sheets import Line
from dshdb.cli.arguments import ReadFlags
from dshdb.core.collection import AnyCollection
from dshdb.core.evaluation import Evaluation
from dshdb.core.filters import Where
from dshdb.core.join import Pairs
from dshdb.storage.ids import Id

Options = dict[str, Any]  # the keywords of a search, with only those that were given
EVALUATED = 20_000  # queries; more would not narrow the interval enough to be worth their exact search


class Inputs(NamedTuple):
    """Files, and how to read them."""

    files: list[Path]
    reading: ReadFlags
    array: str | None = None


class HitLines(NamedTuple):
    """The hits of some queries."""

    lines: Iterator[Line]
    queries: int
    without_hit: int


class Adapter(Protocol):
    columns: list[str]  # of a table of hits

    @property
    def handle(self) -> AnyCollection: ...

    def holds_only_text(self, field: str) -> bool:
        """Whether files give this field as text, whatever it looks like."""

    def add(self, inputs: Inputs, origin: str | None, *, replace: bool) -> str:
        """Add the files, and return what to tell the user."""

    def copy(self, source: "Adapter", origin: str | None, *, replace: bool) -> str: ...

    def usual_fields(self, known: list[str]) -> list[str]:
        """Choose the fields that a list of rows shows."""

    def described(self, where: Where | None) -> Iterator[tuple[Id, Metadata]]: ...

    def document(self, id: Id) -> Line: ...

    def search(self, inputs: Inputs, options: Options) -> Iterator[HitLines]: ...

    def pairs(self, options: Options) -> Pairs: ...

    def advice_without_hit(self, options: Options) -> str: ...

    def evaluate(self, inputs: Inputs, options: Options) -> Evaluation: ...

    def set_model(self, name: str) -> None: ...


def not_for_shards(command: str) -> InputError:
    return InputError(f"{command} works on one database at a time; run it on a shard's own folder")
