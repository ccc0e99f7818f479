"""A library as an archive of runs: adding them, and asking where a spectrum was seen."""
