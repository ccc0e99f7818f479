"""Sparse vectors: a list for each position, read in full for an exact search and in part through buckets."""
