"""Making the rows of one origin equal to a stream of spectra."""

import warnings
from collections import defaultdict

from dshdb.base.errors import InputError
from dshdb.spectra.curating import corrections, identity
from dshdb.spectra.curating.corrections import ORIGIN
from dshdb.spectra.curating.identity import Names
from dshdb.spectra.curating.shelf import Shelf
from dshdb.spectra.curating.summary import DUPLICATE, Summary, count_kept
from dshdb.spectra.formats.reading import DAMAGED, Account
from dshdb.spectra.spectrum import Spectrum, as_first_read, chunks, described, history_of
from dshdb.storage import metadata

_MOST_WAITING = 50_000  # spectra
_REMOVED_AT_A_TIME = 4096


class TooManyRemovals(InputError):
    def __init__(self, summary: Summary, origin: str, rows: int) -> None:
        super().__init__(summary, origin, rows)
        self.summary = summary
        self.problem = f"this would remove {summary.removed:,} of the {rows:,} rows of the origin {origin!r}"

    def __str__(self) -> str:
        return f"{self.problem}, which is more than max_removed allows; nothing was changed"


def require_whole(account: Account, count: int) -> None:
    """`count` is the number of spectra that the source has."""
    if account.cut:
        raise InputError(f"{account.cut}, so nothing was changed")
    if not count and not account.withdrawn:
        raise InputError("there are no spectra to follow, so nothing was changed; delete removes an origin's rows")


def may_remove(account: Account, count: int) -> bool:
    """Whether a row that the source lacks is gone from it."""
    if account.skipped[DAMAGED]:
        warnings.warn("some of the input is damaged, so no row is removed", stacklevel=4)
    return count > 0 and not account.skipped[DAMAGED]


def require_few_removals(summary: Summary, origin: str, rows: int, share: float) -> None:
    if summary.removed > share * max(rows, summary.removed):
        raise TooManyRemovals(summary, origin, max(rows, summary.removed))


def _are_equal(one: Spectrum, other: Spectrum) -> bool:
    if not identity.same_peaks(one, other):
        return False
    ours, theirs = metadata.encode([described(one), described(other)]).tolist()
    return ours == theirs or one == Spectrum(other.mz, other.intensity, one.id, metadata=described(other))


def _name_of(spectrum: Spectrum) -> str:
    return str(spectrum.metadata.get("name", ""))


