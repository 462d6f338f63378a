"""Checking one channel's data, and choosing the likelihood that they call for."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpunfold.basics.arrays import (
    Array,
    Mask,
    are_counts,
    correlation,
    diagonal_of,
    finite_array,
    outer,
    symmetrised,
)
from gpunfold.basics.checks import check_choice
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import InputError
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.objects import (
    as_covariance,
    has_lost_variances,
    is_uhi,
    lost_variances_note,
)
from gpunfold.model.assembly.plausibility import excess_notes
from gpunfold.model.assembly.recipe import on_bins
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.model.scaled_counts import ScaledCounts, scaled_counts

LIKELIHOODS = ("auto", "poisson", "scaled_poisson", "gaussian")
# Variances within this share of the contents are those of counts, with errors √n rounded in print.
_TABLE_ROUNDING = 2e-3
# Poisson error bars may lie this far beyond the two sides of the exact interval, as if rounded.
_SHORTEST_BAR, _LONGEST_BAR = 0.97, 1.03
# Mirrored cells of a covariance may differ by rounding: by this much, as correlations.
_ASYMMETRY = 1e-4
# A correlation matrix with an eigenvalue below the first is wrong beyond rounding. With one below
# the second, it cannot be inverted.
_NEGATIVE_EIGENVALUE = -1e-6
_SINGULAR_EIGENVALUE = 1e-11
# The data's own variances and a covariance's diagonal disagree if they differ by this share.
_VARIANCE_MISMATCH = 0.1
ERROR_BARS_NOTE = finding(
    "poisson_error_bars",
    "The data are whole numbers with Poisson error bars, and are taken as counts. Give "
    "`likelihood: gaussian` to use those errors as they are.",
)
SCALED_NOTE = finding(
    "scaled_counts",
    "The data have few events, and variances that fluctuate with them, which pulls a fit down. "
    "log_gp lets the variances follow the expectation; so do linear_gp and maximum_likelihood, "
    "unless they were given as a covariance. Give `likelihood: scaled_poisson` to confirm that, or "
    "`gaussian` to use them as they are.",
)


class _CheckedCovariance(NamedTuple):
    """The data's variances [reco] or covariance [reco, reco], ready for a fit."""

    covariance: Array
    # The bins that were empty and had no error. Their variance is an assumed one.
    assumed: Mask
    notes: tuple[Finding, ...]


def observe(
    measurement: Measurement,
    data: Any,
    covariance: Any = None,
    likelihood: str = "auto",
    may_be_empty: bool = False,
) -> Observation:
    """Return one data histogram on the measurement's reco bins, with the likelihood that suits it.

    A `covariance` replaces the errors that the histogram stores.
    """
    observation = _observed(measurement, data, covariance, likelihood, may_be_empty)
    notes = excess_notes(measurement.backgrounds, observation.values[0])
    return replace(observation, notes=(*observation.notes, *notes))


def _observed(
    measurement: Measurement, data: Any, covariance: Any, likelihood: str, may_be_empty: bool
) -> Observation:
    check_choice("likelihood", likelihood, LIKELIHOODS)
    histogram = on_bins(data, measurement.reco_edges, measurement.n_reco, "data")
    values, variances = histogram.values, histogram.variances
    if not (values.any() or may_be_empty):
        raise InputError("The data are zero in every bin.")
    if covariance is not None:
        return _with_given_covariance(measurement, histogram, covariance, likelihood)
    if likelihood == "poisson" or (likelihood == "auto" and variances is None):
        observation = observe_many(measurement, values[None])
        if likelihood == "auto" and has_lost_variances(data):
            note = lost_variances_note("the data", "They are taken as counts.")
            return replace(observation, notes=(note,))
        return observation
    if variances is None:
        raise InputError(f"`likelihood: {likelihood}` needs the data's errors, but they have none.")
    if likelihood == "auto" and are_counts(values):
        if np.allclose(variances, values, rtol=_TABLE_ROUNDING, atol=0):
            return Observation(values[None], None)
        if _are_poisson_error_bars(values, np.sqrt(np.abs(variances))):
            return Observation(values[None], None, (ERROR_BARS_NOTE,))
    stacked = _checked_toys(measurement, values[None])
    checked = _checked_covariance(measurement, stacked, variances)
    return _gaussian_or_scaled(stacked, checked, likelihood, given=False)


