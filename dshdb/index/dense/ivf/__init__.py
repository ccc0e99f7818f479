"""An inverted file (IVF) for correlated bits: a segment clusters its own rows into cells, each with a centroid."""
