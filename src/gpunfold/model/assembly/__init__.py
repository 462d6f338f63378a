"""From histograms to a checked measurement with its data."""
