"""The code of each kind of finding, with its usual severity. docs/findings.md explains them."""

from typing import Final, Literal, NamedTuple, TypeAlias

Severity: TypeAlias = Literal["note", "warning", "failure"]
NOTE: Final = "note"
WARNING: Final = "warning"
FAILURE: Final = "failure"
SEVERITIES: tuple[Severity, ...] = (NOTE, WARNING, FAILURE)
# The one code that a config cannot accept.
NOT_CONVERGED = "not_converged"


class Kind(NamedTuple):
    severity: Severity
    # Formats 1 and 2 store texts without codes. These phrases, parted by "|", identify them.
    released_phrases: str = ""


# Configs name these codes, so none may be renamed or removed.
CODES = {
    # The fit
    NOT_CONVERGED: Kind(
        FAILURE, "did not converge|no valid minimum|no more events than the background"
    ),
    "poor_fit": Kind(FAILURE, "does not describe the data|No spectrum fits the data"),
    "reference_far_off": Kind(FAILURE, "amplitude is at its upper bound"),
    "unstable_iteration": Kind(FAILURE, "The iteration is unstable"),
    "local_feature": Kind(WARNING, "that the reference lacks"),
    "rough_spectrum": Kind(WARNING, "length scale is at its lower bound"),
    "undetermined_bins": Kind(WARNING, "The data do not determine"),
    "unmeasured_bins": Kind(WARNING, "without efficiency are extrapolated|Empty truth bins"),
    "feed_in": Kind(NOTE, "Events feed in"),
    "empty_reco_bins": Kind(NOTE, "Empty reco bins"),
    "unreached_data": Kind(WARNING, "no simulation reaches"),
    "hyperparameter_at_bound": Kind(WARNING, "bound, so the data do not fix it"),
    "strength_at_bound": Kind(WARNING, "already meets the rule|No α meets the rule|has no corner"),
    "vanished_bins": Kind(WARNING, "all but vanished"),
    "no_signal": Kind(WARNING, "do not exceed the background"),
    "flat_prior": Kind(WARNING, "flat prior favours"),
    "approximate_errors": Kind(WARNING, "lies on the bound|does not give a covariance"),
    "few_events": Kind(
        WARNING, "by their own variances|Some reco bins expect fewer|Beside a channel with a full"
    ),
    # The data
    "repeated_data": Kind(FAILURE, "count twice"),
    "background_above_data": Kind(FAILURE),
    "assumed_counts": Kind(
        WARNING, "not whole numbers and have no errors|are unknown: it was weighted"
    ),
    "poisson_error_bars": Kind(NOTE, "with Poisson error bars"),
    "scaled_counts": Kind(WARNING, "variances that fluctuate with them"),
    "empty_data_bins": Kind(NOTE, "empty and have no error"),
    "covariance_mismatch": Kind(WARNING, "disagree with the diagonal"),
    "correlated_covariance": Kind(NOTE),
    "pulled_low": Kind(WARNING),
    # The simulation
    "transposed": Kind(FAILURE, "suggest that it is transposed"),
    "mixed_bin_order": Kind(FAILURE, "its bins are mixed up"),
    "normalisation_mismatch": Kind(FAILURE, "would be fakes|The efficiency is only"),
    "misplaced_cut": Kind(FAILURE, "is also in mc_events.where"),
    "efficiency_twice": Kind(FAILURE),
    "placeholder": Kind(WARNING),
    "nothing_lost": Kind(WARNING),
    "no_simulated_truth": Kind(WARNING, "There is no simulated truth"),
    "unrecorded_feed_in": Kind(WARNING, "none feed in"),
    "simulation_errors_assumed": Kind(NOTE, "stores no variances|variances are all zero"),
    "scarce_simulation": Kind(
        WARNING,
        "nearly empty|efficiencies far above 1|truth is not positive|reference is not positive",
    ),
    "efficiency_above_one": Kind(WARNING, "Efficiencies exceed 1"),
    "negative_fakes": Kind(WARNING, "the fakes are negative"),
    "negative_response": Kind(NOTE, "of the response are negative"),
    "unnormalised_simulation": Kind(WARNING, "Fakes are fixed|reference is not normalised"),
    "sharp_structure": Kind(WARNING, "changes abruptly in or beside"),
    "simulated_shape": Kind(WARNING, "cannot be inferred|have an exact response"),
    "discrete_axis": Kind(NOTE),
    "unused_errors": Kind(WARNING, "errors of the efficiency|so its errors are not used"),
    "unused_overflow": Kind(WARNING, "UseOverflow"),
    # Backgrounds and systematics
    "per_cent_uncertainty": Kind(WARNING),
    "variation_size": Kind(WARNING),
    "unchanged_variation": Kind(WARNING, "It has the nominal response"),
    "incomplete_variation": Kind(WARNING, "lacks the nominal"),
    "variation_fakes": Kind(WARNING, "nominal fakes are kept|turns into fakes"),
    "noisy_variation": Kind(WARNING, "mostly simulation noise"),
    "uncontrolled_background": Kind(WARNING, "no bins without signal|so few events in their bins"),
    "negative_background": Kind(WARNING, "free backgrounds negative"),
    "large_pull": Kind(WARNING, "pull these parameters"),
    "large_background": Kind(WARNING),
    "partly_fixed_background": Kind(WARNING, "does not scale it there"),
    "one_sided_source": Kind(WARNING, "move the expectation the same way"),
    "interpolation": Kind(WARNING),
    "constrained_by_prior": Kind(WARNING),
    "marginalising_helps": Kind(NOTE),
    "sources_off_nominal": Kind(NOTE),
    "refitted_instead": Kind(NOTE, "refitted, not marginalised"),
    "truncated_ensemble": Kind(NOTE, "of its variance"),
    # Files and settings
    "ignored_columns": Kind(WARNING, "Ignored:|so its bins are not checked"),
    "chosen_errors": Kind(WARNING, "add in quadrature|one-sided errors|Choose with"),
    "stored_range": Kind(WARNING),
    "per_unit_width": Kind(WARNING, "usually per unit width"),
    "omitted_bins": Kind(NOTE, "as empty"),
    "bin_order": Kind(NOTE, "taken in the order|number its bins"),
    "unsorted_rows": Kind(WARNING, "not in ascending order"),
    "missing_values": Kind(WARNING, "missing or NaN"),
    "no_events": Kind(WARNING, "No event "),
    "encoding": Kind(NOTE, "not Unicode"),
    "plain_label": Kind(WARNING),
    "will_fail": Kind(WARNING),
    "unclassified": Kind(WARNING),
    # Validation
    "closure": Kind(FAILURE),
    "own_sample_closure": Kind(FAILURE),
    "coverage": Kind(FAILURE),
    "own_covariance": Kind(FAILURE),
    "bottom_line": Kind(FAILURE),
}


def code_of_released(text: str) -> str:
    """Return the code of a text that format 1 or 2 has stored."""
    for code, kind in CODES.items():
        if any(phrase and phrase in text for phrase in kind.released_phrases.split("|")):
            return code
    return "unclassified"
