"""A seeded family of unfolding problems, wide enough that nothing can be tuned to one case."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from common import Case, histogram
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
    """`response[reco, node]` at the nodes x, each `weights` wide and in the fine bin `cells`."""

    edges: Array
    fine_edges: Array
    reco_edges: Array
    x: Array
    weights: Array
    cells: Array
    response: Array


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
    z = (y - x) / sigma - rng.choice([0, 0, -0.3])
    below = {
        "gaussian": lambda: ndtr(z),
        "low tail": lambda: ndtr(z) + np.exp(np.minimum(z + 0.5, 50)) * ndtr(-z - 1),
        "log-normal": lambda: ndtr(np.log(np.maximum(1 + 0.3 * z, 1e-12)) / 0.3),
        "heavy tails": lambda: stdtr(3, 1.3 * z),
    }[detector]()
    efficiency = rng.uniform(0.5, 0.95) * (1 - rng.choice([0, 0.4]) * np.exp(-5 * x))
    cells = np.arange(len(x)) // _PART_NODES
    response = np.maximum(np.diff(below, axis=0), 0) * efficiency
    return _Axis(edges, fine_edges, reco_edges, x, np.diff(nodes), cells, response)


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
