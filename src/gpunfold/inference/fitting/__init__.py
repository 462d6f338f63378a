"""The steps of unfolding: one fit, a refit for each variation, and their combination."""
