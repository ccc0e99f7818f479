import contextlib
import dataclasses
import gzip
import io
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import huggingface_hub
import pytest

from dshdb import cli
from dshdb.spectra import Library, write
from tests.support import ROOT, make_spectra, replicate
from tools import reference

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WALKTHROUGH = ROOT / "docs/library-walkthrough.md"
FILES = {
    "massbank.mgf.gz": "massbank/library.mgf.gz",
    "reference.mgf.gz": "massbank/queries.mgf.gz",
    "run.mzML.gz": "runs/S30657.mzML.gz",
    "runs": "runs/*DBGI*",
    "features.mgf.gz": "runs/case_study_MSMS.mgf.gz",
    "features.csv": "runs/case_study_peak_table_quant_full.csv",
    "samples.csv": "runs/case_study_group_metadata.csv",
    "standards.csv": "standards/standards.csv",
    "standards": "standards/runs/*.mzML.gz",
    "ei-library.msp.gz": "ei/library.msp.gz",
    "ei-queries.msp.gz": "ei/queries.msp.gz",
}
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])(\d[\d,]*\d(?:\.\d+)?|\d(?:\.\d+)?)")
MISTAKES = """import dshdb.spectra
db, lib = dshdb.open("db"), dshdb.spectra.Library.open("lib")
db.search([1.0], recal=0.9)
db.search_many([[1.0]], threads="two")
db.pairs(0.5, ids=[1])
lib.add(3.5)
lib.search({"mz": [1]}, mode="opne")
"""


def examples(page):
    """Each is a language, what is typed, and the output that the page shows."""
    for language, body, shown in BLOCK.findall(page.read_text()):
        if language == "python":
            yield language, body, shown
        else:
            for command, output in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", body, re.MULTILINE):
                yield language, command, output


def output_of(language, typed, scope, monkeypatch):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(printed):
        if language == "python":
            exec(typed, scope)
        else:
            monkeypatch.setattr(sys, "argv", shlex.split(typed, comments=True))
            with pytest.raises(SystemExit) as leaving:
                cli.main()
            assert not leaving.value.code, (typed, printed.getvalue())
    return printed.getvalue()


def words_and_numbers(output):
    parts = NUMBER.split(" ".join(output.split()))
    return parts[::2], [(float if "." in number else int)(number.replace(",", "")) for number in parts[1::2]]


def agree(printed, shown):
    """Fractions may differ a little between processors, and counts may not."""
    words, numbers = words_and_numbers(shown)
    near = [pytest.approx(number, rel=0.002, abs=0.011) if isinstance(number, float) else number for number in numbers]
    return words_and_numbers(printed) == (words, near)


def write_next_release():
    records = re.split(r"(?=BEGIN IONS)", gzip.decompress(Path("massbank.mgf.gz").read_bytes()).decode())[1:]
    renamed = [re.sub(r"(?m)^NAME=.*", "NAME=renamed", record) for record in records[100:150]]
    added = [re.sub(r"(?m)^(TITLE|DSHDB_ID)=", r"\1=NEW-", record) for record in records[-200:]]
    Path("massbank-next.mgf").write_text("".join([*renamed, *records[150:], *added]), encoding="utf-8")


def provide_files(page, request):
    typed = "\n".join(example[1] for example in examples(page))
    for name, pattern in FILES.items():
        if re.search(rf"(?<=[ \"]){re.escape(name)}(?![\w.-])", typed):
            sources = sorted(request.getfixturevalue("data").glob(pattern))
            if "*" in pattern:
                Path(name).mkdir()
            for source in sources:
                shutil.copy(source, name)
    if (
        re.search(r'^dshdb [\w-]+ lib|--annotate lib|open\("lib"', typed, re.MULTILINE)
        and "massbank.mgf.gz" not in typed
    ):
        shutil.copytree(request.getfixturevalue("massbank"), "lib")
    if page == WALKTHROUGH:
        write_next_release()
    for file in re.findall(r'hf_hub_download\("(.*?)", "(.*?)"\)', typed):
        request.getfixturevalue("monkeypatch").setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
        if not huggingface_hub.try_to_load_from_cache(*file):
            pytest.skip("tools/check downloads the model")


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    provide_files(page, request)
    scope = {}
    for language, typed, shown in examples(page):
        printed = output_of(language, typed, scope, monkeypatch)
        assert agree(printed, shown), f"{typed}\n{printed}"


@pytest.mark.filterwarnings("ignore:The probabilities and q-values may not hold")
def test_the_walkthrough_runs_on_any_library(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    named = {"name": "caffeine"}
    spectra = [dataclasses.replace(one, metadata=named) for one in make_spectra(600)]
    write("massbank.mgf.gz", spectra)
    write("run.mgf.gz", map(replicate, spectra[:60]))
    shutil.move("run.mgf.gz", "run.mzML.gz")
    write_next_release()
    for language, typed, _ in examples(WALKTHROUGH):
        output_of(language, typed, {}, monkeypatch)
    with Library.open("lib") as library:
        assert len(library) == 700
        assert library.count({"name": "Caffeine"}) == 500


@pytest.mark.parametrize("page", reference.PAGES, ids=lambda page: page.name)
def test_the_generated_references_are_current(page):
    assert page.read_text() == reference.PAGES[page](), "run: python -m tools.reference"


def test_every_command_has_an_example_and_every_public_function_a_docstring():
    assert [name for name, command in reference.COMMANDS.items() if f"Example: dshdb {name}" not in command.help] == []
    assert re.findall(r"^\*\*`([\w.]+).*\n(?:\n(?=\*\*`|#)|\Z)", reference.render_api(), re.MULTILINE) == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page, target)
            assert not anchor or anchor in anchors(linked), (page, target, anchor)
        assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()


@pytest.mark.slow
def test_mypy_as_a_user_would_run_it_passes_the_examples_and_finds_mistakes(tmp_path):
    for page in PAGES:
        code = "\n".join(typed for language, typed, _ in examples(page) if language == "python")
        (tmp_path / f"page_{page.stem.replace('-', '_')}.py").write_text(code)
    (tmp_path / "mistakes.py").write_text(MISTAKES)
    command = [sys.executable, "-m", "mypy", "--cache-dir", ROOT / ".mypy_cache", *tmp_path.glob("*.py")]
    checked = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    wrong = {line.split(":")[1] for line in checked.stdout.splitlines() if "mistakes.py" in line and "error" in line}
    assert "page_" not in checked.stdout and wrong == {"3", "4", "5", "6", "7"}, checked.stdout
