"""A synthetic library of a million spectra, grown from MassBank, against ms_entropy."""

import contextlib
import io
from typing import Any

import ms_entropy

from dshdb.spectra import Library
from dshdb.storage.files import size_of
from tools import data
from tools.bench import flash, generated, spectra
from tools.bench.report import Run, timed


def _add_to_peer(peer: Any, entries: list[dict[str, Any]]) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        peer.add_new_spectra(entries, convert_to_flash=False)
        peer.build_index(convert_to_flash=False)
        peer.write()


def main(run: Run) -> None:
    sources = [spectrum for spectrum in data.massbank() if spectrum.precursor_mz][:: run.scale]
    stored = list(generated.grown(sources, run.size(1_000_000)))
    more = list(generated.grown(sources, run.size(1000), seed=1))
    asked = spectra.queries(run)
    with run.folder() as folder:
        with Library.create(folder / "ours") as library:
            building = timed(lambda: library.add(stored))[0]
        size = size_of(folder / "ours") / len(stored)
        with Library.open(folder / "ours") as library:
            spectra.open_search(run, f"{len(stored):,} synthetic spectra", library, asked, flash.Peer(stored))
            identity = timed(lambda: spectra.ours(library)(asked), 3)[0] / len(asked)
            run.say(f"  identity: {identity * 1e6:.1f} µs; {size:,.0f} bytes of disk a spectrum")
            spectra.filters(run, library, stored, asked)
            adding = timed(lambda: library.add(more))[0]
        peer = ms_entropy.DynamicEntropySearch(folder / "theirs")
        entries = [flash.entries_of(some) for some in (stored, more)]
        for name, seconds, some in (
            ("building it", building, entries[0]),
            (f"adding {len(more):,}", adding, entries[1]),
        ):
            other = timed(lambda some=some: _add_to_peer(peer, some))[0]  # type: ignore[misc]
            run.say(f"  {name}: {seconds:.3g} s, {other / seconds:.1f}× DynamicEntropySearch ({other:.3g} s)")
