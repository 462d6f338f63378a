"""Checking one channel's data, and choosing the likelihood that they call for."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpunfold.basics.arrays import (
    Array,
    are_counts,
    correlation,
    diagonal_of,
    finite_array,
    outer,
    symmetrised,
)
from gpunfold.basics.checks import check_choice
from gpunfold.errors import InputError
from gpunfold.histograms.objects import (
    as_covariance,
    has_lost_variances,
    is_uhi,
    lost_variances_note,
)
from gpunfold.model.assembly.recipe import on_bins
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.model.scaled_counts import ScaledCounts, scaled_counts

LIKELIHOODS = ("auto", "poisson", "scaled_poisson", "gaussian")
_TABLE_DIGITS = 2e-3
_EMPTY = "The data are empty and have no error"
ERROR_BARS_NOTE = (
    "The data are whole numbers with Poisson error bars, and are taken as counts. Give "
    "`likelihood: gaussian` to use those errors as they are."
)
SCALED_NOTE = (
    "The data have few events, and variances that fluctuate with them, which pulls a fit down. "
    "log_gp lets the variances follow the expectation; so do linear_gp and maximum_likelihood, "
    "unless they were given as a covariance. Give `likelihood: scaled_poisson` to confirm that, or "
    "`gaussian` to use them as they are."
)


def observe(
    measurement: Measurement,
    data: Any,
    covariance: Any = None,
    likelihood: str = "auto",
    may_be_empty: bool = False,
) -> Observation:
    """One data histogram, checked against the channel's bins."""
    check_choice("likelihood", likelihood, LIKELIHOODS)
    histogram = on_bins(data, measurement.reco_edges, measurement.n_reco, "data")
    values, variances = histogram.values, histogram.variances
    if not (values.any() or may_be_empty):
        raise InputError("The data are zero in every bin.")
    if covariance is not None:
        if likelihood == "poisson":
            raise InputError("`likelihood: poisson` takes no covariance. Remove one of the two.")
        observation = observe_many(measurement, values[None], covariance)
        assert observation.covariance is not None
        notes = _compare_errors(measurement, variances, observation.covariance)
        observation = replace(observation, notes=observation.notes + notes)
        return _with_scaling(observation, likelihood, given=likelihood == "auto")
    if likelihood == "poisson" or (likelihood == "auto" and variances is None):
        observation = observe_many(measurement, values[None])
        if likelihood == "auto" and has_lost_variances(data):
            return replace(
                observation, notes=(lost_variances_note("the data", "They are taken as counts."),)
            )
        return observation
    if variances is None:
        raise InputError(f"`likelihood: {likelihood}` needs the data's errors, but they have none.")
    if likelihood == "auto" and are_counts(values):
        if np.allclose(variances, values, rtol=_TABLE_DIGITS, atol=0):
            return Observation(values[None], None)
        if _are_poisson_error_bars(values, np.sqrt(np.abs(variances))):
            return Observation(values[None], None, (ERROR_BARS_NOTE,))
    return _with_scaling(
        observe_many(measurement, values[None], variances), likelihood, given=False
    )


def _with_scaling(observation: Observation, likelihood: str, given: bool) -> Observation:
    (values,), floored, forced = observation.values, observation.covariance, likelihood != "auto"
    assert floored is not None
    if floored.ndim == 2 and likelihood == "scaled_poisson":
        raise InputError("`likelihood: scaled_poisson` needs errors, not a full covariance.")
    if floored.ndim == 2 or likelihood == "gaussian":
        return observation
    empty = any(note.startswith(_EMPTY) for note in observation.notes) & (values == 0)
    if (found := scaled_counts(values, np.where(empty, 0, floored), forced)) is None:
        return observation
    scaling = ScaledCounts(*found, values, floored, given)
    if not (forced or scaling.matters):
        return observation
    return replace(
        observation, scaling=scaling, notes=observation.notes + (SCALED_NOTE,) * (not forced)
    )


