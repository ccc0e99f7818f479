"""`audit` on MassBank with planted faults, and on MassBank as it is, beside matchms's cleaning filters."""

import csv
import dataclasses
import gzip
import logging
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dshdb.spectra import Library, Spectrum, write
from dshdb.spectra.spectrum import to_metadata
from tools import data
from tools.bench.report import Run, run_command, timed

Fault = Callable[[Spectrum, Spectrum, np.random.Generator], Spectrum]  # from a record and another compound's

_STEPS = (0.1, 1.0, -1.0, 2.01565, 14.01565, -18.01056, 100.0)  # Da
_OTHER_ADDUCT = {"[M+H]+": "[M+Na]+", "[M-H]-": "[M+HCOO]-"}
_OTHER_MODE = {"positive": "negative", "negative": "positive"}


def _set(one: Spectrum, **fields: Any) -> Spectrum:
    changed = {name: value for name, value in (to_metadata(one) | fields).items() if value is not None}
    return Spectrum(one.mz, one.intensity, one.id, metadata=changed)


def _take(field: str) -> Fault:
    return lambda one, other, _: _set(one, **{field: other.metadata[field]})


def _take_peaks(one: Spectrum, other: Spectrum, random: np.random.Generator) -> Spectrum:
    return dataclasses.replace(one, mz=other.mz, intensity=other.intensity)


def _make_noise(one: Spectrum, other: Spectrum, random: np.random.Generator) -> Spectrum:
    return dataclasses.replace(
        one, mz=np.sort(random.uniform(50, one.precursor_mz or 0, 30)), intensity=random.random(30)
    )


# Each fault, and the problems that count as finding it.
FAULTS: dict[str, tuple[Fault, str]] = {
    "precursor": (lambda one, _, random: _set(one, precursor_mz=one.precursor_mz + random.choice(_STEPS)), "disagrees"),
    "formula": (_take("formula"), "disagrees"),
    "adduct": (lambda one, *_: _set(one, adduct=_OTHER_ADDUCT[one.metadata["adduct"]]), "disagrees"),
    "charge": (lambda one, *_: _set(one, charge=2 * (one.charge or 1)), "charge disagrees"),
    "ion mode": (lambda one, *_: _set(one, ion_mode=_OTHER_MODE[str(one.ion_mode)]), "ion mode disagrees"),
    "no precursor": (lambda one, *_: _set(one, precursor_mz=None), "missing precursor"),
    "no adduct": (lambda one, *_: _set(one, adduct=None), "missing adduct"),
    "key": (_take("inchikey"), "key disagrees"),
    "structure": (_take("smiles"), "structure disagrees"),
    "name": (_take("name"), "several"),
    "noise": (_make_noise, "unexplained peaks"),
    "copy": (_take_peaks, "one spectrum under two compounds"),
    "swap": (_take_peaks, "like another compound"),
}


def add_structures(spectra: Sequence[Spectrum]) -> list[Spectrum]:
    with gzip.open(data.path("massbank/structures.tsv.gz"), "rt") as file:
        smiles = {row["inchikey14"]: row["smiles"] for row in csv.DictReader(file, delimiter="\t")}
    return [_set(one, smiles=smiles.get(data.compound(one.metadata))) for one in spectra]


