"""Event lists: reading their columns in chunks, and filling histograms from them."""
