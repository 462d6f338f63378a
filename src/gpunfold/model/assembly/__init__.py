"""The assembly of a checked measurement, and of its data, from histograms."""
