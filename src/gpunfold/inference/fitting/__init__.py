"""The steps of unfolding: one fit, a refit for each variation, and their combination.

Start with `procedure`, which takes these steps for the library and for the pipeline:

1. `treatment` decides which sources of uncertainty are fitted, and which stay outside the fit.
   `data_scaling` mends those that were computed from the data.
2. `single_fit` runs the method once. `budget` splits that fit's uncertainty by source,
   `parameters` reports its nuisance parameters, and `checks` test how it describes the data.
   `judge` repeats that test with all sources.
3. `refits` unfolds the data again for the sources outside the fit. `outside` holds the outcomes.
4. `combination` adds those to the fit's result.

`prediction` carries a finished result of `linear_gp` over to other bins.

Fits work on stacks of data sets, called toys, along the first axis. Real data are a stack of one.
"""
