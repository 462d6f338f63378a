"""What is to be unfolded: the measurement, its data, and the linear system that they make."""
