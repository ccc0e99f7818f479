"""Bytes on disk: LMDB, block files, the manifest, checksums and generations. Nothing here scores or searches."""
