"""The building of systematic uncertainties. `varying` is the way in; `kinds` has the results."""
