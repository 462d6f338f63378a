"""Names of the test truths that every validation has."""

GENERATED = "generated"
BUILT_IN_TRUTHS = (GENERATED, "reference", "tilted", "bump", "reweighted")
