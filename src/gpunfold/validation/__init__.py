"""Toys, closure and other tests of an unfolding (see docs/validation.md).

findings     The entry point: `judge` gathers all tests of a result in a `Validation`.
samples      The test truths with their expectation in reco, and the closure sample.
truths       The built-in test truths. `bumps` shapes two of them, and `names` names them.
toys         Pseudo-experiments, which are drawn from the test truths and unfolded.
tally        Sums over toys, and the bias, pulls and coverage that follow from them.
verdicts     The verdicts on coverage and closure.
consistency  The tests that unfolding sharpens no χ², and that no covariance pulls the result.

Three modules need no result:

diagnostics  The efficiency, purity and stability of a binning.
proposal     The search for truth edges, behind `gpunfold bins`.
generator    The spectra and the detector of a toy analysis.
"""
