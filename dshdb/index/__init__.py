"""Building and searching one segment, dense or sparse. Nothing here knows LMDB or files."""
