"""Truths to test a method on.

Closure on the reference proves nothing for a method whose prior is that reference, so these all
differ from it. None depends on the method under test.
"""

import numpy as np

from gpunfold.arrays import TINY, Array, floats, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.methods.log_gp.reference import denoised_reference
from gpunfold.model.noise import chi_squared
from gpunfold.model.observation import Observation
from gpunfold.model.problem import Problem
from gpunfold.model.system import System

_TILT = 0.4
_BUMP_CENTRE, _BUMP_WIDTH = 0.45, 0.08
_BUMP_SIGNIFICANCE, _LARGEST_BUMP = 5.0, 0.5
_SMOOTHING_WIDTH, _REWEIGHTINGS = 0.06, 10


def full_system(problem: Problem, covariance: Array | None) -> System:
    """With every bin that has content, so that its truths do not depend on a method."""
    return System(problem, covariance, fits_flow=True, extrapolates=True)


def alternative_truths(
    problem: Problem, observation: Observation
) -> tuple[dict[str, Array], Array | None]:
    """The truths, and the smoothed reference, on all bins of the problem and scaled to the data."""
    system = full_system(problem, observation.covariance)
    data = observation.values[:, system.used]
    places = _places(system.bins)
    start = _scaled_to_data(system, data, denoised_reference(system)[0])
    reweighted = _reweighted(system, data, start, places)
    base = reweighted if system.reference is None else start
    tilted = _scaled_to_data(system, data, base * np.exp(_TILT * (places.mean(axis=1) - 0.5)))
    truths = {"tilted": tilted, "bump": _with_bump(system, base, places), "reweighted": reweighted}
    expanded = {name: system.expand(truth) for name, truth in truths.items()}
    return expanded, None if system.reference is None else system.expand(start)


def _places(bins: Binning) -> Array:
    """Bin numbers from 0 to 1 along each axis. Users choose bins to suit the spectrum."""
    centres = bins.positions()
    ranks = [
        np.interp(x, e, np.linspace(0, 1, len(e)))
        for x, e in zip(centres.T, bins.edges, strict=True)
    ]
    return np.column_stack(ranks)


def _scaled_to_data(system: System, data: Array, shape: Array) -> Array:
    signal = (data - system.background).sum()
    signal = signal if signal > 0 else system.signal(data).sum()
    return floats(shape * signal / (system.response @ shape).sum())


def _with_bump(system: System, base: Array, places: Array) -> Array:
    """A bump that the data would show at five standard deviations, but of at most 50 %."""
    width = np.maximum(_BUMP_WIDTH, 1 / floats(system.bins.shape))
    bump = base * np.exp(-0.5 * (((places - _BUMP_CENTRE) / width) ** 2).sum(axis=1))
    significance = np.sqrt(chi_squared(system.noise(base[None]), (system.response @ bump)[None])[0])
    return floats(base + bump * min(_BUMP_SIGNIFICANCE / max(significance, TINY), _LARGEST_BUMP))


def _reweighted(system: System, data: Array, truth: Array, places: Array) -> Array:
    """Repeatedly multiply by the smoothed ratio of the data to the folded spectrum."""
    distances = sum(np.subtract.outer(x, x) ** 2 for x in places.T)
    smoothing = np.exp(-0.5 * np.minimum(floats(distances) / _SMOOTHING_WIDTH**2, 200))
    smoothing /= smoothing.sum(axis=1, keepdims=True)
    for _ in range(_REWEIGHTINGS):
        update = ratio(system.rough_estimate(data, truth, steps=1)[0], truth)
        truth = truth * np.exp(smoothing @ np.log(np.maximum(update, 1e-3)))
    return truth
