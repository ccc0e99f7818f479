import re

from dshdb.jit import digest
from tests.support import ROOT

FILES = {
    "__init__.py": "",
    "a/__init__.py": "",
    "a/kernels.py": "from dshdb.a import (\n    steps as s,\n)\n",
    "a/steps.py": "def late():\n    from dshdb.constants import WIDTH\n",
    "constants.py": "WIDTH = 8\n",
    "unrelated.py": "",
}


def test_a_change_in_anything_that_a_kernel_imports_changes_its_digest(tmp_path):
    def digest_with(changed):
        root = tmp_path / changed.replace("/", "-")
        for name, text in FILES.items():
            (root / "dshdb" / name).parent.mkdir(parents=True, exist_ok=True)
            (root / "dshdb" / name).write_text(text + "X = 1\n" * (name == changed))
        return digest.digest_sources(root / "dshdb/a/kernels.py", root)

    assert digest_with("unrelated.py") == digest_with("nothing")
    assert len({digest_with(name) for name in ("nothing", "a/kernels.py", "a/steps.py", "constants.py")}) == 4


def test_the_package_has_only_imports_that_the_digest_can_follow():
    assert not [path for path in (ROOT / "dshdb").rglob("*.py") if re.search(r"(?m)^\s*from \.", path.read_text())]
