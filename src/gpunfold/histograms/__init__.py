"""Bins, and contents on them."""
