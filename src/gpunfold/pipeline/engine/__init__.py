"""Machinery that Snakemake lacks: receipts, code digests, fast starts, and recovery."""
