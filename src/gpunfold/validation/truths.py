"""Truths to test a method on.

Closure on the reference proves nothing for a method whose prior is that reference, so these all
differ from it. None depends on the method under test.
"""

import itertools
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, floats
from gpunfold.gp.denoising import denoised_reference
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.system.noise import add_noise, weigh, whiten
from gpunfold.system.starts import positive_signal, rough_estimate
from gpunfold.system.system import System, full_system
from gpunfold.validation.bumps import Bumps
from gpunfold.validation.names import BUMP, CLEAR_BUMP, REWEIGHTED

_TILT, _BINS_BEYOND = 0.4, 3
# Each one's place, significance and greatest height.
_BUMP, _CLEAR_BUMP, _CLEAR_ENOUGH = (0.45, 5.0, 0.5), (0.35, 20.0, 2.0), 12
# Of the reweighting: its degree by the number of axes, the χ² that a term must gain, and a weak
# prior that keeps unmeasured bins finite.
_HIGHEST_DEGREE = {1: 10, 2: 6, 3: 4}
_COST_OF_TERM, _RIDGE, _FIT_STEPS = 4.0, 0.1, 30


class Alternatives(NamedTuple):
    """The truths and the smoothed reference are on all truth bins, and scaled to the data.

    `hidden` is, for each reported bin, the relative height of a bump that could hide there.
    """

    truths: dict[str, Array]
    reference: Array | None
    hidden: Array


def alternative_truths(measurement: Measurement, observation: Observation) -> Alternatives:
    system = full_system(measurement, observation.covariance)
    data = observation.values[:, system.selection.used]
    places, shape = _places(system, system.bins.positions()), denoised_reference(system)[0]
    if system.has_nuisances:
        data = _less_nuisances(system, data, _scaled_to_data(system, data, shape), places)
        system = full_system(measurement.without_nuisances(), observation.covariance)
    start = _scaled_to_data(system, data, shape)
    reweighted = _reweighted(system, data, start, places)
    base = reweighted if system.reference is None else start
    tilted = _scaled_to_data(system, data, base * np.exp(_TILT * (places.mean(axis=1) - 0.5)))
    bumps = Bumps(system, base, places)
    truths = {"tilted": tilted, BUMP: bumps.added(*_BUMP)[0], REWEIGHTED: reweighted}
    clear, significance = bumps.added(*_CLEAR_BUMP)
    if significance >= _CLEAR_ENOUGH:
        truths[CLEAR_BUMP] = clear
    centres = _places(system, measurement.reported.positions())
    return Alternatives(
        {name: system.selection.expanded(truth) for name, truth in truths.items()},
        None if system.reference is None else system.selection.expanded(start),
        bumps.hidden_heights(centres, _polynomials(places, min(2, len(base) // 4))),
    )


def _places(system: System, centres: Array) -> Array:
    """Bin numbers from 0 to 1 along each axis. Users choose bins to suit the spectrum."""
    measurement = system.measurement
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
    shapes, residual = system.tangent(truth, None).shapes, data - system.fold(truth)
    return data - (shapes @ shapes.mT @ weigh(_scatter(system, truth), residual[..., None]))[..., 0]


def _scatter(system: System, truth: Array) -> Array:
    noise = system.data_noise(system.fold(truth))
    if not system.has_nuisances:
        return noise
    shapes = system.tangent(truth, None).shapes
    return add_noise(noise, shapes @ shapes.mT)


def _scaled_to_data(system: System, data: Array, shape: Array) -> Array:
    signal = system.signal_in(data).sum()
    signal = signal if signal > 0 else positive_signal(system, data).sum()
    return floats(shape * signal / (system.response @ shape).sum())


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
