"""The two passes of `audit`: one registers every row, and the other checks each."""

import contextlib
import dataclasses
import sqlite3
from collections.abc import Callable, Iterator

from dshdb.base import progress
from dshdb.base.errors import StorageError
from dshdb.spectra.audit import compound_checks, ion_checks, peak_checks, registry
from dshdb.spectra.audit.findings import Finding, Findings
from dshdb.spectra.audit.peak_checks import Search
from dshdb.spectra.audit.registry import Registry
from dshdb.spectra.chemistry.formulas import Formula
from dshdb.spectra.engine.model import SpectralModel
from dshdb.spectra.metadata import compound, implied
from dshdb.spectra.spectrum import Spectrum, as_text, chunks, to_metadata

Rows = Callable[[], Iterator[Spectrum]]


def _check_chunk(spectra: list[Spectrum], known: Registry, search: Search, model: SpectralModel) -> Iterator[Finding]:
    labels, ions = [registry.read_labels(one.metadata) for one in spectra], list[Formula | None]()
    for one, own in zip(spectra, labels, strict=True):
        found, formula = compound_checks.check_formula(one, own, known)
        # An EI spectrum has no precursor, and is often of a derivative.
        more, ion = (
            ([], None)
            if model.ionization or implied.is_electron_ionized(one.metadata)
            else ion_checks.check_ion(one, formula)
        )
        ions.append(ion)
        yield from (*found, *more, *compound_checks.check_names(one, own, known))
    yield from peak_checks.check_noise(spectra, ions)
    yield from peak_checks.check_neighbours(spectra, labels, known, search, model)


def _complete(finding: Finding, spectrum: Spectrum) -> Finding:
    value = to_metadata(spectrum).get(finding.field or "")
    plain = value if value is None or type(value) is float or finding.field == "charge" else as_text(value)
    return dataclasses.replace(finding, value=plain, name=registry.read_name(spectrum.metadata))


def _list_findings(rows: Rows, total: int, search: Search, model: SpectralModel) -> Iterator[Finding]:
    def list_real() -> Iterator[Spectrum]:
        return (one for one in rows() if not compound.is_decoy(one.metadata))

    with contextlib.closing(Registry(list_real())) as known:
        yield from peak_checks.check_twins(known)
        done = 0
        for chunk in chunks(list_real()):
            by_id = {one.id: one for one in chunk}
            yield from (_complete(finding, by_id[finding.id]) for finding in _check_chunk(chunk, known, search, model))
            progress.report("auditing", done := done + len(chunk), total)
    progress.report("auditing", total, total)


def audit(rows: Rows, total: int, search: Search, model: SpectralModel) -> Findings:
    try:
        return Findings(_list_findings(rows, total, search, model))
    except sqlite3.OperationalError as error:
        raise StorageError(f"cannot keep the audit in a temporary file: {error}") from None
