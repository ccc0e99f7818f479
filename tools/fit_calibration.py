"""Rebuild the calibration that dshdb ships: python -m tools.fit_calibration

It is learned from MassBank's library, and from the scans of the runs that `data.TRAINING_RUNS` names.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from dshdb.base import output
from dshdb.core.collection import get_backend
from dshdb.spectra import Library, Spectrum
from dshdb.spectra.engine.candidates import Candidates, IdentifyOptions, merge_by_compound
from dshdb.spectra.engine.codec import SpectralCodec
from dshdb.spectra.identify import calibrate, training_set
from dshdb.spectra.identify.training_set import TrainingSet
from tools import data

OPTIONS = IdentifyOptions("0.01 Da", "inchikey", holdout_field="contributor")


def build() -> tuple[TrainingSet, SpectralCodec]:
    spectra = [spectrum for spectrum in data.massbank() if "inchikey" in spectrum.metadata]
    background = [scan for name in data.TRAINING_RUNS for scan in data.spectra(name) if scan.precursor_mz]
    with tempfile.TemporaryDirectory() as folder, Library.create(folder) as made:
        made.add(spectra)
        codec = get_backend(made).on_first(lambda table: table.codec())

        def find(queries: Sequence[Spectrum], options: IdentifyOptions) -> Candidates:
            return merge_by_compound(
                get_backend(made).map(lambda table: table.find_candidates(queries, options)), options
            )

        weight = codec.parameters.precursor_weight
        return training_set.build_training_set(find, spectra, len(spectra), OPTIONS, weight, background), codec


def main() -> None:
    examples, codec = build()
    model = calibrate.train_model(examples, OPTIONS, codec, None)._replace(scoring=None)
    output.save(Path(calibrate.__file__).with_name("default.json"), model.to_document())
    print(calibrate.cross_validate(examples, OPTIONS, codec, None))


if __name__ == "__main__":
    main()
