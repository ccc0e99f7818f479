"""A flag gives what its Python argument gives, and that is not what the command gives without it."""

import dataclasses
import importlib.metadata
import json
from pathlib import Path

import numpy as np
import pytest

import dshdb
from dshdb.spectra import Library, Spectrum, fit, read, write
from tests.cli.test_commands import run, table  # noqa: F401
from tests.spectra.test_dialects import precursor, run_with
from tests.support import HAMMING, make_spectra, replicate


def varied(spectrum, seed):
    """Replicates differ in their times, charges and ion modes, and all have a peak just below the precursor."""
    one = replicate(spectrum, seed)
    return Spectrum(
        [*one.mz, one.precursor_mz - 10],
        [*one.intensity, one.intensity.max() / 2],
        one.id,
        one.precursor_mz,
        1 + (seed == 1),
        "negative" if seed == 2 else "positive",
        one.metadata | {"retention_time": 100.0 + 20 * seed},
    )


COMPOUNDS = make_spectra(30)
STORED = [varied(spectrum, seed) for spectrum in COMPOUNDS for seed in range(4)]
QUERIES = [varied(spectrum, 4) for spectrum in COMPOUNDS]
NARROWING = [
    ("--rt-tolerance 30", {"rt_tolerance": 30}),
    ("--match-charge", {"match_charge": True}),
    ("--any-ion-mode", {"any_ion_mode": True}),
]


@pytest.fixture
def library(run):
    write("queries.mgf", QUERIES)
    with Library.create("lib") as library:
        library.add(STORED)
        yield library


@pytest.fixture
def columns(run):
    def of(line, *names):
        run(line)
        return [tuple(row[name] for name in names) for row in table(run.out)]

    return of


def assert_effect(command, flag, call, options):
    without, given = command(""), command(flag)
    assert without == call()
    assert given == call(**options)
    assert given != without


@pytest.mark.parametrize(("flag", "options"), NARROWING)
def test_flags_of_search(library, columns, flag, options):
    def call(**options):
        results = library.search_many(read("queries.mgf"), 3, **options)
        return [(query.id, hit.id) for query, hits in zip(QUERIES, results, strict=True) for hit in hits]

    assert_effect(lambda flag: columns(f"search lib queries.mgf -k 3 {flag}", "query_id", "id"), flag, call, options)


@pytest.mark.parametrize(("flag", "options"), NARROWING)
def test_flags_of_pairs(library, columns, flag, options):
    def call(**options):
        return sorted(pair[:2] for pair in library.pairs(15, **options))

    assert_effect(lambda flag: sorted(columns(f"pairs lib --min-score 15 {flag}", "a", "b")), flag, call, options)


def test_any_ion_mode_of_evaluate(run, library):
    def command(flag):
        return run(f"evaluate lib queries.mgf {flag}").splitlines()[0]

    def call(**options):
        return str(library.evaluate(read("queries.mgf"), **options)).splitlines()[0]

    assert_effect(command, "--any-ion-mode", call, {"any_ion_mode": True})


@pytest.mark.filterwarnings("ignore:The probabilities and q-values may not hold")
def test_rt_tolerance_of_identify(library, columns):
    def command(flag):
        return [id for (id,) in columns(f"identify lib queries.mgf {flag}", "id")]

    def call(**options):
        return library.identify(read("queries.mgf"), **options).to_pandas()["id"].tolist()

    assert_effect(command, "--rt-tolerance 30", call, {"rt_tolerance": 30})


@pytest.mark.parametrize(
    ("flag", "options"), [("--max-shift 10", {"max_shift": 10}), ("--precursor-filter", {"precursor_filter": True})]
)
def test_flags_of_network(run, library, flag, options):
    def command(flag):
        run(f"network lib -o command.graphml --min-score 0.2 --min-matched-peaks 1 {flag}")
        return Path("command.graphml").read_text().splitlines()

    def call(**options):
        library.network(0.2, min_matched_peaks=1, **options).write("call.graphml")
        return Path("call.graphml").read_text().splitlines()

    assert_effect(command, flag, call, options)


@pytest.mark.parametrize(("flag", "options"), [("--unlabelled", {"group_by": None}), ("--bins", {"bins": True})])
def test_flags_of_fit(run, flag, options):
    spectra = [varied(spectrum, seed) for spectrum in make_spectra(150) for seed in (0, 3)]
    write("replicates.mgf", [*spectra[:200], *(dataclasses.replace(one, metadata={}) for one in spectra[200:])])

    def command(flag):
        run(f"fit replicates.mgf -o command.json {flag}")
        return json.loads(Path("command.json").read_text())

    def call(**options):
        fit(read("replicates.mgf"), **options).save("call.json")
        return json.loads(Path("call.json").read_text())

    assert_effect(command, flag, call, options)


def mgf(*lines):
    return "\n".join(["BEGIN IONS", "PEPMASS=300", *lines, "100 1", "END IONS", ""])


@pytest.mark.filterwarnings("ignore:.*(without a unit|UTF-8)")
@pytest.mark.parametrize(
    ("flag", "options", "name", "content"),
    [
        ("--isolation-target", {"isolation_target": True}, "a.mzML", run_with(precursor(200.1, 201.1)).encode()),
        ("--time-unit min", {"time_unit": "min"}, "a.mgf", mgf("RT=2").encode()),
        ("--text-encoding cp1250", {"encoding": "cp1250"}, "a.mgf", mgf("NAME=kyselina mléčná").encode("cp1250")),
    ],
    ids=["isolation target", "time unit", "text encoding"],
)
def test_flags_of_reading(run, flag, options, name, content):
    Path(name).write_bytes(content)

    def fields(spectra):
        return [(one.precursor_mz, one.metadata.get("retention_time"), one.metadata.get("name")) for one in spectra]

    def command(flag):
        folder = "given" if flag else "without"
        run(f"add {folder} {name} {flag}")
        with Library.open(folder) as library:
            return fields(library.rows())

    assert_effect(command, flag, lambda **options: fields(read(name, **options)), options)