def _with_given_covariance(
    measurement: Measurement, histogram: Histogram, covariance: Any, likelihood: str
) -> Observation:
    if likelihood == "poisson":
        raise InputError("`likelihood: poisson` takes no covariance. Remove one of the two.")
    stacked = _checked_toys(measurement, histogram.values[None])
    checked = _checked_covariance(measurement, stacked, covariance)
    mismatch = _compare_errors(measurement, histogram.variances, checked.covariance)
    checked = checked._replace(notes=checked.notes + mismatch)
    return _gaussian_or_scaled(stacked, checked, likelihood, given=likelihood == "auto")


def _gaussian_or_scaled(
    stacked: Array, checked: _CheckedCovariance, likelihood: str, given: bool
) -> Observation:
    """Return data [1, reco] with errors: as scaled counts if those are asked for or needed.

    `given` is as in `ScaledCounts`.
    """
    covariance = checked.covariance
    gaussian = Observation(stacked, covariance, checked.notes)
    if covariance.ndim == 2 and likelihood == "scaled_poisson":
        raise InputError("`likelihood: scaled_poisson` needs errors, not a full covariance.")
    if covariance.ndim == 2 or likelihood == "gaussian":
        return gaussian
    (values,) = stacked
    forced = likelihood == "scaled_poisson"
    # Once any variance is an assumed one, no empty bin's variance counts towards the weights.
    ignored = checked.assumed.any() & (values == 0)
    law = scaled_counts(values, np.where(ignored, 0, covariance), forced)
    if law is None:
        return gaussian
    scaling = ScaledCounts(*law, values, covariance, given)
    if forced:
        return replace(gaussian, scaling=scaling)
    if scaling.matters:
        return replace(gaussian, scaling=scaling, notes=(*checked.notes, SCALED_NOTE))
    return gaussian


def observe_many(measurement: Measurement, toys: Any, covariance: Any = None) -> Observation:
    """Return many data histograms that share one covariance. Without one, they are counts."""
    values = _checked_toys(measurement, toys)
    if covariance is not None:
        checked = _checked_covariance(measurement, values, covariance)
        return Observation(values, checked.covariance, checked.notes)
    if (values < 0).any():
        bins = measurement.name_reco_bins(np.asarray((values < 0).any(axis=0)))
        raise InputError(
            f"The data are negative in {bins}, so they are not counts. Give their errors or "
            "covariance, or give the raw counts and the background separately."
        )
    if are_counts(values):
        return Observation(values, None)
    assumption = finding(
        "assumed_counts",
        "The data are not whole numbers and have no errors. They are assumed to be Poisson "
        "counts, with variance equal to the expected content. If they are weighted, give errors.",
    )
    return Observation(values, None, (assumption,))


def _checked_toys(measurement: Measurement, toys: Any) -> Array:
    """Return an array, or a list of histogram objects, as finite values [toy, reco]."""
    if isinstance(toys, list | tuple) and toys and all(map(is_uhi, toys)):
        toys = [
            on_bins(toy, measurement.reco_edges, measurement.n_reco, "toys").values for toy in toys
        ]
    values = finite_array(toys, "toys")
    if values.ndim < 2 or values[0].size != measurement.n_reco:
        raise InputError(
            f"toys must have the shape (toys, {measurement.n_reco}), not {values.shape}."
        )
    return values.reshape(len(values), -1)


def _are_poisson_error_bars(counts: Array, errors: Array) -> bool:
    """Return whether the errors are Poisson error bars of the counts.

    In every convention, those lie between the two sides of the central 68 % interval.
    """
    from scipy.special import gammaincinv

    tail = (1 - math.erf(0.5**0.5)) / 2
    below = counts - np.where(counts > 0, gammaincinv(np.maximum(counts, 1), tail), 0)
    above = gammaincinv(counts + 1, 1 - tail) - counts
    return bool(((_SHORTEST_BAR * below <= errors) & (errors <= _LONGEST_BAR * above)).all())


