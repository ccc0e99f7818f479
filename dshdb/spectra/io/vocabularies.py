"""The PSI vocabularies that mzspeclib needs. It would download them; we hand over psims's copies."""

import functools
from typing import Any

_ADDRESSES = {
    "MS": "http://purl.obolibrary.org/obo/ms/psi-ms.obo",
    "UO": "http://purl.obolibrary.org/obo/uo.obo",
}


@functools.cache
def load_vocabulary(name: str) -> Any:
    from psims.controlled_vocabulary import OBOCache, unimod, vendor

    if name == "UNIMOD":
        return unimod.Unimod(None, vendor._use_vendored_unimod_xml())
    return OBOCache(enabled=False, use_remote=False).load(_ADDRESSES[name])
