"""How systematic uncertainties are built. `varying` is the way in, and `kinds` has the results."""
