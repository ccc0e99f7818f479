"""A kernel is compiled once, and again whenever anything that its code is made of has changed."""

import os

import pytest

from tests.support import python

pytestmark = pytest.mark.slow
PARTS = """
from dshdb.jit.kernels import step
from dshdb.jit.structs import Struct
WIDTH = 8

class Pair(Struct):
    left: int
    right: int

@step
def weigh(pair: Pair) -> int:
    return WIDTH * pair.left + 1
"""
PROGRAM = """
import sys
sys.path.insert(0, sys.argv[1])
import parts
from dshdb.jit.kernels import kernel

@kernel
def total(pair: parts.Pair) -> int:
    return parts.weigh(pair)

print(total(parts.Pair(left=1, right=2)), "numba" in sys.modules)
"""


@pytest.fixture
def run(tmp_path):
    def run(parts=PARTS, before="", check=True, **variables):
        (tmp_path / "parts.py").write_text(parts)
        variables = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"} | variables
        done = python(before + PROGRAM, tmp_path, check=check, env=os.environ | variables)
        return done.stdout.strip() if check else done.stderr.splitlines()[-1]

    return run


def test_only_a_change_of_its_steps_constants_or_structs_compiles_a_kernel_again(run):
    assert "must not be set" in run(check=False, NUMBA_DISABLE_JIT="1")
    assert run() == "9 True"
    assert run(PARTS + "# a comment\nOTHER = 1") == "9 False"
    assert run(PARTS.replace("WIDTH = 8", "WIDTH = 4")) == "5 True"
    assert run(PARTS.replace("+ 1", "+ 2")) == "10 True"
    assert run(PARTS.replace("left: int\n    right: int", "right: int\n    left: int")) == "9 True"


def test_a_damaged_file_is_compiled_anew_and_the_next_folder_serves_if_one_cannot_be_written(run, tmp_path):
    folders = "import dshdb.jit.cache as c, pathlib, sys; c._list_folders = lambda: [pathlib.Path(sys.argv[1], name) "
    assert run(before=folders + "for name in ['parts.py']]") == "9 True"
    both = folders + "for name in ['parts.py', 'second']]"
    assert run(before=both) == "9 True"
    (file,) = (tmp_path / "second").iterdir()
    assert run(before=both) == "9 False"
    file.write_bytes(file.read_bytes()[:-40])
    assert run(before=both) == "9 True"


def test_a_numba_that_miscompiles_is_refused(run):
    broken = "import dshdb.jit.lowering as l; l.length_of = lambda builder, span: l.INT64(1)"
    assert "StateError: dshdb does not work with this numba" in run(before=broken, check=False)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_another_user_searches_without_numba_in_a_tree_that_it_cannot_write(tmp_path):
    code = """
import os, sys, tempfile
import dshdb.spectra, llvmlite.binding
if sys.argv[1] == "guest":
    os.setuid(65534)
with tempfile.TemporaryDirectory() as folder, dshdb.create(folder, length=2, metric="cosine") as db:
    db.add("a", [1, 2])
    print(db.search([1, 2])[0].id, "numba" in sys.modules)
"""
    python(code, "owner")
    assert python(code, "guest").stdout == "a False\n"
