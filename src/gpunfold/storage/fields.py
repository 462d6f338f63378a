"""The fields under which records are stored. They are part of the format, in this order."""

from typing import Any

# By the name of the record's class, so that storing one record does not load the code of all.
_STORED_FIELDS = {
    "Agreement": "goodness_of_fit features alarms expected variances marginalised",
    "BackgroundTemplate": "values variances uncertainty free marginalise controlled interpolation",
    "Changes": "at_data sides responses",
    "ChiSquared": "chi2 ndf p_value outside_support",
    "EnsembleModes": "weights response backgrounds relative",
    "Feature": "kind low high significance log10_odds",
    "Finding": "code severity text bins reco_bins accepted",
    "FineCounts": "bins parents matched generated matched_variances generated_variances",
    "FittedModel": "backgrounds errors rate_impacts feed_in",
    "Forward": (
        "used data fixed_noise weights extra background background_variances background_shifts "
        "response simulation_noise response_errors bins parents shape shape_log_covariance "
        "feed_in_error anchor free"
    ),
    "Pull": "pull constraint data_constraint constrained_by",
    "Rate": "value error",
    "Refit": "values warnings changes",
    "Samples": "truths reference signals own_detector closure notes hidden rates",
    "ScaledCounts": "weights extra observed variances given",
    "Scan": "criterion axes chosen curves",
    "Scatter": "remarks estimates loadings warnings about_mean bootstrap changes",
    "Side": "measurement data_shift covariance changes_covariance remarks",
    "SimulationNoise": "matched missed fakes matrix columns",
    "Tally": "truth toys failed sums",
}


def stored_fields(record: object) -> dict[str, Any]:
    """Return a record as an artefact holds it. A renamed field fails here, not in users' files."""
    return {key: getattr(record, key) for key in _STORED_FIELDS[type(record).__name__].split()}
