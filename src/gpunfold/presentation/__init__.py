"""Plots, tables, exports and the report, from results in memory."""
