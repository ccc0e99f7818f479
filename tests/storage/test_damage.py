import json
import re
import shutil

import pytest

import dshdb
from dshdb.storage import values
from dshdb.storage.environment import Environment
from tests import support
from tests.support import SPARSE, contents

X, Y = SPARSE.sample(400, 128)

# Each trial runs in a child of its own, so that a crash is seen as one.
TRIALS = """
import collections, json, os, random, shutil, sys
from pathlib import Path
import dshdb
from dshdb import op
from tests.support import SPARSE, contents

template, copy, trials = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
queries = SPARSE.sample(400, 128)[1][:8]

def seen(db):
    return contents(db), list(db.search_many(queries, 5)), list(db.search_many(queries, 5, where={"n": op.gt(5)}))

with dshdb.open(template) as db:
    expected, _ = seen(db), db.verify()

def outcome():
    try:
        with dshdb.open(copy) as db:
            if not db.verify().ok:
                return 1
            return 0 if seen(db) == expected else 2
    except dshdb.Error:
        return 1

chance, counts = random.Random(0), collections.Counter()
names = sorted(str(p.relative_to(template)) for p in template.rglob("*") if p.is_file() and p.stat().st_size)
for trial in range(trials):
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(template, copy)
    name = names[trial // 2 % len(names)] if trial % 2 else "gen-000001/data.mdb"
    content = bytearray((copy / name).read_bytes())
    at = chance.randrange(len(content))
    if trial % 5 == 0:
        del content[at // 4096 * 4096 if trial % 10 else at :]
    else:
        if trial % 3 == 0 and name.endswith("data.mdb"):
            at = at // 4096 * 4096 + chance.randrange(24)  # in a page's header
        content[at] ^= 1 << chance.randrange(8)
    (copy / name).write_bytes(content)
    if (child := os.fork()) == 0:
        try:
            os._exit(outcome())
        except BaseException:
            import traceback; traceback.print_exc()
            os._exit(3)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    counts[{0: "harmless", 1: "reported"}.get(code, f"{name} at {at}, trial {trial}: {code}")] += 1
print(json.dumps(counts))
"""


@pytest.fixture(params=[False, True], ids=["dense", "sparse"])
def template(request, tmp_path, tiny):
    with dshdb.create(tmp_path / "template", SPARSE, 128, sparse=request.param, index_bytes=100) as db:
        db.add(range(398), X[:398], [{"n": row} for row in range(398)])
        db.add([398, 399], X[398:])
        db.delete([7, 8])
    return tmp_path / "template"


@pytest.mark.slow
def test_a_flipped_bit_or_a_cut_is_reported_or_harmless(template, folder):
    counts = json.loads(support.python(TRIALS, template, folder, support.effort(120, 1500)).stdout)
    assert counts.keys() == {"harmless", "reported"}


# Postings are searched without a look at their checksums, so a kernel meets whatever the disk holds.
SEARCHES = """
import collections, faulthandler, itertools, json, sys
import numpy as np
import dshdb
from dshdb.spectra import Library
from dshdb.storage.segment import Segment
from tests.support import SPARSE, forced, make_spectra, replicate, tiny_segments

faulthandler.enable()
folder, kind, trials = sys.argv[1], sys.argv[2], int(sys.argv[3])
if kind in ("cosine", "dot", "tanimoto"):
    x = np.random.default_rng(0).normal(size=(5000, 64))
    x = (x > 1).astype(np.uint8) if kind == "tanimoto" else x
    queries, opened, ways = x[:6], dshdb.open, [{}]
    with dshdb.create(folder, length=64, metric=kind) as db:
        db.add(range(5000), x, [{"batch": row % 3} for row in range(5000)])
elif kind == "spectral":
    spectra = make_spectra(300)
    queries, opened = [replicate(spectrum) for spectrum in spectra[:6]], Library.open
    ways = [{"mode": mode} for mode in ("identity", "open", "neutral-loss", "hybrid")]
    ways += [{"mode": "hybrid", "rank_by": measure} for measure in ("cosine", "entropy")]
    with tiny_segments(), Library.create(folder) as db:
        db.add(spectra)
else:
    x, y = SPARSE.sample(300, 128)
    queries, opened, ways = y[:6], dshdb.open, [{}]
    with tiny_segments(), dshdb.create(folder, SPARSE, 128, sparse=True) as db:
        db.add(range(300), x, [{"batch": row % 3} for row in range(300)])
ways += [way | {"where": {"batch": 1}} for way in ways]

def search():
    found = []
    with opened(folder) as db:
        ids = set(db.ids())
        for route, way in itertools.product(["lists", "buckets"], ways):
            with forced(db, route):
                found += [[hit.id for hit in hits] for hits in db.search_many(queries, 5, threads=1, **way)]
    assert all(set(hits) <= ids for hits in found)
    return found

random, intact, parts, target = np.random.default_rng(0), Segment.postings, set(), None

def postings(self, reader, name):
    parts.add(name)
    content = intact(self, reader, name).copy()
    if name == target:
        chosen = random.random(len(content)) < (0.01, 0.2, 1)[trial % 3]
        content[chosen] = 255 if trial % 2 else random.integers(256, size=chosen.sum())
    return content

Segment.postings = postings
expected, outcomes = search(), collections.defaultdict(list)
for target, trial in itertools.product(sorted(parts), range(trials)):
    print(target, trial, file=sys.stderr)
    try:
        outcomes[target].append("same" if search() == expected else "changed")
    except dshdb.CorruptionError:
        outcomes[target].append("reported")
print(json.dumps(outcomes))
"""


