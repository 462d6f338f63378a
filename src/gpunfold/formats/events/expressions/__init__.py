"""Cuts and formulas on the columns of an event list, evaluated without `eval`."""
