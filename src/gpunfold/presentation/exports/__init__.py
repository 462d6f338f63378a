"""The published quantity for HEPData, ROOT and LaTeX."""
