"""Databases of vectors: their handle, their codec and their files."""
