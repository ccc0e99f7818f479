"""Reading MassBank, beside pyteomics and matchms, and from a file to a commit."""
