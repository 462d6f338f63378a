"""What unfolding returns: spectra, results and their intervals."""
