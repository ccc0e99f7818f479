from hypothesis import given
from hypothesis import strategies as st

from dshdb.spectra.metadata import columns, normalize

VALUES = {
    "TITLE": ["a", " b ", "", "n/a"],
    "SCANS": ["1", "2", "-"],
    "SPECTRUMID": ["CCMSLIB1", "null", "7"],
    "PEPMASS": ["100.5", "200", "100.5 7e3", "3.5 20", "0", "0.0 5", "1 2 3+", "1,5", "1_0", "5\t6"],
    "PRECURSOR_MZ": ["1.5", "2.5 3"],
    "PRECURSOR_INTENSITY": ["5", "6"],
    "RTINSECONDS": ["1", "2.5", "-1", "1-3", "4 min", ""],
    "RTINMINUTES": ["1.1", "2.25"],
    "CHARGE": ["1+", "2-", "0", "2+ and 3+"],
    "IONMODE": ["positive", "N", "?"],
    "NAME": ["one", "two", "PEPTIDE/2", "Decoy_1", "caffeine [M-H]-", "unknown", ""],
    "INCHIKEY": ["A" * 14, "InChIKey=B", "N/A"],
    "INCHIAUX": ["RYYVLZVUVIJVGH-UHFFFAOYSA-N", "x"],
    "FORMULA": ["CH4", "C2H6", "none"],
    "ADDUCT": ["[M+H]+", "M-H"],
    "COMMENT": ["x", "Remark=DECOY"],
    "SYNON": ["$:04 300", "y"],
    "RI": ["1500", "0"],
    "DECOY": ["1", ""],
    "MODIFIED_SEQUENCE": ["AA", ""],
    "OTHER": ["p", "q", " "],
    "DSHDB_ID": ["x", "y"],
}


@st.composite
def tables(draw):
    keys = tuple(draw(st.lists(st.sampled_from(list(VALUES)), min_size=1, max_size=6)))
    plain_or_any = (st.sampled_from(VALUES[key][:2]) | st.sampled_from(VALUES[key]) for key in keys)
    return keys, draw(st.lists(st.tuples(*plain_or_any), min_size=4, max_size=12))


@given(tables())
def test_columns_give_what_each_record_gives_alone(table):
    keys, rows = table
    together = columns.normalize_many([keys] * len(rows), rows, lambda _: True)
    for row, found in zip(rows, together, strict=True):
        if found:
            alone = normalize.normalize(list(zip(keys, row, strict=True)), lambda key, time: 1.0)
            assert (found, list(found.metadata)) == (alone, list(alone.metadata))


def test_plain_records_are_taken_and_odd_ones_left():
    rows = [(f"t{number}", f"{number}.5 9", "1+") for number in range(5)] + [("t", "1 2 3+", "1+")]
    found = columns.normalize_many([("TITLE", "PEPMASS", "CHARGE")] * 6, rows, lambda _: True)
    assert [one and one.precursor_mz for one in found] == [0.5, 1.5, 2.5, 3.5, 4.5, None]
