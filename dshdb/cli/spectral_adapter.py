"""The commands' work on spectra."""

from collections.abc import Iterator
from itertools import islice
from typing import cast

import typer

from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.base.sheets import Line
from dshdb.cli import arguments
from dshdb.cli.adapter import EVALUATED, HitLines, Inputs, Options, not_for_shards
from dshdb.cli.spectral_inputs import read_queries, read_spectra
from dshdb.core import results
from dshdb.core.evaluation import Evaluation
from dshdb.core.filters import Where
from dshdb.core.join import Pairs
from dshdb.core.results import FIRST_COLUMNS
from dshdb.spectra import Library, SpectralModel
from dshdb.spectra.hit import EI_COLUMNS, QUERY_COLUMNS, about
from dshdb.spectra.library import BaseLibrary
from dshdb.spectra.spectrum import OWN_FIELDS, chunks, query_ids, to_metadata
from dshdb.storage.ids import Id

_SCORES = ("entropy", "cosine", "matched_peaks", "precursor_difference")
_OF_THE_HIT = ("name", "inchikey", "smiles", "precursor_mz")
_OF_AN_EI_HIT = (*EI_COLUMNS, "matched_peaks", "name", "inchikey", "smiles", "formula", "retention_index")
_USUAL = ("name", "precursor_mz", "charge", "ion_mode", "adduct", "inchikey", "origin", "decoy")


def _check(options: Options) -> Options:
    if "max_distance" in options:
        raise typer.BadParameter("--max-distance is for binary codes, and this database holds spectra")
    arguments.check_window(options.get("precursor_tolerance"))
    return options


class SpectralAdapter:
    def __init__(self, handle: BaseLibrary) -> None:
        self.handle = handle

    @property
    def columns(self) -> list[str]:
        about = _OF_AN_EI_HIT if self.handle.model.ionization else (*_SCORES, *_OF_THE_HIT)
        return [*FIRST_COLUMNS, *about, *QUERY_COLUMNS[:-1], "decoy", QUERY_COLUMNS[-1]]

    def holds_only_text(self, field: str) -> bool:
        return field not in OWN_FIELDS

    def add(self, inputs: Inputs, origin: str | None, *, replace: bool) -> str:
        put = self.handle.upsert if replace else self.handle.add
        with read_spectra(inputs) as spectra:
            return str(put(spectra, origin=origin))

    def copy(self, source: object, origin: str | None, *, replace: bool) -> str:
        if not isinstance(source, SpectralAdapter):
            raise InputError("the source holds vectors, and this is a library of spectra")
        put = self.handle.upsert if replace else self.handle.add
        return str(put(source.handle, origin=origin))

    def usual_fields(self, known: list[str]) -> list[str]:
        return [name for name in _USUAL if name in known]

    def described(self, where: Where | None) -> Iterator[tuple[Id, Metadata]]:
        return ((str(spectrum.id), to_metadata(spectrum)) for spectrum in self.handle.rows(where=where))

    def document(self, id: Id) -> Line:
        spectrum = self.handle.get(str(id))
        names = ("id", "precursor_mz", "charge", "ion_mode", "metadata", "mz", "intensity")
        return {name: getattr(spectrum, name) for name in names}

    def search(self, inputs: Inputs, options: Options) -> Iterator[HitLines]:
        _check(options)
        for chunk in chunks(read_queries(inputs)):
            found = self.handle.search_many(chunk, **options)
            yield HitLines(
                results.flatten_hits(found, query_ids(chunk), about(chunk)), len(found), sum(not hits for hits in found)
            )

    def pairs(self, options: Options) -> Pairs:
        if "min_score" not in _check(options):
            raise typer.BadParameter("--min-score is needed")
        return self.handle.pairs(**options)

    def advice_without_hit(self, options: Options) -> str:
        if self.handle.model.ionization:
            return ""
        if options.get("mode", "identity") == "identity":
            return "; --mode open also looks at other precursors"
        return " (one reason: no peaks are left once the precursor's are dropped)"

    def evaluate(self, inputs: Inputs, options: Options) -> Evaluation:
        _check(options)
        if not isinstance(self.handle, Library):
            raise not_for_shards("evaluate")
        return self.handle.evaluate(islice(read_queries(inputs), EVALUATED), **options)

    def set_model(self, name: str) -> None:
        self.handle.set_model(cast(SpectralModel, arguments.model_from(name)))  # it checks the kind
