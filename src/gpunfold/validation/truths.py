"""Truths to test a method on.

Closure on the reference proves nothing for a method whose prior is that reference, so these all
differ from it. None depends on the method under test.
"""

import itertools

import numpy as np

from gpunfold.arrays import TINY, Array, add_to_diagonal, floats
from gpunfold.methods.log_gp.reference import denoised_reference
from gpunfold.methods.starts import positive_signal, rough_estimate
from gpunfold.model.measurement import Measurement
from gpunfold.model.noise import add_noise, chi_squared, weigh, whiten
from gpunfold.model.observation import Observation
from gpunfold.model.system import System

_TILT, _BINS_BEYOND = 0.4, 3
_BUMP_CENTRE, _BUMP_WIDTH = 0.45, 0.08
_BUMP_SIGNIFICANCE, _LARGEST_BUMP = 5.0, 0.5
# Of the reweighting: its degree by the number of axes, the χ² that a term must gain, and a weak
# prior that keeps unmeasured bins finite.
_HIGHEST_DEGREE = {1: 10, 2: 6, 3: 4}
_COST_OF_TERM, _RIDGE, _FIT_STEPS = 4.0, 0.1, 30


def full_system(measurement: Measurement, covariance: Array | None) -> System:
    """With every bin that has content, so that its truths do not depend on a method."""
    return System(measurement, covariance, fits_flow=True, extrapolates=True)


def alternative_truths(
    measurement: Measurement, observation: Observation
) -> tuple[dict[str, Array], Array | None]:
    """The truths, and the smoothed reference, on all truth bins and scaled to the data."""
    system = full_system(measurement, observation.covariance)
    data = observation.values[:, system.selection.used]
    places, shape = _places(system), denoised_reference(system)[0]
    if system.nuisances:
        data = _less_nuisances(system, data, _scaled_to_data(system, data, shape), places)
        system = full_system(measurement.without_nuisances(), observation.covariance)
    start = _scaled_to_data(system, data, shape)
    reweighted = _reweighted(system, data, start, places)
    base = reweighted if system.reference is None else start
    tilted = _scaled_to_data(system, data, base * np.exp(_TILT * (places.mean(axis=1) - 0.5)))
    truths = {"tilted": tilted, "bump": _with_bump(system, base, places), "reweighted": reweighted}
    expanded = {name: system.selection.expanded(truth) for name, truth in truths.items()}
    return expanded, None if system.reference is None else system.selection.expanded(start)


def _places(system: System) -> Array:
    """Bin numbers from 0 to 1 along each axis. Users choose bins to suit the spectrum."""
    measurement, centres = system.measurement, system.bins.positions()
    if measurement.refinement is None:
        axes = [(edges, np.linspace(0, 1, len(edges))) for edges in system.bins.edges]
    else:
        axes = [_continued(edges) for edges in measurement.reported.edges]
    return np.column_stack([np.interp(x, *axis) for x, axis in zip(centres.T, axes, strict=True)])


def _continued(edges: Array) -> tuple[Array, Array]:
    """The numbering goes on into the feed-in, in steps of the outermost bins."""
    steps = _BINS_BEYOND * np.diff(edges)[[0, -1]]
    numbers = floats([-_BINS_BEYOND, *range(len(edges)), len(edges) - 1 + _BINS_BEYOND])
    return floats([edges[0] - steps[0], *edges, edges[-1] + steps[1]]), numbers / (len(edges) - 1)


def _less_nuisances(system: System, data: Array, base: Array, places: Array) -> Array:
    """What the nuisance parameters explain is no feature of the truth."""
    truth = _reweighted(system, data, base, places)[None]
    shapes, residual = system.nuisance_effects(truth)[0], data - system.fold(truth)
    return data - (shapes @ shapes.mT @ weigh(_scatter(system, truth), residual[..., None]))[..., 0]


def _scatter(system: System, truth: Array) -> Array:
    noise = system.data_noise(system.fold(truth))
    if not system.nuisances:
        return noise
    shapes = system.nuisance_effects(truth)[0]
    return add_noise(noise, shapes @ shapes.mT)


def _scaled_to_data(system: System, data: Array, shape: Array) -> Array:
    signal = (data - system.background).sum()
    signal = signal if signal > 0 else positive_signal(system, data).sum()
    return floats(shape * signal / (system.response @ shape).sum())


def _with_bump(system: System, base: Array, places: Array) -> Array:
    """A bump that the data would show at five standard deviations, but of at most 50 %."""
    width = np.maximum(
        _BUMP_WIDTH,
        1
        / floats(
            (system.measurement.reported if system.measurement.refinement else system.bins).shape
        ),
    )
    bump = base * np.exp(-0.5 * (((places - _BUMP_CENTRE) / width) ** 2).sum(axis=1))
    significance = np.sqrt(chi_squared(system.noise(base[None]), (system.response @ bump)[None])[0])
    return floats(base + bump * min(_BUMP_SIGNIFICANCE / max(significance, TINY), _LARGEST_BUMP))


def _reweighted(system: System, data: Array, base: Array, places: Array) -> Array:
    """The base times exp(polynomial), fitted to the data.

    The degree is the one whose terms are significant: the data's fluctuations are no truth.
    """
    truth, best, best_score = rough_estimate(system, data, base)[0], base, np.inf
    for degree in range(min(_HIGHEST_DEGREE[system.bins.n_axes], len(base) - 1) + 1):
        basis = _polynomials(places, degree)
        terms = np.linalg.lstsq(basis, np.log(truth / base))[0]
        for _ in range(_FIT_STEPS):
            fitted = base * np.exp(np.clip(basis @ terms, -50, 50))
            columns = np.column_stack(
                [data[0] - system.fold(fitted), system.response * fitted @ basis]
            )
            white = whiten(_scatter(system, fitted[None]), columns)[0]
            residual, slopes = white[:, 0], white[:, 1:]
            curvature = add_to_diagonal(slopes.T @ slopes, _RIDGE)
            step = np.linalg.lstsq(curvature, slopes.T @ residual - _RIDGE * terms)[0]
            change = np.abs(basis @ step).max()
            if change < 1e-4:
                break
            terms += step / max(change, 1)
        score = residual @ residual + _COST_OF_TERM * len(terms)
        if score < best_score:
            best, best_score = fitted, score
    return best


def _polynomials(places: Array, degree: int) -> Array:
    """Products of Legendre polynomials up to a total degree, as [bin, term]."""
    low, high = np.minimum(places.min(axis=0), 0), np.maximum(places.max(axis=0), 1)
    scaled = 2 * (places - low) / (high - low) - 1
    axes = [np.polynomial.legendre.legvander(x, degree) for x in scaled.T]
    orders = itertools.product(range(degree + 1), repeat=len(axes))
    return np.column_stack(
        [
            np.prod([axis[:, k] for axis, k in zip(axes, order, strict=True)], axis=0)
            for order in orders
            if sum(order) <= degree
        ]
    )
