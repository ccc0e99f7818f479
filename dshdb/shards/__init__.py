"""One collection over many ordinary databases, searched in this process or on Dask workers."""

from dshdb.shards.collection import ShardError
from dshdb.shards.databases import ShardedDatabase, create, open
from dshdb.shards.libraries import ShardedLibrary, create_library, open_library

__all__ = ["ShardError", "ShardedDatabase", "ShardedLibrary", "create", "create_library", "open", "open_library"]
