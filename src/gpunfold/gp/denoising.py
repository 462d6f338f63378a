"""Smoothing the reference, the simulated truth, to remove the simulation's fluctuations."""

import itertools

import numpy as np

from gpunfold.basics.arrays import Array, floats, ratio
from gpunfold.basics.remembering import remembering
from gpunfold.gp.laplace import Laplace
from gpunfold.histograms.binning import Binning
from gpunfold.model.measurement import Measurement
from gpunfold.system.starts import starting_shape
from gpunfold.system.system import FEED_IN_ERROR, System

# A histogram with fewer bins in range that fluctuate is left as it is: it shows no smooth trend.
_FEWEST_BINS = 3
# A spectrum may have an end point where its ln density falls this far below the line through the
# two bins before. It may then vanish as a power of the distance, with this typical exponent.
_END_POINT_DROP = 0.1
_END_POINT_POWER = 2.0
# The last bin may be further off, by this share of that exponent in ln density.
_LAST_BIN_SHARE = 0.15


def denoised_reference(system: System, end_points: bool = False) -> tuple[Array, Array | None]:
    """Return a smooth, positive reference on the fitted bins, and the covariance of its logarithm.

    The covariance is None if the simulation is exact, or if nothing could be smoothed. With
    `end_points`, the reference may vanish at the end of an axis.
    """
    shape, refinement = starting_shape(system), system.measurement.refinement
    if refinement is not None:  # a reference on sub-bins is already smooth
        fitted, covariance = system.selection.fitted, refinement.reference_log_covariance
        return shape, None if covariance is None else covariance[np.ix_(fitted, fitted)]
    if system.reference is None:
        return shape, None
    denoised = _denoised(system.bins, system.reference, system.reference_variances, end_points)
    return (shape, None) if denoised is None else denoised


def smoothed(
    bins: Binning, counts: Array, variances: Array | None, end_points: bool
) -> tuple[Array, Array | None]:
    """Return any histogram smoothed, and the covariance of its logarithm or else None.

    Empty bins stay as they are.
    """
    filled = counts > 0
    denoised = _denoised(
        bins[filled], counts[filled], None if variances is None else variances[filled], end_points
    )
    if denoised is None:
        return counts, None
    values, covariance = counts.copy(), np.zeros((len(counts), len(counts)))
    values[filled], covariance[np.ix_(filled, filled)] = denoised
    return values, covariance


@remembering
def _denoised(
    bins: Binning, counts: Array, variances: Array | None, end_points: bool
) -> tuple[Array, Array] | None:
    """Return the smoothed counts and the covariance of their logarithm, or None to keep them.

    The simulated truth is itself a Poisson measurement of a smooth spectrum, so the estimator that
    unfolds also smooths it, with no smearing. The evidence keeps all structure that is significant.
    """
    if variances is None:
        return None
    noisy = (counts > 0) & (variances > 0)
    if (noisy & ~bins.outside).sum() < _FEWEST_BINS:
        return None
    nearest = bins.nearest(noisy)
    event_weight = variances[nearest] / counts[nearest]
    effective_counts = np.maximum(counts, 0) / event_weight
    unit = event_weight.min()  # keeps the efficiencies, unit / event_weight, below one
    counting = System(Measurement.of_exact_response(np.diag(unit / event_weight), bins))
    flat = starting_shape(counting)
    posterior = Laplace.of(counting, flat).fit(effective_counts[None])
    if end_points and (powers := _end_point_terms(bins, posterior.values[0])).size:
        posterior = Laplace.of(counting, flat, powers.T @ powers).fit(effective_counts[None])
    if not posterior.converged[0]:
        # Fall back on the counts, with their holes filled and their own Poisson errors.
        return counts[bins.nearest(counts > 0)], np.diag(1 / np.maximum(effective_counts, 1))
    return unit * posterior.values[0], posterior.covariance[0]


def removed_noise(counts: Array, smooth: Array) -> Array:
    """Return the change of ln `smooth` that leads back to the `counts`, where those are filled."""
    return np.log(np.where((counts > 0) & (smooth > 0), ratio(counts, smooth), 1))


def reference_freedom(system: System, base: Array) -> Array:
    """Return changes [bin, change] of ln `base`, the smoothed reference, that a prior allows for.

    Each flow bin may be off. And the smoothing may have been wrong: one change leads back to the
    simulated counts, so that a fit can follow data that share their structure.
    """
    fitted, refinement = system.selection.fitted, system.measurement.refinement
    changes = list(FEED_IN_ERROR * system.flow_members[:, fitted])
    if refinement is not None:
        changes.append(refinement.removed_noise[fitted])
    elif system.reference is not None:
        changes.append(removed_noise(system.reference, base))
    return floats([change for change in changes if change.any()]).reshape(-1, len(base)).T


def _end_point_terms(bins: Binning, smooth: Array) -> Array:
    """Return changes [term, bin] of ln density that let it vanish at an end where it dives.

    No stationary process follows such a dive, and so the last bins would come out too high.
    """
    inside, terms = bins.inside, []
    log_density = np.zeros(len(bins))
    log_density[~bins.outside] = np.log(smooth[~bins.outside] / inside.volumes)
    for axis, towards in itertools.product(range(bins.n_axes), (-1, 1)):
        x = towards * (bins.low[:, axis] + bins.high[:, axis]) / 2
        ends = [line[::towards][-3:] for line in bins.lines(axis) if len(line) > _FEWEST_BINS]
        if not ends:
            continue
        first, second, last = np.transpose(ends)
        slopes = (log_density[second] - log_density[first]) / (x[second] - x[first])
        drops = log_density[second] + slopes * (x[last] - x[second]) - log_density[last]
        if np.median(drops) > _END_POINT_DROP:
            widths = bins.high[last, axis] - bins.low[last, axis]
            end = (inside.high if towards > 0 else -inside.low)[:, axis].max()
            # The true end may lie at the last edge, or somewhat beyond it.
            for beyond in (0, widths.min()):
                distances = np.where(bins.outside, 1, end + beyond - x)
                term = np.log(distances) - np.log(distances[~bins.outside]).mean()
                terms += list(term[bins.nearest(~bins.outside)] * _exponents(bins, axis))
            # The last bin's mean depends most on where that is.
            terms += list(
                _LAST_BIN_SHARE * np.isin(range(len(bins)), last) * _exponents(bins, axis)
            )
    return floats(terms)


def _exponents(bins: Binning, axis: int) -> Array:
    """Return plausible exponents [term, bin]: a constant, and slopes and bends on other axes."""
    places = 2 * np.delete(bins.unit_positions(), axis, axis=1).T.clip(0, 1) - 1
    shapes = np.vstack([np.ones(len(bins)), places / 2, (1.5 * places**2 - 0.5) / 4])
    return _END_POINT_POWER * shapes
