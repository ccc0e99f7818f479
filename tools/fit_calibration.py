"""Rebuild the calibration that dshdb ships, from MassBank's library alone: python -m tools.fit_calibration"""

import tempfile
from functools import partial
from pathlib import Path

from dshdb.base import documents
from dshdb.core.connection import settings_of
from dshdb.spectra import Library, library
from dshdb.spectra.identifying import calibration
from dshdb.spectra.identifying.evidence import Question
from tools import data


def main() -> None:
    spectra = [spectrum for spectrum in data.massbank() if "inchikey" in spectrum.metadata]
    question = Question("0.01 Da", "inchikey", apart_by="contributor")
    with tempfile.TemporaryDirectory() as folder, Library.create(folder) as made:
        made.add(spectra)
        settings = settings_of(made)
        witness = partial(library.evidence_in, made)
        trial = calibration.trial_of(witness, spectra, len(spectra), question, settings["model"]["precursor_weight"])
    calibrator, result = calibration.learned(trial, question, settings, None)
    documents.save(Path(calibration.__file__).with_name("default.json"), calibrator._replace(scoring=None).document())
    print(result)


if __name__ == "__main__":
    main()
