"""The unfolding methods."""
