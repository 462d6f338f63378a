"""A seeded family of unfolding problems, wide enough that nothing can be tuned to one case."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from common import Case, UncertainCase, histogram
from scipy.special import ndtr, stdtr
from spectra import FURTHER_KINDS, KINDS, density

import gpunfold
from gpunfold.basics.arrays import Array

ALL_KINDS = (*KINDS, *FURTHER_KINDS, "two axes")
DETECTORS = ("gaussian", "low tail", "log-normal", "heavy tails")
_NODES = 8
# Of a realistic case: the parts of a bin in its fine migration, and the nodes of each part.
_PARTS, _PART_NODES = 4, 12


def exact_case(seed: int, toys: int, kinds: Sequence[str] = KINDS) -> Case:
    """Narrow bins, and a response that has the true shape within them."""
    rng = np.random.default_rng([seed, 0])
    kind = kinds[seed % len(kinds)]
    bins = int(rng.integers(10, 41))
    edges = np.linspace(0, 1, bins + 1) ** (rng.choice([1, 1.4]) if kind == "power" else 1)
    reco_edges = np.interp(
        np.linspace(0, 1, int(bins * rng.choice([1, 1, 1.5, 2])) + 1),
        np.linspace(0, 1, bins + 1),
        edges,
    )
    x = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(_NODES) + 0.5) / _NODES
    error = rng.choice([0.03, 0.1, 0.1, 0.3])
    events = 10 ** (rng.uniform(4, 8) if kind == "power" else rng.uniform(2.5, 6))
    truth, reference = (density(kind, seed, e)(x) * np.diff(edges)[:, None] for e in (0, error))
    sigma = rng.uniform(0.4, 2) / bins * (1 + rng.choice([0, 1]) * (x - 0.5))
    efficiency = rng.uniform(0.5, 1) * (1 - rng.choice([0, 0.5]) * np.exp(-5 * x))
    smeared = np.diff(ndtr((reco_edges[:, None, None] - x) / sigma), axis=0) * efficiency
    response = (smeared * truth).sum(axis=2) / truth.sum(axis=1)
    expected = events * truth.sum(axis=1) / truth.sum()
    simulated = events * reference.sum(axis=1) / reference.sum() * np.exp(error * rng.normal())
    offset = 0.3 if kind in ("power", "exponential") else rng.choice([0, -0.5, 1])
    data = rng.poisson(response @ expected, (toys, len(response))).astype(float)
    return Case(kind, gpunfold.Problem(response, 100 * (edges + offset), simulated), expected, data)


@dataclass(frozen=True)
class _Axis:
    """One axis of a detector, at the nodes x, each `weights` wide and in the fine bin `cells`.

    `detector` gives the response [reco, node] for a shift of the measured values, and relative
    changes of the resolution `sigma` and of the efficiency at the upper end.
    """

    edges: Array
    fine_edges: Array
    reco_edges: Array
    x: Array
    weights: Array
    cells: Array
    sigma: Array
    detector: Callable[[Array | float, float, float], Array]

    @property
    def response(self) -> Array:
        return self.detector(0, 0, 0)


_BELOW: dict[str, Callable[[Array], Array]] = {
    "gaussian": ndtr,
    "low tail": lambda z: ndtr(z) + np.exp(np.minimum(z + 0.5, 50)) * ndtr(-z - 1),
    "log-normal": lambda z: ndtr(np.log(np.maximum(1 + 0.3 * z, 1e-12)) / 0.3),
    "heavy tails": lambda z: stdtr(3, 1.3 * z),
}


def _axis(
    rng: np.random.Generator, bins: int, detector: str, resolutions: float, feed: float
) -> _Axis:
    edges = np.linspace(0, 1, bins + 1) ** rng.choice([1, 1, 1.4])

    def cut(edges: Array, parts: float) -> Array:
        steps = np.linspace(0, 1, int((len(edges) - 1) * parts) + 1)
        return np.interp(steps, np.linspace(0, 1, len(edges)), edges)

    reco_edges, fine_edges = cut(edges, rng.choice([1, 1.5, 2, 3])), cut(edges, _PARTS)
    if feed:
        beyond = np.linspace(0, feed, 7)[1:]
        fine_edges = np.concatenate([-beyond[::-1], fine_edges, 1 + beyond])
    nodes = cut(fine_edges, _PART_NODES)
    x, y = (nodes[1:] + nodes[:-1]) / 2, reco_edges[:, None]
    sigma = (1 + rng.choice([0, 1]) * (x - 0.5)) / bins / resolutions
    bias = rng.choice([0, 0, -0.3])
    efficiency = rng.uniform(0.5, 0.95) * (1 - rng.choice([0, 0.4]) * np.exp(-5 * x))

    def response(shift: Array | float, widening: float, tilt: float) -> Array:
        below = _BELOW[detector]((y - x - shift) / (sigma * (1 + widening)) - bias)
        return np.maximum(np.diff(below, axis=0), 0) * efficiency * (1 + tilt * (2 * x - 1))

    cells = np.arange(len(x)) // _PART_NODES
    return _Axis(edges, fine_edges, reco_edges, x, np.diff(nodes), cells, sigma, response)


def realistic_case(seed: int, toys: int) -> Case:
    """The response has the simulated shape within bins of 0.5 to 8 resolutions.

    Half of the cases have a migration four times finer than the reported bins, half have feed-in,
    and two thirds a simulation of 2 or 20 times the data's size.
    """
    rng, kind = np.random.default_rng([seed, 3]), ALL_KINDS[seed % len(ALL_KINDS)]
    detector, resolutions = rng.choice(DETECTORS), 0.5 * 16 ** rng.random()
    fine, feed, size = rng.random() < 0.5, rng.choice([0, 0.12]), rng.choice([2, 20, np.inf])
    error, offset = rng.choice([0.03, 0.1, 0.1, 0.3]), rng.choice([0.3, 1])
    events = 10 ** (rng.uniform(4, 8) if kind == "power" else rng.uniform(3, 7))
    kinds = rng.choice(["power", "hump", "exponential"], 2) if kind == "two axes" else [kind]
    counts = rng.integers(4, 7, 2) if kind == "two axes" else [rng.integers(7, 21)]
    axes = [_axis(rng, bins, detector, resolutions, feed) for bins in counts]

    def folded(wrong: float) -> tuple[Array, Array]:
        """The migration [reco…, fine truth…] and the fine truth, in events."""
        shapes = [
            density(k, seed + i, wrong)(a.x) * a.weights
            for i, (k, a) in enumerate(zip(kinds, axes, strict=True))
        ]
        sums = [1.0 * (a.cells[:, None] == np.unique(a.cells)) for a in axes]
        if len(axes) == 1:
            migration, truth = axes[0].response * shapes[0] @ sums[0], shapes[0] @ sums[0]
        else:
            joint = np.outer(*shapes) * np.exp((wrong == 0) * 0.5 * np.outer(axes[0].x, axes[1].x))
            first, second = (
                np.einsum("in,nf->ifn", a.response, s) for a, s in zip(axes, sums, strict=True)
            )
            migration = np.einsum("ifn,nm,jgm->ijfg", first, joint, second, optimize=True)
            truth = sums[0].T @ joint @ sums[1]
        return events * migration / truth.sum(), events * truth / truth.sum()

    (signal, truth), (migration, generated) = folded(0), folded(error)
    if np.isfinite(size):
        missed = np.maximum(generated - migration.sum(axis=tuple(range(len(axes)))), 0)
        migration = rng.poisson(size * migration)
        generated = migration.sum(axis=tuple(range(len(axes)))) + rng.poisson(size * missed)

    def wide(values: Array) -> Array:
        """On the reported bins, with flow."""
        for index, axis in enumerate(axes):
            target = np.searchsorted(axis.edges, axis.fine_edges[:-1] + 1e-9)
            adding = 1 * (target == np.arange(len(axis.edges) + 1)[:, None])
            values = np.moveaxis(
                np.tensordot(adding, values, (1, index - len(axes))), 0, index - len(axes)
            )
        return values

    def stored(values: Array, *reco: Array) -> object:
        values = (
            np.pad(values, 1)
            if fine
            else np.pad(wide(values), [(1, 1)] * len(reco) + [(0, 0)] * len(axes))
        )
        edges = [*reco, *(axis.fine_edges if fine else axis.edges for axis in axes)]
        return histogram(values, *(100 * (e + offset) for e in edges), flow=True)

    problem = gpunfold.problem_from_simulation(
        stored(migration, *(axis.reco_edges for axis in axes)),
        stored(generated),
        truth_axis="y",
        truth_edges=[100 * (axis.edges + offset) for axis in axes],
    )
    expected = signal.reshape(len(problem.response), -1).sum(axis=1)
    traits = {
        "detector": detector,
        "resolutions": resolutions,
        "fine": fine,
        "feed-in": feed > 0,
        "simulation": size,
        "events": events,
    }
    reported = wide(truth)[(slice(1, -1),) * len(axes)].ravel()
    data = rng.poisson(expected, (toys, len(expected))).astype(float)
    return Case(kind, problem, reported, data, traits)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _finite_sides(rng: np.random.Generator, nominal: Array, sides: list[Array]) -> list[Array]:
    """Draw a simulation and its variations, which have the same events but for those that move."""
    drawn = rng.poisson(nominal)
    moved = [np.sign(side - nominal) * rng.poisson(np.abs(side - nominal)) for side in sides]
    return [drawn, *(np.maximum(drawn + change.astype(int), 0) for change in moved)]


def uncertain_case(seed: int, toys: int) -> UncertainCase:
    """Return a problem whose detector is drawn afresh from its systematics in each toy.

    The scale, the resolution, a tilt of the efficiency and, in half of the cases, a background
    each have a size between negligible and dominant. In half of the cases the truth imitates them:
    it also differs from the simulation by a shift, a tilt and a share of the background's shape,
    each of about 1.5 standard deviations.
    """
    rng, kinds = np.random.default_rng([seed, 4]), (*KINDS, *FURTHER_KINDS)
    kind, detector = kinds[seed % len(kinds)], rng.choice(DETECTORS)
    feed, size = rng.choice([0, 0.12]), rng.choice([20, np.inf])
    axis = _axis(rng, rng.integers(7, 17), detector, 0.7 * 6 ** rng.random(), feed)
    events = 10 ** (rng.uniform(4, 7.5) if kind == "power" else rng.uniform(3.5, 7))
    shift = _log_uniform(rng, 0.01, 0.4) * axis.sigma.mean() * (0.5 + axis.x)
    widening, tilt = _log_uniform(rng, 0.005, 0.15), _log_uniform(rng, 0.002, 0.05)
    share, rate_error = rng.choice([0, _log_uniform(rng, 0.02, 1)]), _log_uniform(rng, 0.03, 0.25)
    imitation = rng.choice([0, 1.5]) * rng.normal(size=3)

    def in_events(shape: Array) -> Array:
        return np.asarray(events * shape * axis.weights / (shape @ axis.weights))

    def response(pulls: Array) -> Array:
        return axis.detector(pulls[0] * shift, pulls[1] * widening, pulls[2] * tilt)

    simulated = in_events(density(kind, seed, rng.choice([0.01, 0.03, 0.1, 0.3]))(axis.x))
    true = in_events(density(kind, seed, 0)(axis.x + imitation[0] * shift))
    true *= np.exp(imitation[1] * tilt * (2 * axis.x - 1))
    like_background = share * in_events(np.exp(-rng.choice([0, 3]) * axis.x))
    true += abs(imitation[2]) * rate_error * like_background
    background = axis.response @ like_background

    in_cells = 1.0 * (axis.cells[:, None] == np.unique(axis.cells))
    directions = np.vstack([np.zeros(3), *(sign * row for row in np.eye(3) for sign in (1, -1))])
    migrations = [response(pulls) * simulated @ in_cells for pulls in directions]
    generated = simulated @ in_cells
    if np.isfinite(size):
        missed = rng.poisson(size * np.maximum(generated - migrations[0].sum(axis=0), 0))
        migrations = _finite_sides(rng, size * migrations[0], [size * m for m in migrations[1:]])
        generated = migrations[0].sum(axis=0) + missed
        generated = np.maximum(generated, np.max([m.sum(axis=0) for m in migrations], axis=0))

    pulls = rng.normal(size=(toys, 4))
    expected = [response(p) @ true + (1 + rate_error * p[3]) * background for p in pulls]
    names = ("scale", "resolution", "efficiency")
    return UncertainCase(
        name=kind,
        edges=(100 + 100 * axis.reco_edges, 100 + 100 * axis.fine_edges, 100 + 100 * axis.edges),
        migration=migrations[0],
        generated=generated,
        sides=dict(zip(names, zip(migrations[1::2], migrations[2::2], strict=True), strict=True)),
        truth=np.histogram(axis.x, axis.edges, weights=true)[0],
        toys=rng.poisson(np.maximum(expected, 0)).astype(float),
        background=(background, rate_error) if share else None,
        traits={"imitating": imitation.any(), "feed-in": feed > 0, "events": events},
    )
