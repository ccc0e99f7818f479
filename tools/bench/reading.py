"""Reading MassBank as MGF and MSP beside pyteomics and matchms, and adding it from the command line."""

import subprocess
import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from dshdb.spectra import read, write
from tools import data
from tools.bench.report import Run, in_child, in_turns, timed


def _count(spectra: Iterable[object]) -> int:
    return sum(1 for _ in spectra)


def _read_repeatedly(file: Path, times: int) -> int:
    longer = file.with_name(f"{times}{file.suffix}")
    with longer.open("wb") as target:
        for _ in range(times):
            with file.open("rb") as source:
                target.writelines(source)
    return _count(read(longer))


def main(run: Run) -> None:
    from matchms.importing import load_from_msp
    from pyteomics import mgf

    peers = {
        "mgf": ("pyteomics", partial(mgf.read, use_index=False, read_charges=False)),
        "msp": ("matchms", partial(load_from_msp, metadata_harmonization=False)),
    }
    spectra = data.massbank()[:: run.scale]
    with run.folder() as folder:
        for ending, (name, peer) in peers.items():
            write(file := folder / f"library.{ending}", spectra)
            ours, theirs = in_turns([lambda: _count(read(file)), lambda: _count(peer(str(file)))], 3)  # noqa: B023
            once, five_times = (in_child(partial(_read_repeatedly, file, times))[1] for times in (1, 5))
            command = [sys.executable, "-m", "dshdb", "add", str(folder / ending), str(file)]
            adding, _ = timed(partial(subprocess.run, command, check=True, capture_output=True))
            run.say(
                f"{len(spectra):,} spectra as {ending.upper()}: read in {ours:.2f} s, {theirs / ours:.1f}× {name}; "
                f"{once:.0f} MB, and {five_times:.0f} MB for five times the file; dshdb add takes {adding:.1f} s"
            )
