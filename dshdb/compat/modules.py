"""Where earlier releases had what their calls return or raise. Old programs and pickles import from there."""

import importlib
import sys
from types import ModuleType

# Each old module, the one that has its names now, and those of them that were renamed. All are under `dshdb`.
_MOVED: dict[str, tuple[str, dict[str, str]]] = {
    "collection": ("core.collection", {}),
    "database": ("vectors.database", {}),
    "errors": ("base.errors", {}),
    "evaluation": ("core.evaluation", {}),
    "filters": ("core.filters", {}),
    "planning": ("vectors.planning", {}),
    "results": ("core.results", {}),
    "verification": ("core.verification", {}),
    "core.joining": ("core.join", {}),
    "spectra.encoding": ("spectra.engine.encoding", {}),
    "spectra.fitting": ("spectra.engine.fit", {}),
    "spectra.joining": ("spectra.pairwise", {}),
    "spectra.joining.clusters": ("spectra.pairwise.clusters", {}),
    "spectra.joining.network": ("spectra.pairwise.network", {}),
    "spectra.importing": ("spectra.ingest.report", {}),
    "spectra.curating": ("spectra.ingest", {}),
    "spectra.curating.summary": ("spectra.ingest.report", {}),
    "spectra.curating.syncing": ("spectra.ingest.report", {}),
    "spectra.fields": ("spectra.metadata.normalize", {"Fields": "ParsedMetadata"}),
    "spectra.formats": ("spectra.io", {}),
    "spectra.formats.reading": ("spectra.io.read", {}),
    "spectra.identifying": ("spectra.identify", {}),
    "spectra.identifying.calibration": ("spectra.identify.calibrate", {}),
    "spectra.identifying.identifications": ("spectra.identify.result", {}),
    "spectra.identifying.outcome": ("spectra.identify.run", {"Outcome": "IdentifyResult"}),
}


def _forward(old: str, new: str, renamed: dict[str, str]) -> ModuleType:
    def find(name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(new), renamed.get(name, name))

    module = ModuleType(old)
    vars(module).update(__getattr__=find, __path__=[])
    return module


def register(package: str) -> None:
    """Make the old modules of `dshdb` or of `dshdb.spectra` importable. The package calls this when it is loaded."""
    for old, (new, renamed) in _MOVED.items():
        if old.startswith("spectra.") == (package == "dshdb.spectra"):
            parent, _, name = f"dshdb.{old}".rpartition(".")
            sys.modules[f"dshdb.{old}"] = module = _forward(f"dshdb.{old}", f"dshdb.{new}", renamed)
            setattr(sys.modules[parent], name, module)
