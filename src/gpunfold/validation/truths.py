"""Truths to test a method on.

Closure on the reference proves nothing for a method whose prior is that reference, so these all
differ from it. None depends on the method under test.
"""

import itertools
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, floats
from gpunfold.gp.denoising import denoised_reference
from gpunfold.gp.wide.imitation import WideFit, is_imitable
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.system.noise import add_noise, weigh, whiten
from gpunfold.system.starts import positive_signal, rough_estimate
from gpunfold.system.system import System, full_system
from gpunfold.validation.bumps import Bump, Bumps
from gpunfold.validation.names import BUMP, CLEAR_BUMP, IMITATING, REWEIGHTED, TILTED

# The texts in `names.DEFINITIONS` quote the tilt and the bumps.
# The change of ln(tilted / reference) across the range, which is about ±20 %.
_TILT = 0.4
# A bump at the limit of detection, and one elsewhere that no method should miss.
_FAINT_BUMP = Bump(centre=0.45, significance=5.0, greatest_height=0.5)
_CLEAR_BUMP = Bump(centre=0.35, significance=20.0, greatest_height=2.0)
# The clear bump is skipped if the data are too few to show it with this significance.
_CLEAR_ENOUGH = 12
# The truths go on changing into the feed-in for this many widths of the outermost bin.
_BINS_BEYOND = 3
# The reweighted truth's feed-in is within this factor of what its neighbour in range implies.
_FEED_IN_FACTOR = 2.0
# A hidden bump is one that the data cannot tell from a polynomial of this degree.
_SMOOTH_DEGREE = 2
# Few bins get a lower degree, at most one for this many, or it could mimic any bump.
_BINS_PER_DEGREE = 4

# The reweighting's highest degree, by the number of axes. More axes have more terms to a degree.
_HIGHEST_DEGREE = {1: 10, 2: 6, 3: 4}
# The χ² that a term of the reweighting must gain, which is that of 2 σ.
_COST_OF_TERM = 4.0
# The inverse variance of a weak prior on each term, which keeps unmeasured bins finite.
_RIDGE = 0.1
# The fit of one degree ends when ln truth changes by less than this, or after the most steps.
_FIT_TOLERANCE = 1e-4
_MOST_FIT_STEPS = 30


class Alternatives(NamedTuple):
    """The built-in test truths and the smoothed reference, on all truth bins and scaled to data.

    `hidden` is, for each reported bin, the relative height of a bump that could hide there.
    """

    truths: dict[str, Array]
    reference: Array | None
    hidden: Array


