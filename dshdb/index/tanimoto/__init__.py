"""Fingerprints under the Tanimoto coefficient: an exact search of bit slices."""
