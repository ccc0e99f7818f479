"""Keyword search: splitting text into words, their posting lists, and BM25."""
