"""Several results with their correlations, and quantities that follow from them."""
