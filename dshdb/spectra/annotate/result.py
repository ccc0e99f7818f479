"""A study's rows, as the table and the report take them."""

from typing import NamedTuple

from dshdb.base.arrays import Array
from dshdb.base.sheets import Line
from dshdb.spectra.annotate import table
from dshdb.spectra.annotate.samples import Samples
from dshdb.spectra.annotate.table import Rival
from dshdb.spectra.identify.run import IdentifyResult
from dshdb.spectra.provenance import Provenance


class StudyRow(NamedTuple):
    line: Line  # without the samples
    abundances: Array
    rivals: list[Rival]  # its compound first
    scans: list[int]  # the best few, as queries of `StudyResult.shown`


class StudyResult(NamedTuple):
    rows: list[StudyRow]
    samples: Samples
    measure: str
    shown: IdentifyResult
    provenance: Provenance
    caveats: list[str]
    counts: list[str]  # lines of the summary
    columns: tuple[str, ...] = table.COLUMNS
