"""Arguments that several commands share, and how they are read."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, get_args

import typer

import dshdb
from dshdb.base import output
from dshdb.base.errors import InputError
from dshdb.theory.model import NAMES

if TYPE_CHECKING:
    from dshdb.spectra import SpectralModel

Db = Annotated[
    str,
    typer.Argument(
        metavar="DB", help="The database's folder. For shards: their parent folder, or their folders joined by commas."
    ),
]
Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE", help="Spectral files or folders, or vectors as .npy, .npz, Parquet, JSON Lines or CSV."
    ),
]
SpectralFiles = Annotated[list[Path], typer.Argument(metavar="FILE", help="Spectral files or folders.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Work on shards through this Dask scheduler.")]
Workers = Annotated[
    str | None, typer.Option(metavar="A,B", help="With --scheduler: the worker that holds each folder.")
]
AtVersion = Annotated[str | None, typer.Option("--at", metavar="VERSION|TAG", help="Instead of the present.")]
Immutable = Annotated[bool, typer.Option("--immutable", help="Read without locks. Nothing may write meanwhile.")]
ArrayName = Annotated[
    str | None,
    typer.Option("--array", metavar="NAME", help="Which array of a .npz file, or column of a table, to read."),
]
Out = Annotated[Path | None, typer.Option("-o", "--out", metavar="OUT", help="Write .tsv, .csv or .jsonl.")]
Report = Annotated[Path | None, typer.Option(metavar="PAGE", help="Also write an HTML report.")]
Threads = Annotated[int | None, typer.Option(min=1, metavar="N", help="Default: all cores.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only say what would change.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Where = Annotated[
    list[str] | None,
    typer.Option(
        metavar="TEST",
        help="Filter on metadata: field=value, field~part, field>=3 (also != < <= >), or JSON. Repeatable.",
    ),
]
Tolerance = Annotated[
    str | None, typer.Option(metavar="T", help='Fragment tolerance of spectra, such as "0.01 Da" or "20 ppm".')
]
Window = Annotated[
    str | None, typer.Option("--precursor-tolerance", metavar="T", help='For identity search. Default: "0.01 Da".')
]
RtTolerance = Annotated[
    float | None, typer.Option(min=0, metavar="SECONDS", help="How far retention times may differ, where known.")
]
TextEncoding = Annotated[str | None, typer.Option(metavar="NAME", help="Of text files, such as cp1251.")]
Sparse = Annotated[bool, typer.Option("--sparse", help="Symbol 0 is the background, and takes no space.")]
Packed = Annotated[bool, typer.Option("--packed", help="Vectors are bits, packed into bytes or written in hex.")]
IndexBytes = Annotated[int | None, typer.Option(min=0, metavar="N", help="Disk for the index of each vector.")]

MODEL_HELP = f"A model's JSON file, or one of {NAMES}."


Ionization = StrEnum("Ionization", {"EI": "EI"})
IonMode = StrEnum("IonMode", ["positive", "negative"])
TimeUnit = StrEnum("TimeUnit", ["s", "sec", "seconds", "min", "minutes"])


class ReadFlags(NamedTuple):
    """The options of every command that reads files."""

    skip_damaged: Annotated[bool, typer.Option("--skip-damaged", help="Skip and count damaged spectra, and go on.")] = (
        False
    )
    ms_level: Annotated[str, typer.Option(metavar="N", help='The MS level of the spectra to read, or "all".')] = "2"
    isolation_target: Annotated[
        bool, typer.Option("--isolation-target", help="Take the isolated m/z for the precursor, not the selected ion.")
    ] = False
    time_unit: Annotated[
        TimeUnit | None, typer.Option(metavar="s|min", help="Of retention times that name no unit.")
    ] = None
    text_encoding: TextEncoding = None
    ionization: Annotated[
        Ionization | None, typer.Option(case_sensitive=False, help="For GC-EI spectra whose file does not say so.")
    ] = None
    ion_mode: Annotated[IonMode | None, typer.Option(case_sensitive=False, help="Of spectra that state none.")] = None

    @property
    def level(self) -> int | None:
        if self.ms_level.lower() != "all" and not self.ms_level.isdecimal():
            raise typer.BadParameter(f'a number or "all" is needed, not {self.ms_level!r}', param_hint="--ms-level")
        return int(self.ms_level) if self.ms_level.isdecimal() else None


class Inputs(NamedTuple):
    """Files, and how to read them."""

    files: list[Path]
    reading: ReadFlags
    array: str | None = None


Options = dict[str, Any]  # the keywords of a search, with only those that were given


class Without(NamedTuple):
    """Annotates a group of flags with those of them that a command does not have."""

    names: tuple[str, ...]


def flatten_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command as typer needs it: a parameter that is a named tuple of flags becomes those flags."""
    groups = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        group, *notes = get_args(parameter.annotation) or (parameter.annotation,)
        if isinstance(group, type) and issubclass(group, tuple):
            left_out = notes[0].names if notes else ()
            own = [one for one in inspect.signature(group).parameters.values() if one.name not in left_out]
            groups[name] = group, [one.name for one in own]
            parameters += own
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def call(**given: Any) -> None:
        for name, (group, flags) in groups.items():
            given[name] = group(**{flag: given.pop(flag) for flag in flags})
        command(**given)

    parameters.sort(
        key=lambda one: one.name in ("version", "message", "immutable", "scheduler", "workers")
    )  # last in the help
    vars(call)["__signature__"] = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in parameters])
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return call


@contextlib.contextmanager
def wrong_call(option: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise typer.BadParameter(str(error), param_hint=option) from None


def check_tolerance(text: str | None) -> str:
    from dshdb.spectra import tolerance

    text = tolerance.DEFAULT if text is None else text
    with wrong_call("--tolerance"):
        return str(tolerance.of_fragments(text))


def check_window(text: str | None, default: str = "0.01 Da") -> str:
    from dshdb.spectra import tolerance

    with wrong_call("--precursor-tolerance"):
        return str(tolerance.of_precursors(default if text is None else text))


def check_output(out: Path, files: list[Path]) -> None:
    if out.exists() and any(file.exists() and out.samefile(file) for file in files):
        raise typer.BadParameter(f"{out} is an input, and would be overwritten", param_hint="-o")


def model_from(text: str) -> "dshdb.Model | SpectralModel":
    """Load a model for vectors or for spectra, by its file or its name."""
    if not Path(text).exists() and not text.lower().endswith(".json"):
        with wrong_call("the model, which is no file either"):
            return dshdb.Model.named(text)
    from dshdb.spectra.engine import model

    document = output.load(text)
    spectral = isinstance(document, dict) and document.get("kind") in (model.KIND, model.EI_KIND)
    return (model.SpectralModel if spectral else dshdb.Model).load(text)
