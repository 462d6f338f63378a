"""Testing a prediction by folding it, and comparing it with the data."""
