"""Measurements, results and archives on disk, in every released format."""
