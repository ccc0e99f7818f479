"""Dense vectors: bands of postings that carry signatures, searched through a depth-capped tree."""
