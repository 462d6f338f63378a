"""What is to be unfolded: response, data and their noise."""
