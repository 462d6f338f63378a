"""Whether a fit describes its data: its diagnosis, and the allowance for sources outside it."""
