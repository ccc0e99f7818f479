"""Floats as other programs save them."""

import csv
import datetime
import json
from decimal import Decimal

import numpy as np
import pandas
import pyarrow
import pytest
from pyarrow import ipc, parquet

import dshdb
from dshdb import op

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


def add_text(db, tmp_path, content, name="x.csv"):
    (tmp_path / name).write_text(content)
    db.add_file(tmp_path / name)
    return {row.id: (row.vector.tolist(), row.metadata) for row in db.rows()}


FRAME = pandas.DataFrame({"id": list("abc"), "text": ["one, two", "007", "x"], "n": [1, 2, 3], "v": X.tolist()})


def write_arrow(path, opener):
    table = pyarrow.Table.from_pandas(FRAME)
    with opener(str(path), table.schema) as writer:
        writer.write_table(table, 2)


def write_parts(path):
    for n in (1, 2, 3):
        (path / f"n={n}").mkdir(parents=True)
        FRAME[FRAME.n == n].drop(columns="n").to_parquet(path / f"n={n}" / "part.0.parquet")
    (path / "_SUCCESS").touch()


def write_tensors(path):
    tensors = pyarrow.FixedShapeTensorArray.from_numpy_ndarray(X)
    parquet.write_table(pyarrow.Table.from_pandas(FRAME.drop(columns="v")).append_column("v", tensors), path)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("lists.csv", lambda path: FRAME.to_csv(path, index=False)),
        ("lists.tsv", lambda path: FRAME.to_csv(path, sep="\t")),
        (
            "arrays.csv",
            lambda path: FRAME.assign(v=[np.array2string(x, precision=12) for x in X.astype(float)]).to_csv(path),
        ),
        ("postgres.csv", lambda path: FRAME.assign(v=[f"{{{str(x)[1:-1]}}}" for x in X.tolist()]).to_csv(path)),
        (
            "wide.csv",
            lambda path: FRAME.drop(columns="v").join(pandas.DataFrame(X.tolist()).add_prefix("e")).to_csv(path),
        ),
        ("x.jsonl", lambda path: FRAME.to_json(path, orient="records", lines=True)),
        ("x.json", lambda path: FRAME.to_json(path, orient="records")),
        ("file.arrow", lambda path: write_arrow(path, ipc.new_file)),
        ("stream.arrow", lambda path: write_arrow(path, ipc.new_stream)),
        ("index.parquet", lambda path: FRAME.rename(columns={"id": "doc"}).set_index("doc").to_parquet(path)),
        ("tensors.parquet", write_tensors),
        ("parts", write_parts),
    ],
)
def test_every_form_of_a_table_gives_the_same_rows(db, tmp_path, name, save):
    save(tmp_path / name)
    db.add_file(tmp_path / name)
    assert (db.ids(), stored(db)) == (list("abc"), X.tolist())
    assert [db.get(id).metadata for id in "abc"] == FRAME[["text", "n"]].to_dict("records")


@pytest.mark.parametrize(
    ("change", "ids"),
    [
        (lambda frame: frame, [0, 1, 2]),
        (lambda frame: frame.assign(id=[1, 2, 3]).set_index("id"), [1, 2, 3]),
        (lambda frame: frame.iloc[1:], [1, 2]),
        (lambda frame: frame.iloc[::2], [0, 2]),
        (lambda frame: frame.set_axis(pandas.RangeIndex(10, 13, name="doc")), [10, 11, 12]),
        (lambda frame: frame.set_axis(pandas.Index([5, 7, 8], name="doc")), [5, 7, 8]),
        (lambda frame: frame.assign(id=[4, 6, 9]).iloc[1:], [6, 9]),
    ],
)
def test_the_index_of_pandas_gives_the_ids(db, tmp_path, change, ids):
    frame = change(pandas.DataFrame({"v": X.tolist()}))
    frame.to_parquet(tmp_path / "x.parquet")
    db.add_file(tmp_path / "x.parquet")
    assert (db.ids(), stored(db)) == (ids, frame.v.tolist())


def test_decimals_and_durations_of_parquet_are_numbers(db, tmp_path):
    prices, lengths = list(map(Decimal, ("9.50", "25", "100"))), [datetime.timedelta(minutes=n) for n in (1, 2, 3)]
    parquet.write_table(pyarrow.table({"v": X.tolist(), "price": prices, "length": lengths}), tmp_path / "x.parquet")
    db.add_file(tmp_path / "x.parquet")
    assert (db.ids({"price": op.gt(10)}), db.get(0).metadata) == ([1, 2], {"price": 9.5, "length": 60})


