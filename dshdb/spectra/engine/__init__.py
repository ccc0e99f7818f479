"""The only part of `spectra` that knows kernels, posting lists and records."""
