"""Reading real runs and MassBank beside pyteomics, pyopenms and matchms, and adding MassBank from the command line."""

import gzip
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from dshdb.spectra import read, write
from dshdb.spectra.io.mzspeclib import load_vocabulary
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


def _read_runs(run: Run) -> None:
    """The peers get the unpacked file, and are told to decode only MS2 scans."""
    import pyopenms
    from pyteomics import mzml

    vocabulary = load_vocabulary("MS")

    def with_pyteomics(file: str) -> Iterable[object]:
        scans = mzml.MzML(file, use_index=False, decode_binary=False, cv=vocabulary)
        return ((one["m/z array"].decode(), one["intensity array"].decode()) for one in scans if one["ms level"] == 2)

    def with_pyopenms(file: str) -> Iterable[object]:
        reader, scans = pyopenms.MzMLFile(), pyopenms.MSExperiment()
        options = reader.getOptions()
        options.setMSLevels([2])
        reader.setOptions(options)
        reader.load(file, scans)
        return (one.get_peaks() for one in scans)

    with run.folder() as folder, warnings.catch_warnings(action="ignore"):
        for source in sorted(data.path("runs").glob("*.mzML.gz")):
            (file := folder / source.stem).write_bytes(gzip.decompress(source.read_bytes()))
            ours, *theirs = in_turns([partial(_count, one, file) for one in (read, with_pyteomics, with_pyopenms)], 15)
            run.say(
                f"{file.name}: {ours * 1e3:.0f} ms, {theirs[0] / ours:.1f}× pyteomics, {theirs[1] / ours:.1f}× pyopenms"
            )


def main(run: Run) -> None:
    from matchms.importing import load_from_msp
    from pyteomics import mgf

    _read_runs(run)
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
