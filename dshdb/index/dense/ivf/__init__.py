"""Cells: a partition that a segment of bits learns from its own rows, for bits that are correlated."""
