"""The public ways to describe a problem and to unfold it."""
