"""The kernels that know spectra, and what they are told."""
