import csv
import functools
import io
import json
import os
import pty
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import dshdb
from dshdb.cli import main
from dshdb.spectra import Library, Spectrum, write
from tests.support import HAMMING, ROOT, make_spectra, replicate
from tools.cluster import local_cluster

X, Y = HAMMING.sample(50, 64)
SPECTRA = make_spectra(80)
COMMAND = [sys.executable, "-m", "dshdb"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with sample files, checks its exit status, and returns all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    np.savez("x.npz", vectors=X, ids=np.arange(50) * 10)
    np.save("y.npy", Y)
    write("lib.msp", SPECTRA)
    write("q.mgf", [replicate(spectrum) for spectrum in SPECTRA])

    def command(line, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["dshdb", *line.split(), *more])
        with pytest.raises(SystemExit) as leaving:
            main()
        command.out, err = capsys.readouterr()
        assert (leaving.value.code or 0) == status, err
        return command.out + err

    return command


def table(text, delimiter="\t"):
    return list(csv.DictReader(io.StringIO(text), delimiter=delimiter))


@pytest.mark.parametrize("options", ["", "--sparse", "--shards 3"])
def test_the_life_of_a_vector_database(run, options):
    run(f"create db --model hamming(0.9) --length 64 {options}")
    assert "added 50" in run("add db x.npz")
    assert "exists already" in run("add db x.npz", status=1)
    assert "replaced 50" in run("add db x.npz --replace")
    run("search db y.npy -k 1 --recall 1")
    assert run.out.startswith("query_id\trank\tid\tscore")
    assert [(row["id"], float(row["score"])) for row in table(run.out)] == [
        (str(10 * n), HAMMING.score(X[n], Y[n])) for n in range(50)
    ]
    assert json.loads(run("get db 20"))["id"] == 20
    assert "deleted 2" in run("delete db 0 10 5")
    assert "48 live, 2 deleted" in run("info db")
    run("compact db")
    run("backup db copy")
    assert json.loads(run("info copy --json"))["rows"] == 48
    assert json.loads(run("verify copy --json")) == {"ok": True, "problems": []}


def test_models_are_fitted_planned_and_evaluated(run):
    np.savez("pairs.npz", x=X, y=Y)
    run("fit pairs.npz -o m.json")
    assert dshdb.Model.load("m.json") == dshdb.Model.fit(X, Y)
    assert "λ* = 1.4384" in run("plan P1")
    assert json.loads(run("plan m.json --rows 100 --json"))["route"] == "scan"
    run("create db --model P1 --length 64")
    run("add db pairs.npz --array x")
    run("set-model db m.json")
    assert "recall 1.0000" in run("evaluate db y.npy y.npy -k 1")
    run("export db all.npz")
    assert np.array_equal(np.load("all.npz")["vectors"], X)


def test_the_life_of_a_library(run):
    assert "added 80, replaced 0, skipped 0" in run("add lib lib.msp")
    assert "skipped 80 (80 already there)" in run("add lib lib.msp")
    run("search lib q.mgf --mode open -k 1 -o hits.csv")
    with open("hits.csv") as file:
        rows = table(file.read(), ",")
    assert [row["name"] for row in rows] == [spectrum.metadata["name"] for spectrum in SPECTRA]
    assert rows[0].keys() >= {
        "entropy",
        "cosine",
        "matched_peaks",
        "precursor_difference",
        "inchikey",
        "smiles",
        "precursor_mz",
    }
    run(
        "search lib q.mgf --mode hybrid --rank-by entropy --min-score 0.5 --where batch=1 --where "
        "precursor_mz>420 -o hits.jsonl"
    )
    with open("hits.jsonl") as file:
        assert {(row["batch"], row["score"] >= 0.5, row["precursor_mz"] > 420) for row in map(json.loads, file)} == {
            ("1", True, True)
        }
    run("fit lib.msp q.mgf --encoding log2 -o m.json")
    run("create other --model m.json")
    assert "deleted 53" in run("delete lib --where batch!=1")
    run("export lib all.mgf.gz")
    assert "added 27" in run("add other all.mgf.gz")
    assert json.loads(run("get other s00001"))["mz"] == SPECTRA[1].mz.tolist()
    assert "recall" in run("evaluate lib q.mgf --mode open")


def test_users_text_stays_text(run):
    name = '=1+1 "a"\t[red]$x^$ <b>'
    Library.create("lib").add(Spectrum([100, 150], [1, 2], "@id", 300, metadata={"name": name}))
    write("q.mgf", Spectrum([100, 150, 170], [1, 2, 1], "-q", 299.999))
    run("search lib q.mgf")
    (row,) = table(run.out)
    assert (row["query_id"], row["id"], row["name"], row["precursor_difference"]) == (
        "'-q",
        "'@id",
        "'" + name.replace("\t", " "),
        "-0.001",
    )
    run("plot lib q.mgf -o m.svg")
    with open("m.svg") as file:
        assert "in colour: 2" in file.read()
    run("plot lib q.mgf --hit @id")
    assert os.path.getsize("mirror.png") > 5000


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("add new absent.mgf", 1, "No such file"),
        ("add new lib.msp empty.mgf", 1, "is empty"),
        ("add new y.npy", 1, "dshdb create"),
        ("add lib.msp lib", 1, "first argument"),
        ("search q.mgf lib", 1, "first argument"),
        ("search new q.mgf", 1, "no database"),
        ("search lib y.npy", 1, "numpy"),
        ("search db q.mgf", 1, "holds spectra"),
        ("search db y.npy --mode open", 2, "for spectra"),
        ("search lib q.mgf -k 0", 2, "-k"),
        ("search lib q.mgf -o new.xlsx", 2, ".tsv"),
        ("search lib q.mgf -o new/a.tsv", 1, "cannot write"),
        ("search lib q.mgf --where nmae=x", 1, "'name'"),
        ("search lib q.mgf --where name", 2, "field=value"),
        ("get lib x", 1, "no row"),
        ("create lib", 1, "not an empty folder"),
        ("create new --length 5", 2, "--model"),
        ("create new --model P9 --length 5", 2, "P1"),
        ("create new --tolerance 0.01", 2, "unit"),
        ("create new --model q.mgf", 1, "JSON"),
        ("delete lib", 2, "ids"),
        ("info .", 1, "not a dshdb"),
        ("export db new.csv", 1, ".npz"),
        ("plot db q.mgf", 1, "vectors"),
        ("fit lib.msp", 1, "partner"),
        ("demo lib", 1, "empty folder"),
    ],
)
@pytest.mark.slow
def test_mistakes_get_a_message_a_status_and_change_nothing(run, line, status, cause):
    run("add lib lib.msp")
    run("create db --model P1 --length 64")
    open("empty.mgf", "w").close()
    before = sorted(os.listdir())
    assert cause in " ".join(run(line, status=status).split())
    assert (sorted(os.listdir()), run.out) == (before, "")


