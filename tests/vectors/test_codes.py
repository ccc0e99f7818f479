import numpy as np
import pandas
import pytest

import dshdb
from dshdb import Model, shards

X = np.random.default_rng(0).integers(256, size=(40, 9), dtype=np.uint8)
X[0, -2:] = 0  # numpy's own strings drop these
BITS = np.unpackbits(X, axis=1)
HEX = [row.tobytes().hex() for row in X]
FORMS = {
    "uint8": X,
    "int8": (X.astype(int) - 128).astype(np.int8),
    "columns first": np.asfortranarray(X),
    "lists": X.tolist(),
    "bytes": [row.tobytes() for row in X],
    "array of bytes": X.view("S9").ravel(),
    "hex": [f"0x{text.upper()}" for text in HEX],
    "array of hex": np.array(HEX),
    "series": pandas.Series(HEX),
}


@pytest.fixture
def db(folder):
    with dshdb.create(folder, length=72, packed=True) as db:
        yield db


def vectors_of(db):
    return np.array([row.vector for row in db.rows(db.ids())])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_code_is_the_same_code(db, form):
    db.add(range(40), FORMS[form])
    assert np.array_equal(vectors_of(db), X)
    true = (BITS[3] != BITS).sum(1)
    hits = db.search(FORMS[form][3], 40)
    assert [(hit.distance, hit.id) for hit in hits] == sorted(zip(true, range(40), strict=True))
    assert db.search_many(FORMS[form], max_distance=33)[3] == hits[: (true <= 33).sum()]
    assert db.search(X[3], max_distance=0).to_pandas().to_dict("records") == [
        {"rank": 1, "id": 3, "score": 0, "distance": 0}
    ]


@pytest.mark.parametrize(
    ("codes", "cause"),
    [
        (BITS[0], "np.packbits"),
        (FORMS["int8"][0].tolist(), "array of int8"),
        (HEX[0][:-1], "18 hexadecimal digits"),
        (HEX[0].encode(), "has 18 bytes"),
        (X[0] + 0.5, "whole number"),
        ([HEX[0], 5], "among codes"),
    ],
)
def test_what_is_no_code_is_refused_by_name(db, codes, cause):
    for call in (lambda: db.add([1], codes), lambda: db.search(codes)):
        with pytest.raises(dshdb.InputError, match=cause):
            call()


def test_a_model_ranks_packed_codes_as_it_ranks_bits(db, tmp_path):
    noisy = X ^ np.packbits(np.random.default_rng(1).random(BITS.shape) < 0.1, axis=1)
    model = Model.fit(FORMS["int8"], noisy, packed=True)
    assert model == Model.fit(BITS, np.unpackbits(noisy, axis=1))
    with pytest.warns(match="packed=True"):
        Model.fit(X, noisy)
    db.add(range(40), X)
    db.set_model(model)
    with dshdb.create(tmp_path / "bits", model, 72) as plain:
        plain.add(db)
        assert plain.search_many(np.unpackbits(noisy, axis=1)) == db.search_many(noisy)
        db.upsert(plain)
    assert np.array_equal(vectors_of(db), X)
    assert not hasattr(db.search(X[0])[0], "distance")
    with pytest.raises(dshdb.InputError, match="without a model"):
        db.search(X[0], max_distance=3)


FILES = {
    "a.npy": lambda path: np.save(path, FORMS["int8"]),
    "hex.npy": lambda path: np.save(path, FORMS["array of hex"]),
    "a.bin": X.tofile,
    "a.hex": lambda path: path.write_text("\n".join(HEX)),
    "a.csv": lambda path: pandas.DataFrame({"hash": HEX, "note": "x y", "ID": range(40)}).to_csv(path, index=False),
    "a.tsv": lambda path: path.write_text("".join(f"{row}\t{text}\r\n" for row, text in enumerate(HEX))),
    "bytes.csv": lambda path: pandas.DataFrame(X).to_csv(path, index=False),
}


@pytest.mark.parametrize("name", FILES)
def test_files_of_codes_go_in_and_come_out(db, tmp_path, name):
    FILES[name](tmp_path / name)
    assert db.add_file(tmp_path / name) == 40
    db.export(tmp_path / "out.npz")
    with shards.create([tmp_path / "one", tmp_path / "two"], length=72, packed=True) as sharded:
        sharded.add_file(tmp_path / "out.npz")
        assert np.array_equal(vectors_of(sharded), X)
        assert sharded.search_many(HEX, max_distance=36) == db.search_many(X, max_distance=36)
        assert sharded.search(HEX[1])[0].distance == 0


@pytest.mark.parametrize("line", [0, 7])
def test_a_code_that_lost_a_digit_is_no_header(db, tmp_path, line):
    (tmp_path / "a.txt").write_text("\n".join(text[row == line :] for row, text in enumerate(HEX)))
    with pytest.raises(dshdb.InputError, match=f"line {line + 1}: .*18 hexadecimal"):
        db.add_file(tmp_path / "a.txt")
