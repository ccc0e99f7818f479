"""Floats as other programs save them."""

import datetime

import numpy as np
import pandas
import pyarrow
import pytest
from pyarrow import parquet

import dshdb

X = np.array([[0.5, -1.25, 3, 2**-10], [1, 2, 3, 4.5], [-1024.5, 0.125, 0, 1]], np.float32)


@pytest.fixture
def db(folder):
    with dshdb.create(folder, length=4, metric="euclidean", precision="float32") as opened:
        yield opened


def stored(db):
    return [db.get(id).vector.tolist() for id in db.ids()]


@pytest.mark.parametrize(
    "save",
    [
        lambda path: np.savetxt(path, X),
        lambda path: pandas.DataFrame(X.astype(float)).to_csv(path),
        lambda path: pandas.DataFrame(X.astype(float)).to_csv(path, index=False),
        lambda path: pandas.DataFrame(X.astype(float), list("abc"), list("wxyz")).to_csv(path, sep=";", decimal=","),
        lambda path: pandas.DataFrame(X).to_parquet(path),
        lambda path: pandas.DataFrame({"embedding": list(X)}).to_parquet(path),
        lambda path: parquet.write_table(
            pyarrow.table({"v": pyarrow.FixedSizeListArray.from_arrays(X.ravel(), 4)}), path
        ),
    ],
)
def test_tables_of_floats_are_read(db, tmp_path, save):
    save(tmp_path / "table")
    assert db.add_file(tmp_path / "table") == 3
    assert stored(db) == X.tolist()


def test_other_columns_of_parquet_are_ids_and_metadata(db, tmp_path):
    columns = {
        "tokens": [[1], [2, 3], []],
        "ID": ["007", "8", "9"],
        "v": X.tolist(),
        "day": [datetime.date(2026, 1, 2), None, None],
    }
    parquet.write_table(pyarrow.table(columns), tmp_path / "x.parquet", row_group_size=2)
    db.add_file(tmp_path / "x.parquet")
    assert (db.ids(), stored(db)) == (["007", "8", "9"], X.tolist())
    assert [db.get(id).metadata for id in ("007", "8")] == [{"tokens": [1], "day": "2026-01-02"}, {"tokens": [2, 3]}]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"v": [[1, 2, 3, 4], None]}, "row 1: the vector is missing"),
        ({"v": [[1, 2, 3, 4], [1, None, 3, 4]]}, "row 1: a value is missing"),
        ({"v": [[1, 2, 3, 4], [1, 2, 3], [1, 2, 3, 4, 5]]}, "row 1: found the length 3"),
        ({"v": [[1, 2, 3, 4], [1, 2, 3, np.nan]]}, "row 1, position 3: nan"),
        ({"v": X.tolist(), "w": X.tolist()}, "columns v, w; choose one"),
        ({"v": X.tolist(), "id": [1, None, 3]}, "row 1: the id is missing"),
        ({"text": ["a"], "n": [1]}, "no column of vectors"),
    ],
)
def test_parquet_that_does_not_fit_is_refused(db, tmp_path, columns, message):
    parquet.write_table(pyarrow.table(columns), tmp_path / "x.parquet")
    with pytest.raises(dshdb.InputError, match=message):
        db.add_file(tmp_path / "x.parquet")
    assert len(db) == 0


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.csv", "1.5,2,3,4\n1,nan,3,4\n", "line 2, position 1: 'nan'"),
        ("x.csv", '1.5,2,3,4\n1,"2,500",3,4\n', "decimals or thousands"),
        ("x.parquet", "PAR1 cut short", "no Parquet file"),
    ],
)
def test_text_that_could_be_misread_is_refused(db, tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(dshdb.InputError, match=message):
        db.add_file(tmp_path / name)


def test_codes_in_parquet_may_be_bytes_text_or_integers(folder, tmp_path):
    number = 0xD1C4A3B2E0F19687
    with dshdb.create(folder, length=64, packed=True) as db:
        for column in (
            [number.to_bytes(8)],
            [f"{number:x}"],
            np.array([number], np.uint64),
            [list(number.to_bytes(8))],
        ):
            parquet.write_table(pyarrow.table({"name": ["a"], "hash": column}), tmp_path / "x.parquet")
            db.add_file(tmp_path / "x.parquet")
        assert stored(db) == 4 * [list(number.to_bytes(8))]
