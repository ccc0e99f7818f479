"""Reading MassBank as MGF and MSP beside pyteomics and matchms, and adding it from the command line."""

import subprocess
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from dshdb.spectra import read, write
from tools import data
from tools.bench.report import Run, in_child, in_turns, timed


def _count(reader: Callable[[str], Iterable[object]], file: Path) -> int:
    return sum(1 for _ in reader(str(file)))


def _read_repeatedly(file: Path, times: int) -> int:
    longer = file.with_name(f"{times}{file.suffix}")
    with longer.open("wb") as target:
        for _ in range(times):
            with file.open("rb") as source:
                target.writelines(source)
    return _count(read, longer)


def main(run: Run) -> None:
    from matchms.importing import load_from_msp
    from pyteomics import mgf

    peers: dict[str, dict[str, Callable[[str], Iterable[object]]]] = {
        "mgf": {
            "pyteomics": partial(mgf.read, use_index=False),
            "pyteomics without the peaks' charges": partial(mgf.read, use_index=False, read_charges=False),
        },
        "msp": {"matchms without harmonisation": partial(load_from_msp, metadata_harmonization=False)},
    }
    spectra = data.massbank()[:: run.scale]
    with run.folder() as folder:
        for ending, readers in peers.items():
            write(file := folder / f"library.{ending}", spectra)
            ours, *theirs = in_turns([partial(_count, reader, file) for reader in (read, *readers.values())], 3)
            ratios = ", ".join(f"{seconds / ours:.1f}× {name}" for name, seconds in zip(readers, theirs, strict=True))
            once, five_times = (in_child(partial(_read_repeatedly, file, times))[1] for times in (1, 5))
            command = [sys.executable, "-m", "dshdb", "add", str(folder / ending), str(file)]
            adding, _ = timed(partial(subprocess.run, command, check=True, capture_output=True))
            run.say(
                f"{len(spectra):,} spectra as {ending.upper()}: read in {ours:.2f} s, {ratios}; "
                f"{once:.0f} MB, and {five_times:.0f} MB for five times the file; dshdb add takes {adding:.1f} s"
            )
