"""ROOT files, read by uproot."""
