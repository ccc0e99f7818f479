"""From hits to identifications: evidence for each compound, its probability, q-values, calibration and the report."""
