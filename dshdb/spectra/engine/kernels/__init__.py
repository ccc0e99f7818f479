"""The kernels that are specific to spectra, and their parameters."""
