"""The records that unfolding returns: spectra, results and their intervals."""
