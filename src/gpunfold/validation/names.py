"""The names of the built-in test truths, and their definitions for the report."""

GENERATED = "generated"
REFERENCE = "reference"
TILTED = "tilted"
BUMP = "bump"
CLEAR_BUMP = "clear bump"
REWEIGHTED = "reweighted"
IMITATING = "imitating"
# The names that a user's truth cannot have. A user's truth named `CLEAR_BUMP` or `IMITATING` is
# allowed, and replaces the built-in one.
BUILT_IN_TRUTHS = (GENERATED, REFERENCE, TILTED, BUMP, REWEIGHTED)
DEFINITIONS = {
    GENERATED: "The spectrum that the toy was generated from.",
    TILTED: "The reference, tilted by ±20 % across the range.",
    BUMP: "The reference with a bump at the limit of detection. It is 8 % of the range wide, and "
    "as high as gives 5 σ if all else were known, but at most 50 %.",
    CLEAR_BUMP: "The reference with such a bump elsewhere, which gives 20 σ and is at most 200 % "
    "high. Data too few to show it at 12 σ have none.",
    REWEIGHTED: "The reference times exp(polynomial), fitted to the data with as many terms as "
    "are significant.",
    IMITATING: "The reference, changed so that it looks like one standard deviation of the "
    "marginalised sources, in the direction that moves the data most.",
}
