"""Truth edges that give a wanted precision and purity, from the simulation alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, floats, ratio
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import BinLookup, projection, shares_within, sum_into
from gpunfold.model.measurement import Measurement
from gpunfold.subdivision.splitter import finest

# How much a round tightens the search where the full errors turn out too large.
_ROUNDS, _TIGHTENING = 25, 1.12


@dataclass(frozen=True, eq=False)
class Proposal:
    """By bin: the relative error without regularisation, and the purity if reco bins tell it.

    The errors hold for the `reco` edges, or without those for the simulation's own.
    """

    edges: list[Array]
    bins: Binning
    events: Array
    errors: Array
    purity: Array | None
    reco: list[Array] | None

    def shortfall(self, precision: float, purity: float) -> Array:
        """Above 1 where a bin misses either."""
        impurity = 0 if self.purity is None else purity / np.maximum(self.purity, 1e-9)
        return np.maximum(self.errors / precision, impurity)


class Expectation:
    """`matched[reco, truth]` on the finest truth bins, with the variance of each reco bin.

    With `free_reco`, those of the one channel are merged to suit the truth bins.
    """

    def __init__(self, measurement: Measurement, events: float | None, free_reco: bool) -> None:
        if measurement.reference is None:
            raise InputError(
                "Proposing bins needs a simulated truth. Give mc_truth or a reference."
            )
        parts = [measurement.alone(name) for name in measurement.channels]
        signals = [own for own in parts if own.has_signal]
        lead = finest(measurement.alone(measurement.lead))
        self.fine, self.generated = lead.bins, np.maximum(lead.generated, 0)
        blocks = [finest(own).matrix * self.generated for own in signals]
        factor = 1.0 if events is None else events / sum(block.sum() for block in blocks)
        self.generated, self.matched = factor * self.generated, factor * np.vstack(blocks)
        others = [
            own.background + own.fake_rate * factor * block.sum()
            for own, block in zip(signals, blocks, strict=True)
        ]
        self.variances = self.matched.sum(axis=1) + np.concatenate(others)
        self._free = signals[0].reco_bins if free_reco else None
        self._reco = [(own.reco_edges, own.n_reco) for own in signals]

    def candidates(self) -> list[Array]:
        """For each axis, the edges that cut no bin of the simulation."""
        inside = self.fine.inside
        if inside.n_axes == 1:
            return inside.edges
        return [projection(inside, axis, False)[0].edges[0] for axis in range(inside.n_axes)]

    def _within(self, bins: Binning) -> Array | None:
        """[truth bin, reco bin]: the share of each reco bin that lies in it."""
        whole = np.hstack(
            [
                shares_within(bins, reco)
                if reco and reco.n_axes == bins.n_axes
                else np.zeros((len(bins), count))
                for reco, count in self._reco
            ]
        )
        return whole if whole.any() else None

    def _merged(self, bins: Binning) -> tuple[Array, Array]:
        """Their columns of `matched`, and their generated events."""
        places = np.minimum(BinLookup(bins).locate(self.fine.positions()), len(bins))
        places[self.fine.outside] = len(bins)
        columns = sum_into(self.matched, places, len(bins) + 1, axis=1)[:, :-1]
        return columns, sum_into(self.generated, places, len(bins) + 1)[:-1]

    def judged(self, edges: Sequence[Array], alone: bool = False) -> Proposal:
        """`alone` takes each bin as if all others were known, which no fit can beat."""
        bins = Binning.grid(edges)
        columns, events = self._merged(bins)
        rows, reco = np.column_stack([columns, self.variances]), None
        if self._free is not None and not alone:
            reco = [*map(_halves, edges, self._free.inside.edges)]
            grid = Binning.grid(reco)
            places = np.minimum(BinLookup(grid).locate(self._free.positions()), len(grid))
            places[self._free.outside] = len(grid)
            rows = sum_into(rows, places, len(grid) + 1, axis=0)
        weighted = ratio(rows[:, :-1], np.sqrt(np.maximum(rows[:, -1:], 0)))
        if alone:
            variances = 1 / np.maximum((weighted**2).sum(axis=0), 1e-30)
        else:
            information = weighted.T @ weighted
            ridge = 1e-12 * np.diag(information) + 1e-30
            variances = np.diag(np.linalg.inv(information + np.diag(ridge)))
        purity = None
        if (within := self._within(bins)) is not None:
            purity = ratio((within * columns.T).sum(axis=1), within @ self.matched.sum(axis=1))
        return Proposal(list(edges), bins, events, floats(np.sqrt(np.abs(variances))), purity, reco)


def _halves(truth: Array, fine: Array) -> Array:
    """Of the `fine` edges, their ends and those that cut each truth bin in two."""
    nearest = np.abs(fine - truth[:, None]).argmin(axis=1)
    middles = (nearest[1:] + nearest[:-1]) // 2
    return floats(fine[np.unique([0, *nearest, *middles, len(fine) - 1])])


def _along(expectation: Expectation, axis: int, precisions: Array, purity: float) -> Array:
    """The narrowest bins in turn, from the end with fewer events. The other axes are whole."""
    candidates = expectation.candidates()
    own, whole = candidates[axis], [edges[[0, -1]] for edges in candidates]

    def judged(first: int, last: int) -> Proposal:
        ends = own[sorted((first, last))]
        return expectation.judged([*whole[:axis], ends, *whole[axis + 1 :]], alone=True)

    last, middle = len(own) - 1, len(own) // 2
    rising = last < 2 or judged(0, middle).events.sum() < judged(middle, last).events.sum()
    order = list(range(last + 1))[:: 1 if rising else -1]
    chosen = order[:1]
    for edge in order[1:]:
        precision = precisions[slice(*sorted((chosen[-1], edge)))].min()
        if judged(chosen[-1], edge).shortfall(precision, purity).max() <= 1:
            chosen.append(edge)
    # What is left over joins the last bin.
    return own[sorted([*(chosen[:-1] or chosen), order[-1]])]


def _mended(expectation: Expectation, found: Proposal, precision: float, purity: float) -> Proposal:
    """With edges of the worst bin removed, one at a time, until every bin is good."""
    while (shortfall := found.shortfall(precision, purity)).max() > 1:
        worst, options = int(shortfall.argmax()), []
        for axis, edges in enumerate(found.edges):
            for edge in {found.bins.low[worst, axis], found.bins.high[worst, axis]} - {
                *edges[[0, -1]]
            }:
                fewer = [*found.edges[:axis], edges[edges != edge], *found.edges[axis + 1 :]]
                options.append(expectation.judged(fewer))
        if not options:
            break
        found = min(
            options,
            key=lambda own: (
                np.log(np.maximum(own.shortfall(precision, purity), 1)).sum() / len(own.bins)
            ),
        )
    return found


def proposed(expectation: Expectation, precision: float, purity: float) -> Proposal:
    """The most bins that the search finds. Only a single bin may miss what is wanted."""
    candidates = expectation.candidates()
    precisions, best = [np.full(len(own) - 1, precision) for own in candidates], None
    # On several axes, an event must stay in its bin along each.
    each = purity ** (1 / len(candidates))
    for _ in range(_ROUNDS):
        found = expectation.judged(
            [_along(expectation, a, own, each) for a, own in enumerate(precisions)]
        )
        mended = _mended(expectation, found, precision, purity)
        best = mended if best is None or len(mended.bins) > len(best.bins) else best
        if mended is found or len(found.bins) <= len(best.bins):
            break
        wrong = found.bins[found.shortfall(precision, purity) > 1]
        for axis, (edges, own) in enumerate(zip(candidates, precisions, strict=True)):
            covers = (wrong.low[:, [axis]] <= edges[:-1]) & (edges[1:] <= wrong.high[:, [axis]])
            own[covers.any(axis=0)] /= _TIGHTENING
    assert best is not None
    return best
