"""Whether a fit describes its data: its diagnosis, with a linear allowance for other sources."""