def alternative_truths(measurement: Measurement, observation: Observation) -> Alternatives:
    """Return the built-in test truths.

    The tilt and the bumps change the reference, or without one the reweighted truth.
    """
    system = full_system(measurement, observation.covariance)
    data = observation.values[:, system.selection.used]
    places = _places(system, system.bins.positions())
    shape = denoised_reference(system, end_points=True)[0]
    with_nuisances = system
    if system.has_nuisances:
        data = _less_nuisances(system, data, _scaled_to_data(system, data, shape), places)
        system = full_system(measurement.without_nuisances(), observation.covariance)
    reference = _scaled_to_data(system, data, shape)
    reweighted = _reweighted(system, data, reference, places)
    base = reweighted if system.reference is None else reference
    tilted = _scaled_to_data(system, data, base * np.exp(_TILT * (places.mean(axis=1) - 0.5)))
    bumps = Bumps(system, base, places)
    with_faint_bump, _ = bumps.added(_FAINT_BUMP)
    truths = {TILTED: tilted, BUMP: with_faint_bump, REWEIGHTED: reweighted}
    with_clear_bump, significance = bumps.added(_CLEAR_BUMP)
    if significance >= _CLEAR_ENOUGH:
        truths[CLEAR_BUMP] = with_clear_bump
    if is_imitable(with_nuisances):
        truths[IMITATING] = _imitating(with_nuisances, base)
    centres = _places(system, measurement.reported.positions())
    smooth_changes = _polynomials(places, min(_SMOOTH_DEGREE, len(base) // _BINS_PER_DEGREE))
    return Alternatives(
        truths={name: system.selection.expanded(truth) for name, truth in truths.items()},
        reference=None if system.reference is None else system.selection.expanded(reference),
        hidden=bumps.hidden_heights(centres, smooth_changes),
    )


def _places(system: System, centres: Array) -> Array:
    """Return `centres[bin, axis]` as bin numbers, scaled to run from 0 to 1 across the range.

    Bin numbers are the natural variable, since users choose bins to suit the spectrum.
    """
    measurement = system.measurement
    if measurement.refinement is None:
        axes = [(edges, np.linspace(0, 1, len(edges))) for edges in system.bins.edges]
    else:
        axes = [_numbered_into_feed_in(edges) for edges in measurement.reported.edges]
    return np.column_stack(
        [np.interp(x, edges, places) for x, (edges, places) in zip(centres.T, axes, strict=True)]
    )


def _numbered_into_feed_in(edges: Array) -> tuple[Array, Array]:
    """Return the edges with one more beyond each end, and the places of all of them.

    The numbering goes on into the feed-in, in steps of the outermost bins.
    """
    n_bins = len(edges) - 1
    below, above = _BINS_BEYOND * np.diff(edges)[[0, -1]]
    numbers = floats([-_BINS_BEYOND, *range(len(edges)), n_bins + _BINS_BEYOND])
    return floats([edges[0] - below, *edges, edges[-1] + above]), numbers / n_bins


def _imitating(system: System, base: Array) -> Array:
    """Return the truth that the nominal detector shows as a detector off by 1 σ shows `base`."""
    truth = base[None]
    comparison = system.compare(system.fold(truth), truth)
    assert comparison.tangent is not None
    shapes = comparison.tangent.shapes[..., ~system.nuisances.free]
    wide = WideFit(system, comparison, truth)
    changes = wide.imitations(shapes)[0]
    in_data = whiten(comparison.noise_at_fixed_nuisances, system.response * base @ changes)[0]
    pulls = np.linalg.svd(in_data, full_matrices=False)[2][0]
    pulls *= np.sign(pulls[np.abs(pulls).argmax()])  # LAPACK's sign is arbitrary
    # Linear for a rise, so that it adds what a background does; positive for any drop.
    change = changes @ pulls
    return floats(base * np.where(change > 0, 1 + change, np.exp(np.minimum(change, 0))))


def _less_nuisances(system: System, data: Array, base: Array, places: Array) -> Array:
    """Return the data less what the nuisance parameters explain, which is no feature of a truth."""
    truth = _reweighted(system, data, base, places)[None]
    effects = system.tangent(truth, None).shapes
    residual = data - system.fold(truth)
    weighted_residual = weigh(_noise_with_nuisances(system, truth), residual[..., None])
    return data - (effects @ effects.mT @ weighted_residual)[..., 0]


def _noise_with_nuisances(system: System, truth: Array) -> Array:
    """Return the noise of the data, plus the covariance that the nuisance parameters give them."""
    noise = system.data_noise(system.fold(truth))
    if not system.has_nuisances:
        return noise
    effects = system.tangent(truth, None).shapes
    return add_noise(noise, effects @ effects.mT)


def _scaled_to_data(system: System, data: Array, shape: Array) -> Array:
    signal = system.signal_in(data).sum()
    signal = signal if signal > 0 else positive_signal(system, data).sum()
    return floats(shape * signal / (system.response @ shape).sum())


def _reweighted(system: System, data: Array, base: Array, places: Array) -> Array:
    """Return the base times exp(polynomial), fitted to the data.

    The degree is the one whose terms are significant, so that the truth does not follow the data's
    fluctuations.
    """
    start = rough_estimate(system, data, base)[0]
    best, best_score = base, np.inf
    highest_degree = min(_HIGHEST_DEGREE[system.bins.n_axes], len(base) - 1)
    # A ratio that diverges towards zero would need a high degree in x, which wiggles elsewhere.
    coordinates = [places]
    if (from_zero := system.measurement.reported.low.min(axis=0) == 0).any():
        from_zero &= system.bins.low.min(axis=0) == 0
        coordinates.append(np.where(from_zero, system.bins.unit_positions(list(from_zero)), places))
    for degree, coordinate in itertools.product(range(highest_degree + 1), coordinates):
        basis = _polynomials(coordinate, degree)
        fitted, chi2 = _fitted_with(basis, system, data, base, start)
        score = chi2 + _COST_OF_TERM * basis.shape[1]
        if score < best_score:
            best, best_score = fitted, score
    return _plausible_in_feed_in(system, best, base)


def _plausible_in_feed_in(system: System, truth: Array, base: Array) -> Array:
    """Keep truth / base in each flow bin near that of its neighbour in range.

    A polynomial runs away where few events reach the data.
    """
    factors = truth / base
    nearest = factors[system.bins.nearest(~system.bins.outside)]
    bounded = np.clip(factors, nearest / _FEED_IN_FACTOR, nearest * _FEED_IN_FACTOR)
    return np.where(system.free_flow | (bounded == factors), truth, base * bounded)


def _fitted_with(
    basis: Array, system: System, data: Array, base: Array, start: Array
) -> tuple[Array, float]:
    """Return base · exp(basis @ terms) with the terms that fit the data best, and its χ².

    The Gauss–Newton steps begin near the truth `start`, and change ln truth by at most 1 each.
    """
    terms = np.linalg.lstsq(basis, np.log(start / base))[0]
    for _ in range(_MOST_FIT_STEPS):
        fitted = base * np.exp(np.clip(basis @ terms, -50, 50))
        columns = np.column_stack([data[0] - system.fold(fitted), system.response * fitted @ basis])
        white = whiten(_noise_with_nuisances(system, fitted[None]), columns)[0]
        residual, slopes = white[:, 0], white[:, 1:]
        curvature = add_to_diagonal(slopes.T @ slopes, _RIDGE)
        step = np.linalg.lstsq(curvature, slopes.T @ residual - _RIDGE * terms)[0]
        change = np.abs(basis @ step).max()
        if change < _FIT_TOLERANCE:
            break
        terms += step / max(change, 1)
    return fitted, float(residual @ residual)


def _polynomials(places: Array, degree: int) -> Array:
    """Return the products of Legendre polynomials up to a total degree, as [bin, term]."""
    low = np.minimum(places.min(axis=0), 0)
    high = np.maximum(places.max(axis=0), 1)
    scaled = 2 * (places - low) / (high - low) - 1
    by_axis = [np.polynomial.legendre.legvander(x, degree) for x in scaled.T]
    terms = []
    for orders in itertools.product(range(degree + 1), repeat=len(by_axis)):
        if sum(orders) <= degree:
            factors = [values[:, order] for values, order in zip(by_axis, orders, strict=True)]
            terms.append(np.prod(factors, axis=0))
    return np.column_stack(terms)
