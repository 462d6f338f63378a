"""The reduction of many universes to a few independent modes.

A universe is the measurement for one random draw of the uncertain parameters. A mode is a
principal component of the universes' changes.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.basics.findings import Finding, about, by_code, finding
from gpunfold.errors import InputError
from gpunfold.model.backgrounds import OFFSET
from gpunfold.model.measurement import Measurement, Side
from gpunfold.model.systematics.changes import changes_of
from gpunfold.model.systematics.kinds.ensemble import NEGLIGIBLE_MODE, Ensemble, EnsembleModes

# What the covariance of universes may be taken about.
CENTRES = ("nominal", "mean")
# Each mode holds a whole response. Together they have at most this many cells, to bound memory,
_MOST_CELLS = 10_000_000
# unless that would leave too few modes to describe an ensemble.
_FEWEST_MODES = 30
# The user is told if the dropped modes have more than this share of the kept ones' variance.
_NOTABLE_LOSS = 0.01
_REFITTED = finding(
    "refitted_instead", "Its universes change the data, so they are refitted, not marginalised."
)
_LIKE_REPLICAS = finding(
    "repeated_data",
    "Its universes change only the data. If they are bootstrap replicas, the data's statistics "
    "count twice: give `bootstrap: true`.",
)


class ModeFinder:
    """Finds the modes of `count` universes, one at a time, in memory that does not grow with it.

    A universe is one row: its change of the folding matrix, of each background and of the offset,
    then a 1 at its own number. (The offset is a change of the expectation that belongs to no
    background.) Whenever there are too many rows, they are replaced by their principal components,
    whose last parts are then the weights of the universes.

    The modes have the universes' covariance exactly for any truth that is the reference times a
    parabola, and for every truth if the universes have few directions.
    """

    def __init__(self, nominal: Measurement, count: int, about_mean: bool) -> None:
        if count < (2 if about_mean else 1):
            raise InputError(f"An ensemble needs {'two universes' if count else 'a universe'}.")
        self._nominal = nominal
        self._count = count
        self._about_mean = about_mean
        folding, truth = nominal.folding, nominal.truth
        self._backgrounds = [*nominal.backgrounds, OFFSET]
        # Where, in a row, the matrix ends and the backgrounds end.
        self._ends = np.cumsum([folding.size, len(self._backgrounds) * len(folding)])
        shape = np.ones(len(truth)) if nominal.reference is None else np.abs(nominal.reference)
        x = 2 * truth.unit_positions() - 1
        # The components are found from what the matrix does to these truths.
        self._truths = shape[:, None] * np.column_stack([np.ones(len(x)), x, x**2])
        # Changes count relative to the signal, to each background, and for the offset to the sum.
        sizes = [np.abs(folding) @ shape, *(b.values for b in nominal.backgrounds.values())]
        sizes = [*map(np.abs, sizes), np.abs(nominal.fold(shape))]
        self._units = floats([np.where(size > 0, size, size.max() or 1) for size in sizes])
        n_features = len(folding) * (self._truths.shape[1] + len(self._backgrounds))
        self._most_modes = min(n_features, max(_MOST_CELLS // folding.size, _FEWEST_MODES))
        self._rows: list[Array] = []
        self._mean = np.zeros(self._ends[-1] + count)
        self._seen = 0
        self._lost_variance = self._kept_variance = 0.0
        self._remarks: Counter[Finding] = Counter()
        self._changes_data = self._changes_model = False

    def add(self, universe: Side) -> None:
        """Take the next universe."""
        changes = changes_of(universe, self._nominal)
        nothing = np.zeros(self._nominal.n_reco)
        backgrounds = [changes.pop(name, nothing) for name in self._backgrounds]
        response = changes.pop(None)
        # Backgrounds that only the universe has are part of the offset.
        backgrounds[-1] = backgrounds[-1] + sum(changes.values())
        weights = np.arange(self._count) == self._seen
        row = np.concatenate([response.ravel(), *backgrounds, weights])
        self._changes_data |= universe.changes_data
        offset_start = self._ends[1] - self._nominal.n_reco
        self._changes_model |= bool(row[:offset_start].any())
        self._remarks.update(universe.remarks)
        self._seen += 1
        if self._about_mean:  # Welford's steps, whose squares add up to those about the mean
            row -= self._mean
            self._mean += row / self._seen
            row *= np.sqrt(1 - 1 / self._seen)
        self._rows.append(row)
        if len(self._rows) >= 2 * self._most_modes:
            self._compress()

    def _split(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return [row, reco, truth], [row, background, reco] and the weights [row, universe]."""
        response, backgrounds, weights = np.hsplit(rows, self._ends)
        n_reco, n_truth = self._nominal.n_reco, len(self._nominal.truth)
        return (
            response.reshape(len(rows), n_reco, n_truth),
            backgrounds.reshape(len(rows), len(self._backgrounds), n_reco),
            weights,
        )

    def _compress(self) -> None:
        """Replace the rows by their largest principal components."""
        rows = floats(self._rows)
        response, backgrounds, _ = self._split(rows)
        signal = (response @ self._truths).mT / self._units[0]
        features = np.concatenate([signal, backgrounds / self._units[1:]], axis=1)
        vectors, sizes, _ = np.linalg.svd(features.reshape(len(rows), -1), full_matrices=False)
        n_notable = int((sizes > NEGLIGIBLE_MODE * sizes[0]).sum())
        kept = min(max(n_notable, 1), self._most_modes)
        self._lost_variance += (sizes[kept:] ** 2).sum()
        self._kept_variance = (sizes[:kept] ** 2).sum()
        # The sign of a mode is that of its mean effect.
        totals = signal[:, 0] + features[:, -len(self._backgrounds) :].sum(1)
        signs = np.where((vectors[:, :kept].T @ totals).sum(axis=1) < 0, -1, 1)
        self._rows = list((vectors[:, :kept] * signs).T @ rows)

    def ensemble(self, marginalise: bool, bootstrap: bool) -> Ensemble:
        """Return the modes of all that was added. The ensemble does not hold its universes."""
        self._compress()
        response, backgrounds, weights = self._split(floats(self._rows))
        response, backgrounds = response / np.sqrt(self._count), backgrounds / np.sqrt(self._count)
        changed = {
            name: backgrounds[:, index]
            for index, name in enumerate(self._backgrounds)
            if backgrounds[:, index].any()
        }
        if bootstrap and (self._changes_model or not self._changes_data):
            raise InputError("Bootstrap replicas must change the data, and nothing else.")
        return Ensemble(
            "bootstrap" if bootstrap else "universes",
            self._nominal,
            EnsembleModes(weights, response if response.any() else None, changed),
            about_mean=self._about_mean,
            marginalise=marginalise and not self._changes_data,
            changes_data=self._changes_data,
            remarks=self._all_remarks(marginalise, bootstrap),
        )

    def _all_remarks(self, marginalise: bool, bootstrap: bool) -> tuple[Finding, ...]:
        remarks = universe_notes(self._remarks, self._count)
        if self._changes_data and not bootstrap:
            if marginalise:
                remarks.append(_REFITTED)
            if not self._changes_model:
                remarks.append(_LIKE_REPLICAS)
        lost, kept = self._lost_variance, self._kept_variance
        if lost > _NOTABLE_LOSS * kept:
            remarks.append(
                finding(
                    "truncated_ensemble",
                    f"Its {len(self._rows)} modes, which toys, tests and marginalising use, lack "
                    f"{lost / (lost + kept):.0%} of its variance.",
                )
            )
        return tuple(remarks)


def universe_notes(counts: Mapping[Finding, int], total: int) -> list[Finding]:
    """Return one finding of each code, with the number of universes that have that code."""
    return [
        about(
            f"In {min(sum(counts[each] for each in alike), total)} of {total} universes", alike[0]
        )
        for alike in by_code(counts)
    ]
