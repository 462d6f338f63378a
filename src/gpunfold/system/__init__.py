"""A measurement as a method sees it: a linear system with its noise, and the fit that results."""