class Sync:
    """A row without an origin is taken over by the first origin that has it."""

    def __init__(self, shelf: Shelf, origin: str) -> None:
        self._shelf = shelf
        self._origin = origin
        self._earlier = shelf.ids({ORIGIN: origin})
        self._claimed: set[str] = set()
        self._holders: dict[str, Spectrum] = {}
        self._chosen: dict[str, Spectrum] = {}
        # Spectra whose title a row has that a later spectrum may still turn out to be.
        self._waiting: list[Spectrum] = []
        self._new_by_peaks: dict[bytes, str] = {}  # the ids of new rows, which may be versions of hashed ones
        self._added: set[str] = set()  # those of them that replaced none, and have succeeded none
        self._added_by_name: defaultdict[str, list[str]] = defaultdict(list)
        self._has_hashed = any(map(identity.is_hashed, self._earlier))
        self._conflicts: list[tuple[str, str]] = []
        self._summary = Summary()
        self.count = 0

    @property
    def earlier_rows(self) -> int:
        return len(self._earlier)

    def _is_ours(self, id: str, spectrum: Spectrum) -> bool:
        held = self._holders[id].metadata
        if "other_origin" not in held and held.get(ORIGIN) in (None, as_first_read(spectrum).metadata.get(ORIGIN)):
            return True
        return held.get(ORIGIN) == self._origin

    def _write(self, id: str, spectrum: Spectrum) -> None:
        self._claimed.add(id)
        self._chosen[id] = self._holders[id] = spectrum
        count_kept(self._summary, spectrum)

    def _follow(self, id: str, spectrum: Spectrum, *, is_version: bool) -> None:
        new = corrections.of_origin(spectrum, self._origin)
        old = self._holders[id]
        if is_version:
            new, conflicts = corrections.carried_over(old, new)
            self._conflicts += [(id, name) for name in conflicts]
        if history_of(new) == history_of(old) and _are_equal(new, old):
            self._claimed.add(id)
            self._summary.reasons[DUPLICATE] += 1
        else:
            self._summary.replaced += 1
            self._write(id, new)

    def _add(self, spectrum: Spectrum, names: Names, beside: str) -> None:
        if names.plain not in self._holders:
            id = spectrum.id if spectrum.id and spectrum.id not in self._holders else names.plain
        elif not self._is_ours(names.plain, spectrum) or names.hashed in self._holders:
            id = beside
        else:
            id = names.hashed or names.plain
        if id in self._holders:
            raise InputError(f"two different spectra of this source have the id {names.plain!r}")
        self._summary.added += 1
        self._summary.renamed += id != (spectrum.id or names.plain)
        if self._has_hashed:
            self._new_by_peaks[identity.peaks_digest(spectrum)] = id
            self._added.add(id)
            self._added_by_name[_name_of(spectrum)].append(id)
        self._write(id, corrections.of_origin(spectrum, self._origin))

    def _settle(self, spectrum: Spectrum, names: Names, beside: str, *, may_wait: bool) -> None:
        ours = [id for id in (*names.all, beside) if id in self._holders and self._is_ours(id, spectrum)]
        free = [id for id in ours if id not in self._claimed]
        if len(ours) == len(free) == 1 and names.hashed is None:
            return self._follow(free[0], spectrum, is_version=True)
        for id in ours:
            held = self._holders[id]
            if _are_equal(corrections.of_origin(spectrum, self._origin), held) or identity.is_stored_as(spectrum, held):
                if id in free:
                    return self._follow(id, spectrum, is_version=True)
                self._summary.reasons[DUPLICATE] += 1
                return None
        if free and names.hashed and may_wait:
            return self._waiting.append(spectrum)
        for id in free:
            if names.hashed is None or identity.are_versions(spectrum, self._holders[id]):
                return self._follow(id, spectrum, is_version=True)
        for id in free:
            held = self._holders[id]
            if held.metadata.get(ORIGIN) == self._origin and not history_of(held) and spectrum.id == id:
                self._new_by_peaks[identity.peaks_digest(spectrum)] = id
                return self._follow(id, spectrum, is_version=False)
        return self._add(spectrum, names, beside)

    def _place(self, spectra: list[Spectrum], *, may_wait: bool) -> None:
        all_names = list(map(identity.names_of, spectra))
        besides = [identity.beside_another_origin(names, self._origin) for names in all_names]
        self._holders = self._shelf.get({*besides, *(id for names in all_names for id in names.all)})
        self._chosen = {}
        for spectrum, names, beside in zip(spectra, all_names, besides, strict=True):
            self._settle(spectrum, names, beside, may_wait=may_wait)
        self._shelf.put(self._chosen, some_exist=self._summary.replaced > 0)

    def _place_waiting(self) -> None:
        for chunk in chunks(self._waiting):
            self._place(chunk, may_wait=False)
        self._waiting = []

    def take(self, spectra: list[Spectrum]) -> None:
        self.count += len(spectra)
        self._place(spectra, may_wait=True)
        if len(self._waiting) > _MOST_WAITING:
            self._place_waiting()

    def _remeasured(self, old: Spectrum) -> str | None:
        """The one new row that is this one with other peaks."""
        name = _name_of(corrections.undone(old))
        namesakes = self._shelf.get(self._added.intersection(self._added_by_name[name] if name else ()))
        alike = [id for id, new in namesakes.items() if identity.is_remeasured(new, old)]
        return alike[0] if len(alike) == 1 else None

    def _succeed(self, gone: list[str]) -> None:
        """A row whose id has a hash gets another when it changes. Its peaks show which, or else its name."""
        pairs = {}
        moved = 0
        corrected = []
        for old in self._shelf.get(gone).values():
            hashed = identity.is_hashed(str(old.id)) and len(old.mz)
            if hashed and (id := self._new_by_peaks.pop(identity.peaks_digest(old), None)):
                pairs[id] = old
                moved += id in self._added
                self._added.discard(id)
            elif history_of(old):
                corrected.append(old)
        for old in corrected:
            if identity.is_hashed(str(old.id)) and (id := self._remeasured(old)):
                pairs[id] = old
                moved += 1
                self._added.discard(id)
            else:
                self._summary.lost_corrections += (str(old.id),)
        self._summary.added -= moved
        self._summary.removed -= moved
        self._summary.replaced += moved
        revised = {}
        for id, new in self._shelf.get([id for id, old in pairs.items() if history_of(old)]).items():
            revised[id], conflicts = corrections.carried_over(pairs[id], new)
            self._conflicts += [(id, name) for name in conflicts]
        self._shelf.put(revised, some_exist=True)

    def finish(self, account: Account, *, removing: bool) -> Summary:
        self._place_waiting()
        gone = [id for id in self._earlier if id not in self._claimed] if removing else []
        if not account.skipped[DAMAGED]:
            withdrawn = self._shelf.get(account.withdrawn - self._claimed - set(gone))
            gone += [id for id, held in withdrawn.items() if held.metadata.get(ORIGIN) in (None, self._origin)]
        for first in range(0, len(gone), _REMOVED_AT_A_TIME):
            some = gone[first : first + _REMOVED_AT_A_TIME]
            self._succeed(some)
            self._summary.removed += self._shelf.remove(some)
        self._summary.reasons.update(account.skipped)
        self._summary.conflicts = tuple(self._conflicts)
        return self._summary
