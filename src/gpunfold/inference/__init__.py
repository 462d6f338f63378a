"""The one path from a measurement, data and a method to a result.

- `fitting` runs a method, and splits its uncertainty into sources. Start at `fitting.procedure`.
- `results` has the classes that users get back.
- `folding` tests a prediction against the data of a result.
- `joint` correlates several results, and derives quantities from them.
- `chi_squared` has the χ² test and its p-value.
"""
