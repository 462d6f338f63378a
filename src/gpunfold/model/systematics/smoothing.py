"""Telling a variation from the noise of its simulation, and taking that noise out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Indices, floats, ratio
from gpunfold.model.measurement import Measurement
from gpunfold.model.response import simulation_variances
from gpunfold.model.systematics.normalisations import scaled

NOISE_NOTE = (
    "It is mostly simulation noise: its change jumps from bin to bin, by no more than its "
    "statistics allow. That inflates its effect, or in a fit over-constrains it. Give it "
    "`smooth: true`, or more events."
)
# In variances of two independent samples: the most that noise can be, and the least that matters.
_MOST_NOISE, _LEAST_CHANGE = 2.0, 0.01
_NOISY_SHARE, _FEWEST_TRIPLES = 0.4, 4
_STRENGTHS = np.logspace(-3, 9, 49)


@dataclass(frozen=True, eq=False)
class _Change:
    """Of one process in the `rows` of one channel: its relative `values` and their `errors`.

    Each of the `triples` is three neighbours among them. Unless `known`, the errors have any scale.
    """

    process: str | None
    rows: Indices
    values: Array
    errors: Array
    triples: Indices
    known: bool


def _changes(varied: Measurement, nominal: Measurement, folding: Array) -> Iterator[_Change]:
    """`folding` is the variation's, on the nominal truth bins."""
    truth = np.ones(len(nominal.truth)) if nominal.reference is None else nominal.reference
    own = varied.backgrounds
    cells = np.ones(len(varied.truth))
    cells[~varied.truth.outside] = truth[~nominal.truth.outside]
    cells[varied.truth.outside] = 0
    noise = simulation_variances(nominal.responses, truth)
    noise += simulation_variances(varied.responses, cells)
    processes: dict[str | None, tuple[Array, Array, Array]] = {
        None: (nominal.folding @ truth, folding @ truth, noise)
    }
    for name in nominal.backgrounds.keys() & own.keys():
        old, new = nominal.backgrounds[name], own[name]
        processes[name] = old.values, new.values, old.variances + new.variances
    for process, (before, after, variances) in processes.items():
        differs = np.abs(after - before) > 1e-9 * np.abs(before)
        for name, span in nominal.rows.items():
            bins = nominal.channels[name].bins
            if not differs[span].any():
                continue
            usable = (before[span] > 0) & ((after[span] > 0) | (process is not None))
            rows, numbers = span.start + np.flatnonzero(usable), np.cumsum(usable) - 1
            lines = [line[usable[line]] for a in range(bins.n_axes) for line in bins.lines(a)]
            triples = [numbers[line[i : i + 3]] for line in lines for i in range(len(line) - 2)]
            known = bool((variances[rows] > 0).all())
            errors = np.sqrt((variances if known else before)[rows]) / before[rows]
            if triples:
                values = after[rows] / before[rows] - 1
                yield _Change(process, rows, values, errors, np.array(triples), known)


def is_mostly_noise(varied: Measurement, nominal: Measurement, folding: Array) -> bool:
    """Second differences see the noise alone, even if both samples have the same events."""
    changes = [change for change in _changes(varied, nominal, folding) if change.known]
    if sum(len(change.triples) for change in changes) < _FEWEST_TRIPLES:
        return False
    jumps = [
        (c.values[c.triples] @ [1, -2, 1]) ** 2 / (c.errors[c.triples] ** 2 @ [1, 4, 1])
        for c in changes
    ]
    noise = np.concatenate(jumps).mean()
    whole = np.concatenate([(change.values / change.errors) ** 2 for change in changes]).mean()
    return bool(whole > _LEAST_CHANGE and _NOISY_SHARE * whole < noise < 2 * _MOST_NOISE)


def smoothed_variation(varied: Measurement, nominal: Measurement, folding: Array) -> Measurement:
    """With a relative change in reco that is smooth. The signal keeps its change of migration."""
    factors: dict[str | None, Array] = {}
    backgrounds = dict(varied.backgrounds)
    for change in _changes(varied, nominal, folding):
        smooth = np.maximum(1 + _smooth(change), 0)
        if change.process is None:
            own = factors.setdefault(None, np.ones(nominal.n_reco))
            own[change.rows] = smooth / (1 + change.values)
        else:
            entry, before = backgrounds[change.process], nominal.backgrounds[change.process]
            values = entry.values.copy()
            values[change.rows] = before.values[change.rows] * smooth
            backgrounds[change.process] = entry.with_values(values)
    return scaled(varied.with_backgrounds(backgrounds), factors)


def _smooth(change: _Change) -> Array:
    """Penalised second differences, at the strength that the marginal likelihood prefers."""
    bends = np.zeros((len(change.triples), len(change.values)))
    np.put_along_axis(bends, change.triples, floats([[1, -2, 1]]), axis=1)
    bends *= change.errors / np.median(change.errors)
    _, sizes, modes = np.linalg.svd(bends, full_matrices=False)
    modes, sizes = modes[sizes > 1e-9 * sizes[0]], sizes[sizes > 1e-9 * sizes[0]]
    amounts = modes @ (change.values / change.errors)
    noisy = 1 / (1 + 1 / (_STRENGTHS[:, None] * sizes**2))
    squares = noisy @ amounts**2
    noise = np.clip(squares / len(sizes), 1e-300, _MOST_NOISE if change.known else np.inf)
    cost = len(sizes) * np.log(noise) + ratio(squares, noise) - np.log(noisy).sum(axis=1)
    return floats(change.values - change.errors * (noisy[cost.argmin()] * amounts @ modes))
