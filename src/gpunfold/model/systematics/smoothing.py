"""Telling a variation from the noise of its simulation, and taking that noise out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, floats, ratio
from gpunfold.basics.findings import finding
from gpunfold.histograms.binning import Binning
from gpunfold.model.measurement import Measurement, Side
from gpunfold.model.response import simulation_variances
from gpunfold.model.systematics.changes import aligned_folding
from gpunfold.model.systematics.scaling import scaled

NOISE_NOTE = finding(
    "noisy_variation",
    "It is mostly simulation noise: its change jumps from bin to bin, by no more than its "
    "statistics allow. That inflates its effect, or in a fit over-constrains it. Give it "
    "`smooth: true`, or more events.",
)
# The unit of the next two is the variance that two independent samples would differ by.
# Noise cannot be larger than this, even if the stored errors are somewhat low.
_MOST_NOISE = 2.0
# A change below this is too small to matter, whatever it consists of.
_LEAST_CHANGE = 0.01
# A change is called noise if its jumps explain more than this share of its mean square.
_NOISY_SHARE = 0.4
# Fewer second differences than this say too little about the noise.
_FEWEST_TRIPLES = 4
# The penalties that are tried: from one that changes nothing to one that leaves a straight line.
_STRENGTHS = np.logspace(-3, 9, 49)
# A relative change, or a relative singular value, below this is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class _Change:
    """The relative change of one process in the `rows` of one channel, with its `errors`.

    A process is a background's name, or None for the signal. Each of the `triples` indexes three
    neighbours among the rows. Unless `errors_known`, only the ratios of the errors mean anything.
    """

    process: str | None
    rows: Indices
    values: Array
    errors: Array
    triples: Indices
    errors_known: bool


def without_noise(side: Side, nominal: Measurement, smooth: bool) -> Side:
    """Smooth a side of a variation if the user asked for it, or else remark if they should."""
    changes = list(_changes(side.measurement, nominal))
    if smooth:
        return replace(side, measurement=_smoothed(side.measurement, nominal, changes))
    if _is_mostly_noise([change for change in changes if change.errors_known]):
        return replace(side, remarks=(*side.remarks, NOISE_NOTE))
    return side


def _changes(varied: Measurement, nominal: Measurement) -> Iterator[_Change]:
    """Yield the change of each process, in each channel where it has one."""
    for process, (before, after, variances) in _contents(varied, nominal).items():
        differs = np.abs(after - before) > _ROUNDING * np.abs(before)
        for name, span in nominal.rows.items():
            if not differs[span].any():
                continue
            usable = before[span] > 0
            if process is None:  # the signal is smoothed by a factor, which cannot lift a zero
                usable &= after[span] > 0
            if triples := _triples(nominal.channels[name].bins, usable):
                rows = span.start + np.flatnonzero(usable)
                known = bool((variances[rows] > 0).all())
                errors = np.sqrt((variances if known else before)[rows]) / before[rows]
                values = after[rows] / before[rows] - 1
                yield _Change(process, rows, values, errors, np.array(triples), known)


def _contents(
    varied: Measurement, nominal: Measurement
) -> dict[str | None, tuple[Array, Array, Array]]:
    """Return each process in reco: nominal, varied, and the sum of their variances."""
    truth = np.ones(len(nominal.truth)) if nominal.reference is None else nominal.reference
    on_varied_bins = np.zeros(len(varied.truth))
    on_varied_bins[~varied.truth.outside] = truth[~nominal.truth.outside]
    noise = simulation_variances(nominal.responses, truth)
    noise += simulation_variances(varied.responses, on_varied_bins)
    contents: dict[str | None, tuple[Array, Array, Array]] = {
        None: (nominal.folding @ truth, aligned_folding(varied, nominal) @ truth, noise)
    }
    for name, old in nominal.backgrounds.items():
        if (new := varied.backgrounds.get(name)) is not None:
            contents[name] = old.values, new.values, old.variances + new.variances
    return contents


def _triples(bins: Binning, usable: Mask) -> list[Indices]:
    """Return all runs of three usable bins along any axis, numbered among the usable ones."""
    numbers = np.cumsum(usable) - 1
    lines = [line[usable[line]] for axis in range(bins.n_axes) for line in bins.lines(axis)]
    return [numbers[line[i : i + 3]] for line in lines for i in range(len(line) - 2)]


def _is_mostly_noise(changes: list[_Change]) -> bool:
    """Judge by second differences, which see only noise, even if both samples share events."""
    if sum(len(change.triples) for change in changes) < _FEWEST_TRIPLES:
        return False
    # The square of each second difference, over its variance.
    jumps = [
        (c.values[c.triples] @ [1, -2, 1]) ** 2 / (c.errors[c.triples] ** 2 @ [1, 4, 1])
        for c in changes
    ]
    noise = np.concatenate(jumps).mean()
    mean_square = np.concatenate(
        [(change.values / change.errors) ** 2 for change in changes]
    ).mean()
    matters = mean_square > _LEAST_CHANGE
    return bool(matters and _NOISY_SHARE * mean_square < noise < 2 * _MOST_NOISE)


def _smoothed(varied: Measurement, nominal: Measurement, changes: list[_Change]) -> Measurement:
    """Make the relative change in reco smooth. The signal keeps its change of migration."""
    factors: dict[str | None, Array] = {}
    backgrounds = dict(varied.backgrounds)
    for change in changes:
        process = change.process
        smooth = np.maximum(1 + _smooth_values(change), 0)
        if process is None:
            of_signal = factors.setdefault(None, np.ones(nominal.n_reco))
            of_signal[change.rows] = smooth / (1 + change.values)
        else:
            values = backgrounds[process].values.copy()
            values[change.rows] = nominal.backgrounds[process].values[change.rows] * smooth
            backgrounds[process] = backgrounds[process].with_values(values)
    return scaled(varied.with_backgrounds(backgrounds), factors)


def _smooth_values(change: _Change) -> Array:
    """Return the change after a penalty on its second differences.

    The penalty has the strength that the marginal likelihood prefers.
    """
    bends = np.zeros((len(change.triples), len(change.values)))
    np.put_along_axis(bends, change.triples, floats([[1, -2, 1]]), axis=1)
    bends *= change.errors / np.median(change.errors)
    _, sizes, modes = np.linalg.svd(bends, full_matrices=False)
    penalised = sizes > _ROUNDING * sizes[0]
    modes, sizes = modes[penalised], sizes[penalised]
    amounts = modes @ (change.values / change.errors)
    # [strength, mode]: the share of each amount that is taken for noise.
    noisy = 1 / (1 + 1 / (_STRENGTHS[:, None] * sizes**2))
    squares = noisy @ amounts**2
    # For each strength: the best variance of the noise, and −2 log of the marginal likelihood.
    noise = np.clip(squares / len(sizes), 1e-300, _MOST_NOISE if change.errors_known else np.inf)
    cost = len(sizes) * np.log(noise) + ratio(squares, noise) - np.log(noisy).sum(axis=1)
    return floats(change.values - change.errors * (noisy[cost.argmin()] * amounts @ modes))
