"""From a table of standards and their runs to reference spectra."""
