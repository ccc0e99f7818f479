"""More rows than fit in memory, sorted by a number, for joins that compare only rows whose numbers are near.

This is an external sort: rows go to a temporary file in sorted runs, and a range of numbers is a slice of each run.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dshdb.base import progress
from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import InputError, from_os
from dshdb.core.join import JoinInput
from dshdb.storage.rows import Batch, Spill, Stored

_RUN_BYTES = 1 << 27  # fewer rows stay in memory, as one slice
_SAMPLES = 512  # keys of a run that stay in memory, at even steps of its bytes. A slice has half as many.
_PLACE_BITS = 31  # a key is a row's number, and then its place in the file


class Slice(NamedTuple):
    """The rows with keys from `low` up to `high`."""

    low: int
    high: int

    @property
    def numbers(self) -> tuple[int, int]:
        return self.low >> _PLACE_BITS, (self.high - 1) >> _PLACE_BITS

    def within(self, least: int, most: int) -> "Slice":
        return Slice(max(self.low, least << _PLACE_BITS), min(self.high, (most + 1) << _PLACE_BITS))


class _Run:
    def __init__(self, spill: Spill, batch: Batch, keys: Array, tags: Array, first: int) -> None:
        def keep(array: Array) -> Callable[[], Array]:
            get = spill.keep(Ragged(np.frombuffer(array.tobytes() + bytes(-array.nbytes % 8), np.uint8), None, 1))
            dtype, shape, size = array.dtype, array.shape, array.nbytes
            return lambda: get().data[:size].view(dtype).reshape(shape)

        self.first = first
        self.keys, self.tags = keep(keys), keep(tags)
        self._parts = [(keep(part.data), keep(np.asarray(part.offsets))) for part in batch]

    def view(self) -> Batch:
        return Batch(*(Ragged(data(), offsets()) for data, offsets in self._parts))


class SortedRows:
    """Rows with text ids. `to_numbers` gives each record one from 0 up to 2^32, and `reach` says how far a row's
    partners may lie above that. Slices are cut where no row has a partner on the other side, if they can be."""

    def __init__(
        self, pieces: Iterable[JoinInput], to_numbers: Callable[[Ragged], Array], reach: Callable[[Array], Array]
    ) -> None:
        self._to_numbers, self._reach = to_numbers, reach
        self._runs: list[_Run] = []
        self._spill: Spill | None = None
        self._samples: list[Array] = []
        self.size = self.zeros = 0
        held, size = list[JoinInput](), 0
        for piece in pieces:
            held.append(piece)
            self.zeros += int(np.count_nonzero(to_numbers(piece.rows.records) == 0))
            if (size := size + piece.rows.size) >= _RUN_BYTES:
                self._write(held)
                held, size = [], 0
        if self._runs and held:
            self._write(held)
        self.whole = None if self._runs else JoinInput.of_pieces(held)
        self.size += 0 if self.whole is None else self.whole.size

    def __del__(self) -> None:
        if self._spill:
            self._spill.close()

    def _write(self, pieces: Sequence[JoinInput]) -> None:
        batch, tags = Batch.join([piece.rows for piece in pieces]), np.concatenate([one.tags for one in pieces], 1)
        if self.size + len(batch.ids) > 1 << _PLACE_BITS:
            raise InputError(f"a join takes at most {1 << _PLACE_BITS:,} rows; narrow it with a filter")
        order = np.argsort(numbers := self._to_numbers(batch.records), kind="stable")
        keys = numbers[order] << _PLACE_BITS | self.size + np.arange(len(order))
        folder = Path(tempfile.gettempdir())
        try:
            self._spill = self._spill or Spill(folder)
            self._runs.append(_Run(self._spill, batch.take(order), keys, tags[:, order], self.size))
        except OSError as error:
            raise from_os(error, f"sort the rows in {folder}; TMPDIR names another folder") from None
        ends, step = np.cumsum(np.sum([part.sizes() for part in batch], 0)[order]), _RUN_BYTES // _SAMPLES
        self._samples.append(np.unique(keys[np.searchsorted(ends, np.arange(step // 2, ends[-1], step))]))
        self.size += len(order)
        progress.report("sorting rows", self.size)

    def _locate(self, chosen: Slice) -> Iterator[tuple[_Run, int, int]]:
        for run in self._runs:
            first, end = np.searchsorted(run.keys(), chosen).tolist()
            if first < end:
                yield run, first, end

    def list_slices(self) -> list[Slice]:
        samples, slices, low = np.sort(np.concatenate(self._samples)), [], 0
        while (at := int(np.searchsorted(samples, low)) + _SAMPLES // 2) < len(samples):
            found = self._locate(Slice(low, int(samples[at]) + 1))
            keys = np.sort(np.concatenate([run.keys()[first:end] for run, first, end in found]))
            numbers = keys >> _PLACE_BITS
            gaps = np.diff(numbers) / (self._reach(numbers[:-1]) + 0.5)
            gaps[: len(gaps) // 2] = np.where(gaps[: len(gaps) // 2] > 1, 1, -1)  # an early cut must be a clean one
            cut = len(gaps) - int(np.minimum(gaps, 1)[::-1].argmax())
            slices.append(Slice(low, low := int(keys[cut])))
        return [*slices, Slice(low, (1 << 63) - 1)]

    def load(self, *slices: Slice) -> tuple[JoinInput, Array, Array]:
        """Return the rows of some slices, their places in the file, and their keys."""
        pieces = []
        for run, first, end in (found for chosen in slices for found in self._locate(chosen)):
            tags = np.vstack([run.tags()[:, first:end], run.first + np.arange(first, end)])
            pieces.append(JoinInput(Batch(*(part.slice(first, end) for part in run.view())), tags))
        rows, tags = JoinInput.of_pieces(pieces)
        places = tags[-1].astype(np.int64) if pieces else np.empty(0, np.int64)
        return JoinInput(rows, tags[:-1]), places, self._to_numbers(rows.records) << _PLACE_BITS | places

    def fetch(self, places: Array) -> Batch:
        """Return at least one row, by its place in the file."""
        owners = np.searchsorted([run.first for run in self._runs], places, "right") - 1
        found: dict[int, Stored] = {}
        for owner in np.unique(owners).tolist():
            run, some = self._runs[owner], places[owners == owner]
            parts = (part.some(some - run.first) for part in run.view())
            found.update(zip(some.tolist(), map(Stored, *parts, repeat(0)), strict=True))
        return Batch.of([found[place] for place in places.tolist()], like=Ragged.of([]))
