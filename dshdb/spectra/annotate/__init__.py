"""From the runs of a study to a table of compounds by sample."""
