import re
import shlex
import sys

import numpy as np
import pytest

from dshdb import cli
from dshdb.spectra import write
from tests.support import HAMMING, ROOT, make_spectra, replicate
from tests.test_public_surface import COMMANDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") or blocks(page, "console")], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """Python blocks run in order, and so do the lines of console blocks."""
    monkeypatch.chdir(tmp_path)
    spectra, (x, y) = make_spectra(60), HAMMING.sample(30, 2048)
    for name in ("library.mgf.gz", "library.msp.gz"):
        write(name, [*spectra, *map(replicate, spectra)])
    write("queries.mgf", [replicate(spectrum, 1) for spectrum in spectra])
    np.save("x.npy", x), np.save("y.npy", y)
    scope = {}
    for block in blocks(page, "python"):
        exec(block, scope)
    for line in (line for block in blocks(page, "console") for line in block.splitlines() if line.startswith("$ ")):
        monkeypatch.setattr(sys, "argv", shlex.split(line[2:], comments=True))
        with pytest.raises(SystemExit) as leaving:
            cli.main()
        assert not leaving.value.code, line


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_and_option_is_documented(name):
    text = (ROOT / "docs/cli.md").read_text()
    assert f"| `{name}" in text
    assert f"Example: dshdb {name}" in COMMANDS[name].help
    for option in (
        option for parameter in COMMANDS[name].params for option in parameter.opts if option.startswith("-")
    ):
        assert re.search(rf"`{option}[ `]", text), option


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
        assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()
