"""Spectral files: one module for each format, around one reader."""
