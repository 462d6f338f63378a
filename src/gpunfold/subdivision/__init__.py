"""Fitting on finer truth bins than are reported, so that the shape within a bin can be free."""
