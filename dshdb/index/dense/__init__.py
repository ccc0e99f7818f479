"""The index of dense vectors: a multi-probe LSH forest, IVF cells for correlated bits, or a flat scan."""
