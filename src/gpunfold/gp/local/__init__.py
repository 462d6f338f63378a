"""Peaks, steps and kinks on top of a smooth prior."""
