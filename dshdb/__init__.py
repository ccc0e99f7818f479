"""An embedded on-disk index that finds the stored vectors most likely to have produced a noisy query.

The names in `__all__`, here and in `dshdb.spectra` and `dshdb.shards`, are the public interface. They are loaded on
first use, so that the command can start before numpy has.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dshdb.base import forks

if TYPE_CHECKING:
    from dshdb import shards as shards
    from dshdb import spectra as spectra
    from dshdb.api import *  # noqa: F403

    __version__: str
else:

    @forks.guarded
    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("dshdb")
        if name in ("spectra", "shards", "cli", "langchain"):
            return importlib.import_module(f"dshdb.{name}")
        api = importlib.import_module("dshdb.api")
        globals().update({public: getattr(api, public) for public in api.__all__}, __all__=api.__all__)
        if name not in globals():
            raise AttributeError(f"module 'dshdb' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "shards", "spectra", "__version__"]
