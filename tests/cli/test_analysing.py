import contextlib
import functools
import signal
import subprocess
import sys
import time

import networkx as nx
import numpy as np
import pandas
import pytest

import dshdb
from dshdb.cli import admin
from dshdb.jit.kernels import KERNELS
from dshdb.spectra import Spectrum, read, write
from tests.cli.test_commands import COMMAND, run, table  # noqa: F401
from tests.spectra.test_identifying import QUERIES, STORED
from tests.support import make_spectra


@pytest.mark.parametrize("options", ["", "--shards 2"])
@pytest.mark.slow
def test_identifying_and_calibrating(run, tmp_path, options, brief_training):
    write("known.msp", STORED)
    write("run.mgf", QUERIES)
    run(f"create lib {options}")
    run("add lib known.msp")
    assert "queries are identified at q ≤ 0.05" in run("identify lib run.mgf q.mgf --report page.html")
    rows = table(run.out)
    assert (len(rows), rows[0]["query_file"], rows[0]["name"]) == (230, "run.mgf", "compound 0")
    assert (tmp_path / "page.html").read_text().startswith("<!doctype html>")
    run("identify lib run.mgf q.mgf --fdr 0.01")
    assert table(run.out) == [row for row in rows if float(row["q_value"]) <= 0.01]
    assert "were accepted" in run("calibrate lib --across lab")
    run("search lib run.mgf --one-per inchikey --min-matched-peaks 0 -k 5")
    assert len(table(run.out)) == 3 * len(QUERIES)


@pytest.mark.parametrize("options", ["", "--shards 2"])
def test_joins_of_a_library_and_of_files_agree(run, tmp_path, options):
    run(f"create lib {options}")
    run("add lib lib.msp q.mgf")
    run("pairs lib --mode open --rank-by cosine --min-score 0.8 --where batch=1")
    pairs = table(run.out)
    assert len(pairs) > 15
    assert all(float(pair["score"]) >= 0.8 and int(pair["a"][1:6]) % 3 == 1 for pair in pairs)
    run("cluster lib")
    stored = table(run.out)
    assert "clusters of two or more" in run("cluster lib.msp q.mgf --representatives unique.mgf")
    assert [row | {"origin": ""} for row in table(run.out)] == stored
    assert {row["origin"] for row in table(run.out)} == {"lib.msp", "q.mgf"}
    assert {one.id for one in read("unique.mgf")} == {row["representative"] for row in stored}
    run("network lib -o one.graphml --min-matched-peaks 3")
    run("network lib.msp q.mgf -o other.graphml --min-matched-peaks 3 --annotate lib")
    one, other = map(nx.read_graphml, ["one.graphml", "other.graphml"])
    assert list(one.edges(data=True)) == list(other.edges(data=True)) != []
    assert other.nodes["s00003"]["library_name"] == "compound 3"


def test_pairs_of_codes(run, tmp_path):
    (tmp_path / "codes.hex").write_text("00ff\n01ff\nff00\n")
    run("create db --length 16 --packed")
    run("add db codes.hex")
    run("pairs db --max-distance 2")
    assert table(run.out) == [{"a": "0", "b": "1", "score": "-1.0", "distance": "1"}]
    assert "--min-score is needed" in run("pairs db", status=2)
    assert "--max-distance" in run("cluster db", status=2)


@contextlib.contextmanager
def started(*arguments):
    """The child hears Ctrl-C even if the tests run in the background, and never outlives the test."""
    listening = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, preexec_fn=listening) as child:
        try:
            yield child
        finally:
            child.kill()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_ends_a_join_and_leaves_no_file(run, tmp_path, number):
    with dshdb.create("db", length=64, packed=True) as db:
        db.add(range(20_000), np.zeros((20_000, 8), np.uint8))
    with started(*COMMAND, "pairs", "db", "--max-distance", "0", "-o", "out.tsv") as child:
        while child.poll() is None and not any(file.stat().st_size for file in tmp_path.glob(".*.partial")):
            time.sleep(0.05)
        child.send_signal(number)
        assert b"Traceback" not in child.communicate(timeout=20)[1]
    assert child.returncode == 128 + number
    assert not [*tmp_path.glob(".*.partial"), *tmp_path.glob("out.*")]


@pytest.mark.slow
def test_ctrl_c_during_start_up_needs_no_traceback(run):
    with started(sys.executable, "-X", "importtime", *COMMAND[1:], "demo") as child:
        next(line for line in child.stderr if b"numpy" in line)
        child.send_signal(signal.SIGINT)
        assert b"Traceback" not in child.communicate(timeout=20)[1]
    assert child.returncode in (130, -signal.SIGINT)


@pytest.mark.slow
def test_compile_knows_every_kernel_that_a_command_declares(run):
    said = subprocess.run([*COMMAND, "compile"], capture_output=True, text=True, check=True)
    for line in ("add lib lib.msp", "identify lib q.mgf", "cluster lib", "network lib -o out.graphml", "demo"):
        run(line)
    admin._list_kernels()
    assert f"{len(KERNELS)} kernels are compiled" in said.stdout + said.stderr


def test_sources_keep_their_model_and_can_be_told_apart(run, tmp_path):
    for name, tolerance in (("a", "0.5Da"), ("b", "0.5Da"), ("c", "0.01Da")):
        run(f"create {name} --tolerance {tolerance}")
    spectrum = make_spectra(1)[0]
    for name, shift in (("a", 0), ("b", 0.2)):
        (tmp_path / "runs" / name).mkdir(parents=True)
        write(
            f"runs/{name}/x.mgf", Spectrum(spectrum.mz + shift, spectrum.intensity, None, 500, metadata={"title": "1"})
        )
        run(f"add {name} runs/{name}/x.mgf")
    assert "1 edges" in run("network a b -o out.graphml --min-matched-peaks 3")
    assert "different models" in run("cluster a c", status=1)
    for sources in ("runs/a/x.mgf runs/b/x.mgf", "runs"):
        run(f"cluster {sources}")
        assert sorted(row["origin"] for row in table(run.out)) == ["runs/a/x.mgf", "runs/b/x.mgf"]
    for command in ("search", "identify"):
        run(f"{command} a runs")
        assert [row["query_scan"] for row in table(run.out)] == ["1", "1"]


@pytest.mark.parametrize("sharding", ["", "--shards 2"])
def test_embeddings_from_create_to_clusters(run, sharding):
    rows = np.array([[1, 0, 0], [1, 0.1, 0], [0, 0, 2]])
    pandas.DataFrame({"id": list("abc"), "text": list("xyz"), "vector": list(rows)}).to_parquet("rows.parquet")
    np.save("q.npy", rows[2] * 3)
    assert "--metric cosine" in run("add db rows.parquet", status=1)
    run(f"create db --length 3 --metric cosine --precision float32 {sharding}")
    assert "added 3" in run("add db rows.parquet")
    assert run("search db q.npy --max-distance 0.5").splitlines()[1].split("\t")[:5] == ["0", "1", "c", "1.0", "0.0"]
    assert "2 of 3 rows are in 1 clusters" in run("cluster db --min-score 0.9")
    assert run.out.splitlines()[1:] == ["a\t0\t2\ta", "b\t0\t2\ta", "c\t1\t1\tc"]
    assert "is for spectra" in run("cluster db --min-score 0.9 --tolerance 1Da", status=2)
    assert "precision float32, ranking cosine" in run("info db")
    assert '"vector": [0.0, 0.0, 2.0]' in run("get db c")
    assert run("pairs db --min-score 0.9").splitlines()[1].startswith("a\tb\t0.995")
