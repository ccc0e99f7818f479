"""Adding spectra to a library: ids that never double a spectrum, and never overwrite one by accident."""

import warnings
from collections.abc import Iterable

from dshdb.base.errors import InputError
from dshdb.spectra import fields
from dshdb.spectra.curating import corrections, identity
from dshdb.spectra.curating.identity import Names
from dshdb.spectra.curating.shelf import Shelf
from dshdb.spectra.curating.summary import DUPLICATE, Summary, count_kept
from dshdb.spectra.formats.reading import Account
from dshdb.spectra.spectrum import Spectrum, assembled, fields_of


class Import:
    def __init__(self, shelf: Shelf, origin: str | None, *, replace: bool) -> None:
        self._shelf = shelf
        self._origin = origin
        self._replace = replace
        self._had_rows = len(shelf) > 0
        self._claimed: set[str] = set()  # ids that this import has used, which it must not replace
        self._holders: dict[str, Spectrum] = {}  # of the ids that matter to a chunk
        self._nameless = 0
        self._summary = Summary()

    def _namesakes(self, titles: Iterable[str]) -> dict[str, list[str]]:
        """The ids that earlier imports made of these titles and a hash."""
        found: dict[str, list[str]] = {title: [] for title in titles}
        if found:
            for id in self._shelf.ids({"$or": [{field: {"$in": list(found)}} for field in fields.TITLES]}):
                if identity.is_hashed(id) and id not in self._claimed:
                    found.get(id.rpartition("#")[0], []).append(id)
        return found

    def _replaced(self, spectrum: Spectrum, names: Names, namesakes: list[str]) -> str | None:
        """The id of the stored spectrum that this one is a version of."""
        held = [id for id in (*names.all, *namesakes) if id in self._holders]
        for id in held:
            if identity.is_stored_as(spectrum, self._holders[id]):
                return None if id in self._claimed else id
        for id in held:
            related = identity.same_peaks if id in namesakes else identity.are_versions
            if id not in self._claimed and (names.hashed is None or related(spectrum, self._holders[id])):
                return id
        return None

    def _settle(self, spectrum: Spectrum, names: Names, namesakes: list[str]) -> str | None:
        """The id under which to write the spectrum, or None to skip it."""
        if self._replace and (id := self._replaced(spectrum, names, namesakes)):
            if id not in names.all and names.hashed:  # its hash has changed
                self._shelf.remove([id])
                del self._holders[id]
                id = names.hashed
            self._claimed.add(id)
            new = corrections.of_origin(spectrum, self._origin)
            if self._holders.get(id) == assembled(new.mz, new.intensity, fields_of(new)._replace(id=id)):
                return None
            self._summary.replaced += 1
            return id
        if names.hashed in self._holders:
            return None
        if any(identity.is_stored_as(spectrum, self._holders[id]) for id in names.all if id in self._holders):
            return None
        if names.plain not in self._holders:
            id = spectrum.id or names.plain
            self._nameless += self._replace and identity.is_hashed(names.plain)
        elif names.hashed:
            id = names.hashed
            self._summary.renamed += 1
        elif names.plain in self._claimed:
            raise InputError(f"two different spectra of this import have the id {names.plain!r}")
        else:
            raise InputError(f"a different spectrum has the id {names.plain!r} already; upsert (--replace) replaces it")
        if self._replace:
            self._claimed.add(id)
        self._summary.added += 1
        return id

    def take(self, spectra: list[Spectrum]) -> None:
        all_names = list(map(identity.names_of, spectra))
        self._holders = self._shelf.get({id for names in all_names for id in names.all})
        namesakes = {}
        if self._replace and self._had_rows:
            namesakes = self._namesakes(
                names.plain
                for spectrum, names in zip(spectra, all_names, strict=True)
                if names.hashed and (holder := self._holders.get(names.plain))
                if names.plain in self._claimed or not identity.same_peaks(spectrum, holder)
            )
            self._holders |= self._shelf.get([id for some in namesakes.values() for id in some])
        chosen = {}
        for spectrum, names in zip(spectra, all_names, strict=True):
            if (id := self._settle(spectrum, names, namesakes.get(names.plain, []))) is None:
                self._summary.reasons[DUPLICATE] += 1
            else:
                self._holders[id] = spectrum
                chosen[id] = corrections.of_origin(spectrum, self._origin)
                count_kept(self._summary, spectrum)
        self._shelf.put(chosen, some_exist=self._summary.replaced > 0)

    def finish(self, account: Account) -> Summary:
        self._summary.reasons.update(account.skipped)
        if self._replace:
            self._summary.removed = self._shelf.remove(account.withdrawn - self._claimed)
        if self._nameless and self._had_rows:
            warnings.warn(
                f"{self._nameless:,} spectra have no id, so they cannot replace their earlier versions and were added "
                "beside any such; sync follows a file whose spectra have no ids",
                stacklevel=4,
            )
        return self._summary
