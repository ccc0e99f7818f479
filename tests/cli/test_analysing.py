import pytest

from dshdb.spectra import write
from tests.cli.test_commands import run, table  # noqa: F401
from tests.spectra.test_identifying import QUERIES, STORED


@pytest.mark.parametrize("options", ["", "--shards 2"])
def test_identifying_and_calibrating(run, tmp_path, options):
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
