"""What Snakemake cannot do itself: receipts, code digests, fast starts, and recovery."""
