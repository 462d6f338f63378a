"""The one path from a measurement, data and a method to a result."""
