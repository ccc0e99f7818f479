"""Imports of runs that are killed, beside a reader. They need dying.c preloaded."""

import ctypes
import json
import os
import random
import signal
import sys
import time
from collections import Counter
from pathlib import Path
from unittest import mock

from dshdb import op
from dshdb.spectra import Library, read
from tests.spectra.test_archive import write_run
from tests.storage.crowd import FORK
from tests.support import tiny_segments


def by_file(archive):
    found = {}
    for row in sorted(archive.rows(), key=lambda row: row.id):
        found.setdefault(row.metadata["file"], []).append(row.mz.tolist())
    return found


def require_whole_runs(archive, oracle):
    found = by_file(archive)
    assert found == {file: oracle[file] for file in found}, "a run is half there"
    return len(found)


def watch(folder, oracle, looks):
    with Library.open(folder, readonly=True) as archive:
        while True:
            require_whole_runs(archive, oracle)
            looks.value += 1
            time.sleep(0.005)


def add(folder, runs, calls, threads):
    with Library.open(folder) as archive:
        ctypes.CDLL(None).die_after(calls, int(signal.SIGKILL))
        archive.add_runs(runs, threads=threads, include_removed=True)


def run(root, kills):
    chance, tally, looks, folder = random.Random(0), Counter(), FORK.Value("i", 0, lock=False), root / "archive"
    files = [write_run(root / "runs" / f"{seed}.{'mgf' if seed % 2 else 'mzML'}", seed) for seed in range(8)]
    oracle = {str(file): [scan.mz.tolist() for scan in read(file)] for file in files}
    with Library.create(folder) as archive:
        archive.add_runs(files[0])  # loads the kernels, which the others inherit
        reader = FORK.Process(target=watch, args=(folder, oracle, looks), daemon=True)
        reader.start()
        started = time.monotonic()
        archive.add_runs(files[1:], threads=1)
        seconds = time.monotonic() - started  # so that random kills spread over an import on any machine
        archive.delete(archive.ids())
        while tally["kills"] < kills or not tally["completed"]:
            at_random, threads = chance.random() < 0.5, 2 if chance.random() < 0.1 else 1
            child = FORK.Process(
                target=add, args=(folder, root / "runs", 0 if at_random else chance.randrange(1, 30), threads)
            )
            child.start()
            if at_random:
                child.join(chance.expovariate(1 / (seconds / 2 if threads == 1 else 0.8)))
                child.kill()
            child.join()
            assert child.exitcode in (0, -signal.SIGKILL) and archive.verify().ok and reader.is_alive()
            count = require_whole_runs(archive, oracle)
            tally.update(["kills"] * bool(child.exitcode) + ["partly done"] * (0 < count < len(files)))
            if not child.exitcode:
                assert count == len(files)
                tally["completed"] += 1
                archive.delete(where={"file": op.in_(chance.sample(sorted(oracle), chance.choice([3, 8])))})
        archive.add_runs(root / "runs", include_removed=True)
        assert by_file(archive) == oracle
    os.kill(reader.pid, signal.SIGKILL)
    reader.join()
    print(json.dumps({**tally, "looks": looks.value}))


def main():
    """The arguments are a folder and the number of kills."""
    with (
        tiny_segments(),
        mock.patch("dshdb.spectra.archive.adding._COMMIT_SCANS", 100),
        mock.patch("dshdb.spectra.archive.parsing._WORTH_WORKERS", 1),
    ):
        run(Path(sys.argv[1]), int(sys.argv[2]))
