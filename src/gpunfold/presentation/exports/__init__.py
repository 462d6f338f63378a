"""Writers of the published quantity for HEPData, ROOT, Rivet and LaTeX."""