def test_the_columns_of_an_arrow_table_can_be_added(db):
    table = pyarrow.Table.from_pandas(FRAME)
    db.add(table["id"], table["v"], table.drop_columns(["id", "v"]))
    assert (db.ids(), stored(db), db.get("b").metadata) == (list("abc"), X.tolist(), {"text": "007", "n": 2})


def test_a_last_column_of_labels_does_not_shift_the_vectors(db, tmp_path):
    body = "1,0.25,-1,2,7\n1.5,0.5,0,1,8\n"
    for head in ("", "a,b,c,d,label\n"):
        with pytest.raises(dshdb.InputError, match="which column holds the ids"):
            add_text(db, tmp_path, head + body)
    assert add_text(db, tmp_path, "e0,e1,e2,e3,label\n" + body) == {
        0: ([1, 0.25, -1, 2], {"label": 7}),
        1: ([1.5, 0.5, 0, 1], {"label": 8}),
    }


@pytest.mark.parametrize("counts", ["", "6 4\n"], ids=["GloVe", "word2vec"])
def test_any_word_is_an_id(db, tmp_path, counts):
    words = dict(zip([",", "total", '"', "mean", "#", "\xa0x"], np.arange(24.0).reshape(6, 4).tolist(), strict=True))
    lines = "".join(f"{word} {' '.join(map(str, vector))} \n" for word, vector in words.items())
    assert add_text(db, tmp_path, counts + lines, "words.vec") == {word: (one, {}) for word, one in words.items()}


def test_numbers_are_read_as_in_every_other_table(db, tmp_path):
    limit = csv.field_size_limit()
    rows = add_text(db, tmp_path, "a;−0.5;1,234.5;2,500;1e3\nb;1;2;3;4\n")
    assert (rows["a"][0], csv.field_size_limit()) == ([-0.5, 1234.5, 2500, 1000], limit)


def test_an_unknown_binary_file_is_told_what_is_read(db, tmp_path):
    np.c_[np.full(3, 4, np.int32), X.view(np.int32)].tofile(tmp_path / "x.fvecs")
    with pytest.raises(dshdb.InputError, match="Vectors are read from .npy"):
        db.add_file(tmp_path / "x.fvecs")
    (tmp_path / "x.jsonl").write_text(json.dumps({"v": [1, 2, 3, 4]}) + '\n{"v": [1, 2')
    with pytest.raises(dshdb.InputError, match="line 2"):
        db.add_file(tmp_path / "x.jsonl")


def test_masked_values_are_refused(db):
    masked = np.ma.masked_less(X, 0)
    for call in (
        lambda: db.search(masked[0]),
        lambda: db.add(range(3), masked),
        lambda: db.add(range(3), list(masked)),
    ):
        with pytest.raises(dshdb.InputError, match="masked"):
            call()


def test_coordinates_keep_their_digits_by_default(folder):
    places = np.random.default_rng(0).uniform([48.8, 2.3], [48.9, 2.4], (2000, 2))
    with dshdb.create(folder, length=2, metric="euclidean") as db:
        db.add(range(2000), places)
        assert [hits[0].id for hits in db.search_many(places, 1, recall=1)] == list(range(2000))


@pytest.mark.parametrize(("length", "packed"), [(2048, True), (2048, False), (167, False)])
def test_fps_has_the_bits_that_rdkit_wrote(folder, tmp_path, length, packed):
    from rdkit import DataStructs

    fingerprint = DataStructs.ExplicitBitVect(length)
    fingerprint.SetBitsFromList([0, 1, 9, length - 1])
    (tmp_path / "x.txt").write_text(f"#FPS1\n#num_bits={length}\n{DataStructs.BitVectToFPSText(fingerprint)}\ta b\n")
    with dshdb.create(folder, length=length, metric="tanimoto", packed=packed) as db:
        db.add_file(tmp_path / "x.txt")
        bits = db.get("a b").vector
        assert np.flatnonzero(np.unpackbits(bits) if packed else bits).tolist() == [0, 1, 9, length - 1]
