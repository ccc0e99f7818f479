"""What vectors and spectra share: transactions, filters, search across segments, results and maintenance."""
