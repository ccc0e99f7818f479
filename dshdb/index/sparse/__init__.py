"""An inverted index of sparse vectors and spectra: a posting list for each position, with MaxScore pruning."""
