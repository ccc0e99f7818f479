"""Files that users exchange with other programs: vectors in, and exports and hits out."""
