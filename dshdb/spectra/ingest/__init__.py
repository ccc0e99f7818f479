"""How spectra get into a library and stay current: their ids, users' corrections, adding, and following a source."""
