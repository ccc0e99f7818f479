"""The flags of a search, and how --where becomes a filter."""

import contextlib
import json
import re
from enum import StrEnum
from typing import Annotated, NamedTuple

import typer

from dshdb.base import limits
from dshdb.base.errors import InputError
from dshdb.cli import arguments
from dshdb.cli.arguments import Options, RtTolerance, Threads, Where, Window, check_window
from dshdb.cli.connect import Handle
from dshdb.core import filters, op
from dshdb.vectors.database import BaseDatabase
from dshdb.vectors.table import VectorSearch

_OPERATORS = {"!=": op.ne, ">=": op.gte, "<=": op.lte, ">": op.gt, "<": op.lt}


def _value(text: str) -> object:
    with contextlib.suppress(ValueError, RecursionError):
        if not isinstance(value := json.loads(text), list | dict):
            return value
    return text


def _from_json(text: str) -> filters.Where:
    try:
        where = op.parse_filter(json.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{text} is not valid JSON: {error}") from None
    filters.parse(where)
    return where


def _holds_only_text(handle: Handle, field: str) -> bool:
    """Spectral files give most fields as text, whatever they look like."""
    return not isinstance(handle, BaseDatabase) and field not in ("precursor_mz", "charge", "ion_mode")


def _test(field: str, relation: str, text: str, handle: Handle) -> op.Predicate:
    value = _value(text)
    if relation == "~":
        return op.contains(value if isinstance(value, str) else text)
    if relation == "!=" and _holds_only_text(handle, field) and value is not None:
        return op.nin([value, text])
    return _OPERATORS[relation](value) if relation in _OPERATORS else op.in_([value, text])


def filter_from(tests: list[str] | None, handle: Handle) -> filters.Where | None:
    parts = []
    equated = set()
    with arguments.wrong_call("--where"):
        for test in tests or ():
            if test.lstrip().startswith("{"):
                parts.append(_from_json(test))
                continue
            if not (match := re.fullmatch(r"\s*([^=<>~]+?)\s*(!=|>=|<=|==?|>|<|~)\s*(.*?)\s*", test)):
                raise InputError(f"{test!r} is not of the form field=value")
            field, relation, text = match.groups()
            if relation in ("=", "=="):
                if field in equated:
                    raise InputError(
                        f'{field} has that test twice; for either value use {{"{field}": {{"$in": [...]}}}}'
                    )
                equated.add(field)
            parts.append({field: _test(field, relation, text, handle)})
    return {"$and": list(filter(None, parts))} if any(parts) else None


Mode = StrEnum("Mode", {"identity": "identity", "open": "open", "neutral_loss": "neutral-loss", "hybrid": "hybrid"})
Measure = StrEnum("Measure", ["likelihood", "entropy", "cosine"])


class SearchFlags(NamedTuple):
    """Each flag is named as its option in Python. One that is not given leaves that option's default."""

    k: Annotated[
        int | None,
        typer.Option(
            "-k", min=1, max=limits.K, metavar="N", help="Hits for each query. Default: 10, or all with --min-score."
        ),
    ] = None
    min_score: Annotated[float | None, typer.Option(metavar="S", help="The least score.")] = None
    max_distance: Annotated[
        float | None, typer.Option(metavar="D", help="For vectors without a model: the greatest distance.")
    ] = None
    recall: Annotated[
        float, typer.Option(min=1e-6, max=1, metavar="R", help="The share of the best matches to find; 1 is exact.")
    ] = 0.99
    where: Where = None
    mode: Annotated[Mode | None, typer.Option("--mode", help="For spectra: what must match. Default: identity.")] = None
    precursor_tolerance: Window = None
    rank_by: Annotated[Measure | None, typer.Option(help="For spectra: the score. Default: likelihood.")] = None
    any_ion_mode: Annotated[bool, typer.Option("--any-ion-mode", help="Let spectra of opposite ion modes match.")] = (
        False
    )
    one_per: Annotated[str | None, typer.Option(metavar="FIELD", help="One hit for each value, as of inchikey.")] = None
    rt_tolerance: RtTolerance = None
    ri_tolerance: Annotated[
        float | None, typer.Option(min=0, metavar="N", help="How far retention indices may differ, where known.")
    ] = None
    min_matched_peaks: Annotated[int | None, typer.Option(min=0, metavar="N", help="That a hit must have.")] = None
    match_charge: Annotated[bool, typer.Option("--match-charge", help="Leave out spectra of another charge.")] = False
    epsilon: Annotated[
        float, typer.Option(min=0, max=10, metavar="E", help="How far the data may differ from the model.")
    ] = 0.0
    threads: Threads = None

    def to_options(self, handle: Handle) -> Options:
        """Return the keywords for Python."""
        given = self._asdict() | {"where": filter_from(self.where, handle)}
        return check_options({name: value for name, value in given.items() if value is not False}, handle)


def check_options(given: Options, handle: Handle) -> Options:
    options = {name: value for name, value in given.items() if value is not None}
    if isinstance(handle, BaseDatabase):
        for name in sorted(options.keys() - {"k", *VectorSearch.__annotations__}):
            raise typer.BadParameter(f"--{name.replace('_', '-')} is for spectra, and this database holds vectors")
    elif "max_distance" in options:
        raise typer.BadParameter("--max-distance is for binary codes, and this database holds spectra")
    else:
        check_window(options.get("precursor_tolerance"))
    return options