def observe_many(measurement: Measurement, toys: Any, covariance: Any = None) -> Observation:
    """Many data histograms that share one covariance."""
    if isinstance(toys, list | tuple) and toys and all(map(is_uhi, toys)):
        toys = [
            on_bins(toy, measurement.reco_edges, measurement.n_reco, "toys").values for toy in toys
        ]
    values = finite_array(toys, "toys")
    if values.ndim < 2 or values[0].size != measurement.n_reco:
        raise InputError(
            f"toys must have the shape (toys, {measurement.n_reco}), not {values.shape}."
        )
    values = values.reshape(len(values), -1)
    if covariance is not None:
        return Observation(values, *_checked_covariance(measurement, values, covariance))
    if (values < 0).any():
        bins = measurement.name_reco_bins(np.asarray((values < 0).any(axis=0)))
        raise InputError(
            f"The data are negative in {bins}, so they are not counts. Give their errors or "
            "covariance, or give the raw counts and the background separately."
        )
    if are_counts(values):
        return Observation(values, None)
    assumption = (
        "The data are not whole numbers and have no errors. They are assumed to be Poisson "
        "counts, with variance equal to the expected content. If they are weighted, give errors."
    )
    return Observation(values, None, (assumption,))


def _are_poisson_error_bars(counts: Array, errors: Array) -> bool:
    """Between the two sides of each count's central 68 % interval, as all conventions are."""
    from scipy.special import gammaincinv

    tail = (1 - math.erf(0.5**0.5)) / 2
    below = counts - np.where(counts > 0, gammaincinv(np.maximum(counts, 1), tail), 0)
    above = gammaincinv(counts + 1, 1 - tail) - counts
    return bool(((0.97 * below <= errors) & (errors <= 1.03 * above)).all())


def _checked_covariance(
    measurement: Measurement, values: Array, covariance: Any
) -> tuple[Array, tuple[str, ...]]:
    given, size = (
        as_covariance(covariance, measurement.reco_edges, "covariance", []),
        values.shape[1],
    )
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
    notes: tuple[str, ...] = ()
    if exact.any():
        # An empty bin is no exact measurement of zero. It could have held one more event, whose
        # weight is about variance / content in the nearest filled bin.
        nearest = measurement.reco_bins.nearest(~exact)[exact]
        spread = np.sqrt(variances[nearest])
        content = np.abs(values[0, nearest]) if len(values) == 1 else spread
        variances[exact] = (spread**2 / np.maximum(content, spread)) ** 2
        notes = (
            f"{_EMPTY} in {measurement.name_reco_bins(exact)}. Where one is needed, the weight "
            "of one event in the nearest filled bin is assumed.",
        )
    if given.ndim == 1 or np.count_nonzero(given) == np.count_nonzero(np.diag(given)):
        return variances, notes
    np.fill_diagonal(given, variances)
    check_symmetric(given)
    _check_definite(given)
    return symmetrised(given), notes


def check_symmetric(covariance: Array) -> None:
    sigma = np.sqrt(np.abs(np.diag(covariance)))
    cells = np.argwhere(np.triu(np.abs(covariance - covariance.T) > 1e-4 * outer(sigma, sigma)))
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
    if smallest < -1e-6:
        raise InputError(
            "The covariance is not positive definite: its correlation matrix has the eigenvalue "
            f"{smallest:.3g}. Check its signs, and that it was stored with enough digits."
        )
    if smallest < 1e-11:
        raise InputError(
            "The covariance is singular: some combination of bins has no uncertainty, as after "
            "normalising. Give the covariance of the data before normalisation."
        )


def _compare_errors(
    measurement: Measurement, variances: Array | None, covariance: Array
) -> tuple[str, ...]:
    if variances is None:
        return ()
    differ = (variances > 0) & ~np.isclose(diagonal_of(covariance), variances, rtol=0.1, atol=0)
    if not differ.any():
        return ()
    return (
        "The data's errors disagree with the diagonal of the covariance in "
        f"{measurement.name_reco_bins(differ)}. Only the covariance is used.",
    )
