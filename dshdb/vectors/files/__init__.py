"""Files of vectors: numpy's, our export, and tables of text."""
