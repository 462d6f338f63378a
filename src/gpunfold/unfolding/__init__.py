"""From a problem, data and a method to a result with its uncertainties."""