@pytest.mark.filterwarnings("ignore:skipped the record")
def test_skip_damaged(run):
    Path("a.mgf").write_text(mgf("SPECTRUMID=a") + mgf("SPECTRUMID=b", "90 many") + mgf("SPECTRUMID=c"))
    assert "--skip-damaged" in run("add lib a.mgf", status=1)
    assert "skipped 1" in run("add lib a.mgf --skip-damaged")
    with Library.open("lib") as library:
        assert library.ids() == [one.id for one in read("a.mgf", skip_damaged=True)] == ["a", "c"]


def test_index_bytes_of_plan(run):
    def command(flag):
        return json.loads(run(f"plan hamming(0.9) --rows 100000 --length 512 --json {flag}"))

    def call(**options):
        return dataclasses.asdict(dshdb.plan(HAMMING, 100_000, 512, **options))

    assert_effect(command, "--index-bytes 16", call, {"index_bytes": 16})


@pytest.mark.parametrize("shards", ["", "--shards 1"])
def test_index_bytes_of_create(run, tmp_path, shards):
    x, _ = HAMMING.sample(200, 64)
    np.save("rows.npy", x)

    def command(flag):
        folder = tmp_path / ("given" if flag else "without")
        run(f"create {folder.name} --model hamming(0.9) --length 64 --sparse {shards} {flag}")
        run(f"add {folder.name} rows.npy")
        with dshdb.open(next(filter(Path.is_dir, folder.iterdir())) if shards else folder) as db:
            return db.info()["bytes"].get("postings", 0)

    def call(**options):
        with dshdb.create(f"call{len(options)}", HAMMING, 64, sparse=True, **options) as db:
            db.add(range(200), x)
            return db.info()["bytes"].get("postings", 0)

    assert_effect(command, "--index-bytes 16", call, {"index_bytes": 16})


@pytest.fixture(scope="module")
def misfit(tmp_path_factory):
    """A database with an index, and queries that are noisier than its model says. Some are rows too."""
    folder = tmp_path_factory.mktemp("misfit")
    x, y = dshdb.Model.named("hamming(0.8)").sample(20_000, 1024)
    np.save(folder / "y.npy", y[:200])
    with dshdb.create(folder / "db", HAMMING, 1024) as db:
        db.add(range(20_200), np.concatenate([x, y[200:400]]))
        yield db, folder / "y.npy"


def test_epsilon_of_search(columns, misfit):
    db, queries = misfit

    def call(**options):
        return [(str(hit.id),) for hits in db.search_many(np.load(queries), 1, **options) for hit in hits]

    assert_effect(
        lambda flag: columns(f"search {db.path} {queries} -k 1 {flag}", "id"), "--epsilon 0.5", call, {"epsilon": 0.5}
    )


def test_epsilon_of_evaluate(run, misfit):
    db, queries = misfit

    def call(**options):
        return str(db.evaluate(np.load(queries), 1, **options)).splitlines()[0]

    assert_effect(
        lambda flag: run(f"evaluate {db.path} {queries} -k 1 {flag}").splitlines()[0],
        "--epsilon 0.5",
        call,
        {"epsilon": 0.5},
    )


def test_epsilon_of_pairs(columns, misfit):
    db, _ = misfit

    def call(**options):
        return sorted((str(a), str(b)) for a, b, *_ in db.pairs(100, **options))

    assert_effect(
        lambda flag: sorted(columns(f"pairs {db.path} --min-score 100 {flag}", "a", "b")),
        "--epsilon 0.5",
        call,
        {"epsilon": 0.5},
    )


@pytest.mark.filterwarnings("ignore:The probabilities and q-values may not hold")
@pytest.mark.parametrize(
    "line",
    [
        "search lib queries.mgf",
        "evaluate lib queries.mgf",
        "identify lib queries.mgf",
        "pairs lib --min-score 15",
        "cluster lib",
        "network lib -o out.graphml",
        "list lib",
        "fields lib",
        "get lib s00000.0",
        "export lib out.mgf",
        "info lib",
        "verify lib",
        "backup lib copy",
        "plot lib queries.mgf -o out.svg",
    ],
    ids=lambda line: line.split()[0],
)
@pytest.mark.slow
def test_immutable_reads_without_a_lock_file(run, library, tmp_path, line):
    def locks():
        return list(tmp_path.glob("lib/**/lock.mdb"))

    library.close()
    (lock,) = locks()
    lock.unlink()
    with Library.open("lib", immutable=True) as same:
        assert same.search(QUERIES[0])
    run(f"{line} --immutable")
    assert not locks()
    run(line.replace("copy", "other"))
    assert locks()


def test_version(run):
    assert run("--version").split() == ["dshdb", importlib.metadata.version("dshdb")]


def test_several_libraries_are_clustered_as_one(run, library, columns):
    for name, half in (("a", STORED[::2]), ("b", STORED[1::2])):
        with Library.create(name) as part:
            part.add(half)

    def groups(labels):
        return {frozenset(id for id in labels if labels[id] == label) for label in labels.values()}

    both, *apart = (groups(dict(columns(f"cluster {names}", "id", "cluster"))) for names in ("a b", "a", "b"))
    assert both == groups(library.cluster())
    assert both != set.union(*apart)
