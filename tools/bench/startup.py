"""How long a new process takes to give its first hit, with its kernels compiled."""

import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

import dshdb
from dshdb.spectra import Library, write
from tools import data
from tools.bench.report import Run, in_turns

_FIRST_HIT = "import sys, numpy, dshdb; dshdb.open(sys.argv[1]).search(numpy.ones(384, 'f4'))[0]"
# A mount namespace of its own shows the package as a container's image does. No other cache is within reach.
_READ_ONLY = 'mount --bind -o ro "$0" "$0" && HOME=/nonexistent exec "$@"'


def main(run: Run) -> None:
    with run.folder() as folder:
        with dshdb.create(folder / "db", length=384, metric="cosine") as db:
            db.add(range(5000), np.random.default_rng(0).normal(size=(5000, 384)))
        with Library.create(folder / "lib") as library:
            library.add(data.massbank())
        write(folder / "one.mgf", data.massbank_queries()[100])
        python, package = sys.executable, Path(dshdb.__file__).parent
        commands: dict[str, list[object]] = {
            "import numpy": [python, "-c", "import numpy"],
            "a script's first hit": [python, "-c", _FIRST_HIT, folder / "db"],
            "dshdb search of one spectrum": [python, "-m", "dshdb", "search", folder / "lib", folder / "one.mgf"],
            "dshdb --version": [python, "-m", "dshdb", "--version"],
        }
        if shutil.which("unshare"):
            first_hit = commands["a script's first hit"]
            commands["the first hit from a read-only image"] = [
                "unshare",
                "-rm",
                "sh",
                "-c",
                _READ_ONLY,
                package,
                *first_hit,
            ]
        calls = [
            partial(subprocess.run, list(map(str, command)), check=True, capture_output=True, cwd=folder)
            for command in commands.values()
        ]
        times = in_turns(calls, 7)
    for name, seconds in zip(commands, times, strict=True):
        run.say(f"{name}: {seconds * 1e3:,.0f} ms, {seconds / times[0]:.1f}× importing numpy")