def plant(spectra: Sequence[Spectrum], count: int, seed: int) -> tuple[list[Spectrum], dict[str, str]]:
    """Return the library with faults in some ordinary records, and each such record's fault. Swaps go both ways."""
    random, planted, faults = np.random.default_rng(seed), list(spectra), dict[str, str]()
    usable = [
        at
        for at, one in enumerate(spectra)
        if one.precursor_mz
        and len(one.mz) >= 3
        and "smiles" in one.metadata
        and one.metadata.get("adduct") in _OTHER_ADDUCT
    ]
    places = iter(random.permutation(usable).tolist())
    for name, (fault, _) in FAULTS.items():
        for _ in range(count // 2 if name == "swap" else count):
            at = next(places)
            other = next(one for one in places if spectra[one].metadata["formula"] != spectra[at].metadata["formula"])
            for target, source in [(at, other), (other, at)][: 1 + (name == "swap")]:
                planted[target], faults[str(spectra[target].id)] = fault(spectra[target], spectra[source], random), name
    return planted, faults


def count_found(library: Library, faults: dict[str, str]) -> Counter[str]:
    return Counter(
        faults[id] for id in {f.id for f in library.audit() if f.id in faults and FAULTS[faults[f.id]][1] in f.problem}
    )


def _clean_with_matchms(spectra: Sequence[Spectrum]) -> set[str]:
    """Return the ids that its filters for libraries reject, or whose chemical fields they change."""
    import matchms
    from matchms.filtering import default_pipelines
    from matchms.filtering.spectrum_processor import SpectrumProcessor

    logging.getLogger("matchms").setLevel(logging.CRITICAL)
    steps = default_pipelines.LIBRARY_CLEANING
    names = [(step[0] if isinstance(step, tuple) else step).__name__ for step in steps]
    offline = list(steps)
    del offline[names.index("derive_annotation_from_compound_name")]  # which asks PubChem
    processor, flagged = SpectrumProcessor(offline), set()
    for one in spectra:
        order, fields = np.argsort(one.mz), to_metadata(one)
        fields |= {"ionmode": fields.pop("ion_mode", None), "compound_name": fields.pop("name", None), "ms_level": "2"}
        before = matchms.Spectrum(
            one.mz[order], one.intensity[order], {k: v for k, v in fields.items() if v is not None}
        )
        after = processor.process_spectrum(before.clone())
        compared = ("precursor_mz", "adduct", "charge", "ionmode", "formula")
        if (
            after is None
            or any(before.get(name) != after.get(name) for name in compared)
            or str(before.get("inchikey"))[:14] != str(after.get("inchikey"))[:14]
        ):
            flagged.add(str(one.id))
    return flagged


def main(run: Run) -> None:
    real, count = add_structures(data.massbank()[: len(data.massbank()) // run.scale]), run.size(100, 4)
    planted, faults = plant(real, count, seed=1)
    with run.folder() as folder, warnings.catch_warnings(action="ignore"):
        write(file := folder / "real.mgf", real)
        adding, _ = run_command("add", folder / "real", file)
        run_command("audit", folder / "real", "--where", "name=none")  # compiles
        seconds, peak = run_command("audit", folder / "real")
        with Library.open(folder / "real") as library:
            found = library.audit()
        errors = {finding.id for finding in found if finding.severity == "error"}
        run.say(f"{len(real):,} MassBank records with their SMILES: {len(errors) / len(real):.2%} have an error")
        run.say(f"  dshdb audit takes {seconds:.1f} s and {peak:.0f} MB, {seconds / adding:.1f}× dshdb add")
        run.say(found.summary())
        ours = {}
        for name, some in (("with SMILES", planted), ("without", [_set(one, smiles=None) for one in planted])):
            with Library.create(folder / name) as library:
                library.add(some)
                ours[name] = count_found(library, faults)
        sample = [one for one in real[::20] if one.id not in faults]
        seconds, flagged = timed(lambda: _clean_with_matchms(sample))
        run.say(
            f"matchms on a twentieth: {len(flagged) / len(sample):.1%} rejected or changed; "
            f"{seconds * len(real) / len(sample):.0f} s for all"
        )
        theirs = Counter(faults[id] for id in _clean_with_matchms([one for one in planted if one.id in faults]))
        share = defaultdict[str, str](str)
        for label, counts in (*ours.items(), ("matchms", theirs)):
            for name in FAULTS:
                share[name] += f" {counts[name] / count:.0%} {label};"
        for name, text in share.items():
            run.say(f"  {name}:{text[:-1]}")
