"""What it costs to correct, synchronise, list, copy and filter a library, at two sizes. It needs Linux."""

import itertools
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dshdb import op
from dshdb.spectra import Library, Spectrum, read, write
from tools import data
from tools.bench import generated
from tools.bench.report import Run, disk_bytes, in_turns, timed


def _release(sources: Sequence[Spectrum], rows: int, renamed: bool = False) -> Iterator[Spectrum]:
    """In which one row in a hundred may have another name."""
    for number, one in enumerate(generated.grown(sources, rows)):
        metadata = {"name": f"{'new' if renamed and number % 100 == 0 else 'old'} {number}", "part": number % 100}
        yield Spectrum(one.mz, one.intensity, one.id, one.precursor_mz, one.charge, one.ion_mode, metadata)


def _written(work: Callable[[], object]) -> str:
    before = disk_bytes("write")
    seconds, _ = timed(work)
    return f"{(disk_bytes('write') - before) / 1e6:,.1f} MB in {seconds:.1f} s"


def _allocated(work: Callable[[], object]) -> str:
    """The most that Python and numpy hold. Mapped pages are the system's, and it drops them as it likes."""
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return f"{peak / 1e6:.0f} MB"


def _single_rows(run: Run, library: Library, sources: Sequence[Spectrum]) -> None:
    new = generated.grown(sources, 1 << 20, seed=1)
    old = itertools.cycle(library.ids()[::997])
    names = map(str, itertools.count())
    adding, updating = in_turns(
        [lambda: library.add(next(new)), lambda: library.update(next(old), set={"name": next(names)})], 101
    )
    run.say(f"  adding one: {adding * 1e3:.2f} ms; correcting one: {updating * 1e3:.2f} ms")


def _filters(run: Run, library: Library) -> None:
    queries = [query for query in data.massbank_queries()[:: 4 * run.scale] if query.precursor_mz]
    wheres = [None, {"part": op.lt(5)}, {"part": 0}]
    mode: Any
    for mode, k in itertools.product(("identity", "open"), (1, 10)):
        plain, *filtered = in_turns(
            [partial(library.search_many, queries, k, mode=mode, where=where, threads=1) for where in wheres], 5
        )
        ratios = " and ".join(f"{seconds / plain:.2f}×" for seconds in filtered)
        run.say(f"  {mode}, k = {k}, with filters that keep 5% and 1%: {ratios} of {plain / len(queries) * 1e6:.0f} µs")


def _sync_file(run: Run, library: Library, file: Path, release: Iterator[Spectrum]) -> None:
    write(file, release)
    first, again = (timed(lambda: library.sync(read(file), "a"))[0] for _ in range(2))
    run.say(f"  a sync from a new file takes {first:.1f} s, and from an unchanged one {again:.2f} s")


def _at_size(run: Run, sources: Sequence[Spectrum], rows: int) -> None:
    with run.folder() as folder, Library.create(folder / "lib") as library:
        run.say(
            f"{rows:,} spectra: the first sync writes {_written(lambda: library.sync(_release(sources, rows), 'a'))}"
        )
        _filters(run, library)
        for name, renamed in (("nothing", False), ("1%", True)):
            sync = partial(library.sync, _release(sources, rows, renamed), "a")
            run.say(f"  a sync that changes {name} writes {_written(sync)}")
        _sync_file(run, library, folder / "release.mgf", _release(sources, rows, renamed=True))
        _single_rows(run, library, sources)
        with Library.create(folder / "copy") as copy:
            listing = _allocated(lambda: sum(1 for _ in library.rows()))
            run.say(f"  listing allocates {listing}, and copying {_allocated(lambda: copy.add(library))}")


def main(run: Run) -> None:
    sources = [spectrum for spectrum in data.massbank() if spectrum.precursor_mz][:: run.scale]
    for rows in (100_000, 1_000_000):
        _at_size(run, sources, run.size(rows))