@pytest.mark.parametrize("name", ["empty", "link"])
def test_a_failed_first_import_leaves_an_empty_folder_as_it_was(run, name):
    os.mkdir("empty", 0o700)
    os.symlink("empty", "link")
    assert "cannot read absent.mgf" in run(f"add {name} lib.msp absent.mgf", status=1)
    assert (os.listdir("link"), os.stat("empty").st_mode & 0o777) == ([], 0o700)


def test_verify_fails_on_damage(run):
    run("add lib lib.msp")
    os.truncate("lib/gen-000001/data.mdb", 20_000)
    assert "cut short" in json.loads(run("verify lib --json", status=1))["problems"][0]


@pytest.mark.slow
def test_the_demo_tells_what_happened(run):
    said = run("demo kept")
    assert "route cells" in said
    assert "near copies are the rows 7 and 50000." in said
    assert 24_000 < len(dshdb.open("kept")) < 26_000


def test_shards_are_reached_through_a_scheduler(run):
    with local_cluster(1) as client:
        through = f"--scheduler {client.scheduler.address}"
        run(f"create a,b {through}")
        assert "added 80" in run(f"add a,b lib.msp {through} --workers 0,0")
        run(f"search a,b q.mgf {through}")
    assert run.out == run("search b,a q.mgf")


@pytest.mark.slow
def test_a_closed_pipe_ends_quietly(run):
    run("add lib lib.msp")
    with subprocess.Popen(
        [*COMMAND, "search", "lib", "q.mgf", "--mode", "open", "-k", "80"], stdout=-1, stderr=-1
    ) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


@pytest.mark.slow
def test_ctrl_c_during_an_import_adds_nothing(run):
    run("add lib q.mgf")
    os.mkfifo("slow.msp")
    listening = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    command = [*COMMAND, "add", "lib", "lib.msp", "slow.msp"]
    with subprocess.Popen(command, stderr=-1, preexec_fn=listening) as process, open("slow.msp", "w"):
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=60)[1].strip()[:11], process.returncode) == (b"interrupted", 130)
    assert len(Library.open("lib")) == 80


@pytest.mark.slow
def test_a_narrow_terminal_gets_a_table_that_fits(run):
    run("add lib lib.msp")
    write("one.mgf", SPECTRA[0])
    leader, follower = pty.openpty()
    subprocess.run(
        [*COMMAND, "search", "lib", "one.mgf", "-k", "2"],
        stdout=follower,
        env=os.environ | {"COLUMNS": "44", "TERM": "xterm", "NO_COLOR": "1"},
        check=True,
    )
    shown = os.read(leader, 10_000).decode().replace("\x1b[1m", "").replace("\x1b[0m", "")
    assert "compound 0" in shown
    assert max(map(len, shown.splitlines())) <= 44


def test_all_tests_of_a_field_hold_together(run):
    dshdb.create("db", HAMMING, 64).add(range(10), X[:10], [{"n": n} for n in range(10)])
    assert "deleted 2" in run('delete db --where n>5 --where {"n":{"$lt":8}}')
    assert "twice" in run("delete db --where n=1 --where n=2", status=2)
