"""Fit the default spectral models on MassBank: python -m tools.fit_models"""

from pathlib import Path

import dshdb.spectra
from dshdb.base import output
from dshdb.spectra import Spectrum, fit
from dshdb.spectra.engine.model import parameters_of
from tools import data

TOLERANCES = ("0.002 Da", "0.005 Da", "0.01 Da", "0.02 Da", "0.05 Da", "0.2 Da", "0.5 Da")
CREDIT = (
    "Statistics of the MS2 and EI records of MassBank (massbank.eu), release 2025.05.1. Credit: the MassBank "
    "consortium and its contributors. No record is included."
)


def fit_ei(spectra: list[Spectrum]) -> output.Document:
    return parameters_of(fit(spectra, across="contributor", ionization="EI")).document()


def main() -> None:
    models = [parameters_of(fit(data.massbank(), across="contributor", tolerance=t)).document() for t in TOLERANCES]
    # Cleaning is the same for all tolerances up to 0.02 Da, and wider windows do not see the difference.
    background = {name: models[2][name] for name in ("fragments", "losses")}
    own = [{name: value for name, value in model.items() if name not in background} for model in models]
    target = Path(dshdb.spectra.__file__).parent / "engine/default_models.json"
    free = [one for one in data.spectra("ei/library.msp.gz") if "NC" not in one.metadata["license"]]
    output.save(target, {"credit": CREDIT, "models": own, "background": background, "ei": fit_ei(free)})


if __name__ == "__main__":
    main()
