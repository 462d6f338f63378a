"""Several results with their correlations, and quantities that follow from them.

- `joint` has the public class, and is the place to start reading.
- `terms` puts the results in a row, and propagates their uncertainties to ratios, sums and so on.
- `correlations` finds the covariance between two results, source by source.
- `shared_events` finds the part of it that comes from events which both results use.
"""
