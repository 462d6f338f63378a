"""From an analysis's settings and files to its measurement."""
