"""Fitting on finer truth bins than are reported, so that the shape within a bin can be free.

A column of the response averages over the simulated shape within its truth bin, which biases the
result if the true shape differs (see docs/bins.md). Finer bins are made in two steps:

1. The *input bins*, the finest truth bins that the simulation was given on, are merged into
   *groups*, which are no wider than the reported bins.
2. A group that is still too wide is cut into *parts* along each axis, and their response is
   inferred. The smooth models for that are evaluated on `curves.SLICES` *slices* of each group.

The resulting bins are the *sub-bins*. *Feed-in* is the events that are generated outside the truth
range but reconstructed inside the reco range. Its bins are fitted, but not reported.

refinement   The entry point: `Subdivision` puts a whole measurement on sub-bins.
statistics   The precision of the data, which decides how many parts are needed.
layout       The groups, and the number of parts of each.
discrete     The recognition of axes of whole numbers, which are not cut.
splitter     The response and reference of one channel on the sub-bins.
inferring    The choice of a detector model along one axis, or the reason why there is none.
slices       The migration along one axis, and the response of its slices for a detector model.
detector     The detector model and its fit.
curves       Smooth densities and efficiencies within bins.
reweighting  Smooth factors that give a finely binned spectrum other sums.
residual     The bias that the shape within sub-bins can still cause.
"""
