"""The test truths that every validation has."""

GENERATED, REFERENCE, BUMP, CLEAR_BUMP = "generated", "reference", "bump", "clear bump"
REWEIGHTED = "reweighted"
# The names that a user's truth cannot have. One named like a later addition replaces it.
BUILT_IN_TRUTHS = (GENERATED, REFERENCE, "tilted", BUMP, REWEIGHTED)
DEFINITIONS = {
    GENERATED: "The spectrum that the toy was generated from.",
    "tilted": "The reference, tilted by ±20 % across the range.",
    BUMP: "The reference with a bump at the limit of detection. It is 8 % of the range wide, and "
    "as high as gives 5 σ if all else were known, but at most 50 %.",
    CLEAR_BUMP: "The reference with such a bump elsewhere, which gives 20 σ and is at most 200 % "
    "high. Data too few to show it at 12 σ have none.",
    REWEIGHTED: "The reference times exp(polynomial), fitted to the data with as many terms as "
    "are significant.",
}
