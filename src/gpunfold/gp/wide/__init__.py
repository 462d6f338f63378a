"""Linear fits under a fixed, wide prior, which stand in where the tuned prior would mislead."""
