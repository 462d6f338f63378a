"""Names of the test truths that every validation has."""

GENERATED, REFERENCE = "generated", "reference"
BUILT_IN_TRUTHS = (GENERATED, REFERENCE, "tilted", "bump", "reweighted")