@pytest.mark.parametrize(("kind", "channels"), [("sparse", ["direct"]), ("spectral", ["direct", "offset"])])
@pytest.mark.slow
def test_damaged_lists_cannot_crash_a_search(folder, kind, channels):
    outcomes = json.loads(support.python(SEARCHES, folder, kind, support.effort(6, 120)).stdout)
    for channel in channels:
        for part in ("keys", "starts", "postings"):
            assert set(outcomes[f"{channel}.{part}"]) != {"same"}, "the damage never reached a search"


@pytest.mark.parametrize("metric", ["cosine", "dot", "tanimoto"])
@pytest.mark.slow
def test_damaged_codes_and_bitmaps_cannot_crash_a_search(folder, metric):
    outcomes = json.loads(support.python(SEARCHES, folder, metric, support.effort(6, 120)).stdout)
    assert outcomes
    assert all(set(seen) != {"same"} for seen in outcomes.values()), "the damage never reached a search"


def flip(path, at):
    content = bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)


def rewrite(db, part, change, *, seal):
    """Change a stored value, with or without a checksum to match."""
    with db._table.read()[0] as reader:
        key = reader.keys(values.segment_key(1, part))[0]
        old, environment = values.with_crc(key, reader.get(key)), reader.environment
    Environment.write(
        environment, {key: values.with_crc(key, change(old[:-4])) if seal else change(old[:-4]) + old[-4:]}
    )


@pytest.mark.parametrize("seal", [False, True], ids=["bad checksum", "wrong content"])
@pytest.mark.slow
def test_damaged_postings_are_named_and_rebuilt(template, seal):
    with dshdb.open(template) as db:
        before = contents(db)
        rewrite(
            db,
            "index.direct.postings" if db.info()["kind"] == "sparse" else "index.",
            lambda content: content[::-1],
            seal=seal,
        )
        (problem,) = db.verify().problems
        assert "segment 1" in problem
        assert "compact --rebuild" in problem
        db.compact(rebuild=True)
        assert db.verify().ok
        assert contents(db) == before


@pytest.mark.parametrize(("part", "cause"), [("ids.lookup", "disagrees with the ids"), ("deleted.", "bitmap")])
def test_parts_that_disagree_are_reported_though_their_checksums_hold(template, part, cause):
    with dshdb.open(template) as db:
        rewrite(db, part, lambda content: bytes([content[0] ^ 1]) + content[1:], seal=True)
        assert cause in db.verify().problems[0]


def test_damaged_vectors_are_never_passed_on(template, tmp_path):
    (block,) = template.glob("*/*.block")
    flip(block, 100)
    with dshdb.open(template) as db:
        assert block.name in db.verify().problems[0]
        for spread in (
            lambda: db.get(0),
            lambda: db.compact(True),
            lambda: db.backup(tmp_path / "b"),
            lambda: db.export(tmp_path / "e.npz"),
        ):
            with pytest.raises(dshdb.CorruptionError, match="checksum"):
                spread()
    assert [path.name for path in tmp_path.iterdir()] == ["template"]


def test_a_missing_block_is_named(template):
    next(template.glob("*/*.block")).unlink()
    with dshdb.open(template) as db, pytest.raises(dshdb.CorruptionError, match=r"block is missing"):
        db.search(Y[0])


def test_a_lost_last_commit_is_noticed(template, folder):
    shutil.copytree(template, folder)
    with dshdb.open(folder) as db:
        db.delete(0)
    shutil.copy(template / "gen-000001/data.mdb", folder / "gen-000001")
    with pytest.raises(dshdb.CorruptionError, match="lost its last commit"):
        dshdb.open(folder)
    (folder / "COMMITTED").unlink()
    assert 0 in dshdb.open(folder)


def test_a_newer_format_is_refused_as_such(template):
    (template / "CURRENT").write_text(re.sub(r'"format": .', '"format": 9', (template / "CURRENT").read_text()))
    with pytest.raises(dshdb.Error, match="version 9, which is newer"):
        dshdb.open(template)


def test_verify_goes_on_when_a_compaction_removes_its_generation(folder, monkeypatch):
    from dshdb.storage import folder as folders

    with dshdb.create(folder, length=64) as db, dshdb.open(folder) as other:
        db.add(1, [1] * 64)
        check_whole = folders.check_whole

        def overtaken(*arguments):
            monkeypatch.setattr(folders, "check_whole", check_whole)
            other.compact()
            check_whole(*arguments)

        monkeypatch.setattr(folders, "check_whole", overtaken)
        assert db.verify().ok


def test_opening_a_removed_generation_does_not_wait_for_its_readers(folder):
    with dshdb.create(folder, length=64) as db:
        reader, _ = db._table.read()
        with reader:
            db.compact()
            with pytest.raises(FileNotFoundError):
                Environment.shared(reader.environment.folder, reader.environment.identity, existing=True)