def _checked_covariance(
    measurement: Measurement, values: Array, covariance: Any
) -> _CheckedCovariance:
    """Check the covariance of `values[toy, reco]`, and give each empty bin an error.

    A diagonal matrix becomes variances.
    """
    given = as_covariance(covariance, measurement.reco_edges, "covariance", [])
    size = values.shape[1]
    if given.shape not in ((size,), (size, size)):
        raise InputError(f"The covariance has shape {given.shape}, but the data have {size} bins.")
    variances = diagonal_of(given).copy()
    if (variances < 0).any():
        raise InputError(
            f"The data's variance is negative in {measurement.name_reco_bins(variances < 0)}."
        )
    exact = variances == 0
    if exact.all() or (len(values) == 1 and (exact & (values[0] != 0)).any()):
        bins = measurement.name_reco_bins(exact & (values[0] != 0))
        raise InputError(
            f"The data have content but no error in {bins}. "
            "Give every filled bin its error, or give no errors for plain counts."
        )
    notes: tuple[Finding, ...] = ()
    if exact.any():
        # An empty bin is no exact measurement of zero. It could have held one more event, whose
        # weight is about variance / content in the nearest filled bin.
        nearest = measurement.reco_bins.nearest(~exact)[exact]
        spread = np.sqrt(variances[nearest])
        content = np.abs(values[0, nearest]) if len(values) == 1 else spread
        variances[exact] = (spread**2 / np.maximum(content, spread)) ** 2
        notes = (
            finding(
                "empty_data_bins",
                f"The data are empty and have no error in {measurement.name_reco_bins(exact)}. "
                "Where one is needed, the weight of one event in the nearest filled bin is "
                "assumed.",
                reco_bins=np.flatnonzero(exact),
            ),
        )
    if given.ndim == 1 or np.count_nonzero(given) == np.count_nonzero(np.diag(given)):
        return _CheckedCovariance(variances, exact, notes)
    np.fill_diagonal(given, variances)
    check_symmetric(given)
    _check_definite(given)
    return _CheckedCovariance(symmetrised(given), exact, notes)


def check_symmetric(covariance: Array) -> None:
    sigma = np.sqrt(np.abs(np.diag(covariance)))
    asymmetric = np.abs(covariance - covariance.T) > _ASYMMETRY * outer(sigma, sigma)
    cells = np.argwhere(np.triu(asymmetric))
    if len(cells):
        examples = "; ".join(
            f"[{i}, {j}] is {covariance[i, j]:.6g} but [{j}, {i}] is {covariance[j, i]:.6g}"
            for i, j in cells[:3]
        )
        raise InputError(
            f"The covariance is not symmetric in {len(cells)} pair(s) of cells, counted from 0: "
            f"{examples}. Correct it, or choose a triangle (in a config, `triangle: upper` or "
            "`triangle: lower` beside its source)."
        )


def _check_definite(covariance: Array) -> None:
    smallest = np.linalg.eigvalsh(correlation(covariance))[0]
    if smallest < _NEGATIVE_EIGENVALUE:
        raise InputError(
            "The covariance is not positive definite: its correlation matrix has the eigenvalue "
            f"{smallest:.3g}. Check its signs, and that it was stored with enough digits."
        )
    if smallest < _SINGULAR_EIGENVALUE:
        raise InputError(
            "The covariance is singular: some combination of bins has no uncertainty, as after "
            "normalising. Give the covariance of the data before normalisation."
        )


def _compare_errors(
    measurement: Measurement, variances: Array | None, covariance: Array
) -> tuple[Finding, ...]:
    """Return a warning if the data's own `variances` are not the diagonal of the covariance."""
    if variances is None:
        return ()
    agree = np.isclose(diagonal_of(covariance), variances, rtol=_VARIANCE_MISMATCH, atol=0)
    differ = (variances > 0) & ~agree
    if not differ.any():
        return ()
    return (
        finding(
            "covariance_mismatch",
            "The data's errors disagree with the diagonal of the covariance in "
            f"{measurement.name_reco_bins(differ)}. Only the covariance is used.",
            reco_bins=np.flatnonzero(differ),
        ),
    )
