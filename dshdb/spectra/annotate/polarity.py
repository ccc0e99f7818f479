"""The ion mode of scans whose files state none, as MZmine's exports often do not."""

from collections import defaultdict
from collections.abc import Sequence

from dshdb.base.errors import InputError
from dshdb.spectra.identify.diagnosis import FirstHits
from dshdb.spectra.spectrum import Spectrum, assembled, fields_of

_MODES = ("positive", "negative")
_VOTERS = 500  # scans of each piece of a file
_SHARPNESS = 4  # the power of a match's similarity that it counts as, so that chance matches count for little
_MANY_MATCHES = 5


class Polarity:
    """Gives all those scans one mode: that in which the library matches them best."""

    def __init__(self, first_hits: FirstHits, window: str) -> None:
        self._first_hits = first_hits
        self._window = window
        self._votes: dict[str, dict[str, float]] = defaultdict(lambda: dict.fromkeys(_MODES, 0.0))  # by file
        self.mode: str | None = None

    def vote(self, file: str, spectra: Sequence[Spectrum]) -> None:
        unstated = [one for one in spectra if one.ion_mode is None and one.precursor_mz]
        voters = unstated[:: len(unstated) // _VOTERS + 1]
        for hits in self._first_hits(voters, self._window) if voters else ():
            if hits and (mode := hits[0].metadata.get("ion_mode")) in _MODES:
                self._votes[file][mode] += hits[0].entropy ** _SHARPNESS * min(hits[0].matched_peaks, 3) / 3

    def apply(self, spectra: list[Spectrum]) -> list[Spectrum]:
        if self.mode is None and self._votes:
            self.mode = max(_MODES, key=lambda mode: sum(votes[mode] for votes in self._votes.values()))
        if self.mode is None:
            return spectra
        return [
            one if one.ion_mode else assembled(one.mz, one.intensity, fields_of(one)._replace(ion_mode=self.mode))
            for one in spectra
        ]

    def require_one(self) -> None:
        other = "negative" if self.mode == "positive" else "positive"
        for file, votes in self._votes.items() if self.mode else ():
            ours, theirs = votes[str(self.mode)], votes[other]
            if theirs > max(1, 2 * ours) or theirs > max(_MANY_MATCHES, ours / 2):
                raise InputError(
                    f"the scans that state no ion mode match {self.mode} spectra, but many in {file} match {other} "
                    "ones; annotate each polarity on its own, or read its files with ion_mode (--ion-mode)"
                )
