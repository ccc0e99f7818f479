import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import dshdb
from tests.support import SPARSE, contents

ROWS = [[0, 1, 2, 0], [2, 2, 0, 1]]


@pytest.fixture
def load(tmp_path):
    def run(content, name="v.csv", **options):
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        with dshdb.open(tmp_path / "db") as db:
            db.add_file(tmp_path / name, **options)
            return {id: vector for id, (vector, _) in contents(db).items()}

    dshdb.create(tmp_path / "db", SPARSE, 4).close()
    return run


@pytest.mark.parametrize(
    ("content", "ids"),
    [
        ("0,1,2,0\n2,2,0,1", [0, 1]),
        ("a,b,c,d\n0,1,2,0\n2,2,0,1\n", [0, 1]),
        ("x\t0\t1\t2\t0\ny\t2\t2\t0\t1\n", ["x", "y"]),
        ("\ufeffid;a;b;c;d\r\n7;0;1,0;2;0\r\n;;;;\r\n\r\n9;2;2;0;1;\r\n", [7, 9]),
        ("a,b,ID,c,d\n0,1,007,2,0\n2,2,8,0,1\n", ["007", "8"]),
        ('My vectors\n\n"id","a","b","c","d"\n"a,b",0,1,2,0\n"c", 2, 2, 0, 1\n'.encode("utf-16"), ["a,b", "c"]),
        (pd.DataFrame(ROWS).to_csv(), [0, 1]),
        (pd.DataFrame(ROWS).to_csv(index=False), [0, 1]),
        ("0.000e+00 1.000e+00  2.0 FALSE\n2 2 0 TRUE\n", [0, 1]),
        ("V1,V2,V3,V4\np,0,1,2,0\nq,2,2,0,1\n", ["p", "q"]),
        (gzip.compress(b"sep=;\n0;1;2;0\n2;2;0;1\n", mtime=0), [0, 1]),
    ],
)
def test_tables_as_people_save_them(load, content, ids):
    assert load(content) == dict(zip(ids, ROWS, strict=True))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0,1,2,0\n0,1,2\n", "line 2: found 3 values"),
        ("0,1,2,0\n\n0,1,3,0\n", "line 3, position 2: '3'"),
        ("0,1,2,0\n0,,1,0\n", "position 1"),
        ("0,1,0.5,0\n", "0.5"),
        ("0,NaN,1,0\n", "NaN"),
        ("id,a,b,c\n1,0,0,0\n", "3 columns"),
        ("a,0,0,0,0\na,1,1,1,1\n", "twice"),
        ("", "empty"),
        ("a,NA,NA,NA,1\nb,0,1,0,1\n", "line 1, position 0"),
        ("a,b,c,d\n", "no vectors"),
        ("0,1\n1,1\n", "found 2 values"),
    ],
)
def test_a_bad_table_is_named_and_adds_nothing(load, tmp_path, content, cause):
    with pytest.raises(dshdb.InputError, match=cause):
        load(content)
    assert len(dshdb.open(tmp_path / "db")) == 0


def test_numpy_and_scipy_files_number_their_rows_on(load, tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(ROWS))
    np.savez_compressed(tmp_path / "b.npz", x=ROWS, y=np.zeros((2, 4)))
    load(None, "a.npy")
    with pytest.raises(dshdb.InputError, match="x, y; choose"):
        load(None, "b.npz")
    load(None, "b.npz", array="x")
    for form in (sparse.csr_array, sparse.csc_array, sparse.coo_array):
        sparse.save_npz(tmp_path / "c.npz", form(np.array(ROWS)))
        found = load(None, "c.npz")
    assert found == dict(enumerate(ROWS * 5))


def test_pickles_and_damaged_archives_are_refused(load, tmp_path):
    np.savez(tmp_path / "a.npz", vectors=ROWS, ids=np.array(["a", "b"], object))
    with pytest.raises(dshdb.InputError, match="Python objects"):
        load(None, "a.npz")
    np.save(tmp_path / "b.npy", ROWS)
    for name in ("a.npz", "b.npy"):
        with pytest.raises(dshdb.InputError, match="damaged"):
            load((tmp_path / name).read_bytes()[:-30], name)


@pytest.fixture
def named(tmp_path):
    """Adds a table to a database whose columns are known by name, and returns the new row."""
    with dshdb.create(tmp_path / "named", dshdb.Model.named("hamming(0.9)"), 4) as db:

        def add(*lines):
            (tmp_path / "t.csv").write_text("\n".join(lines))
            db.add_file(tmp_path / "t.csv", replace=True)
            return db.get("q").vector.tolist()

        add("id,a,b,c,d", "q,0,0,0,0")
        db.compact(rebuild=True)
        yield add


def test_columns_are_taken_by_name(named):
    assert named("d,c,id,b,a", "0,0,q,1,1") == named(",id,a,b,c,d", ",q,1,1,0,0") == [1, 1, 0, 0]
    assert named("id,a,remark,b,c,d", "q,1,fine,0,0,1") == named("ID,D,C,B,A", "q,1,0,0,1") == [1, 0, 0, 1]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["id,b,a,c,x", "q,1,0,0,0"], "has the column 'd'"),
        (["id,w,x,y,z", "q,1,0,0,0"], "has the column 'a'"),
        (["id,a,b,c,d", ",bit,bit,bit,bit", "q,1,0,0,0"], "line 2.*units"),
        (["id,a,b,c,d", "q,1,0,0,0", "Total,1,0,0,0"], "line 3.*totals"),
    ],
)
def test_a_table_that_is_ambiguous_says_why(named, lines, cause):
    with pytest.raises(dshdb.InputError, match=cause):
        named(*lines)


def test_files_that_declare_more_than_they_hold_are_refused(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": (10**9, 4)})
    np.savez(tmp_path / "b.npz", format=b"coo", shape=[10**9, 4], row=[0], col=[0], data=[1])
    np.savez(tmp_path / "c.npz", vectors=np.zeros((1, 4)))
    content = bytearray((tmp_path / "c.npz").read_bytes())
    content[content.index(b"PK\x01\x02") + 10] = 9  # Deflate64
    (tmp_path / "c.npz").write_bytes(content)
    with dshdb.create(tmp_path / "limits", dshdb.Model.named("hamming(0.9)"), 4) as db:
        for name, cause in (("a.npy", "declares more"), ("b.npz", "1,000,000,000 rows"), ("c.npz", "cannot unpack")):
            with pytest.raises(dshdb.InputError, match=cause):
                db.add_file(tmp_path / name)
