"""Truth edges that give a wanted precision and purity, from the simulation alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Indices, floats, ratio
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import BinLookup, projection, shares_within, sum_into
from gpunfold.model.measurement import Measurement
from gpunfold.subdivision.splitter import finest

# The search first judges each bin alone. Where the errors of a full fit then turn out too large,
# the next round asks for a precision that is better by this factor.
_TIGHTENING = 1.12
# The most rounds, which bounds the time. They can tighten the precision about 15 times.
_MOST_ROUNDS = 25


@dataclass(frozen=True, eq=False)
class Proposal:
    """A grid of truth bins, with its `edges` by axis, and the quality of each bin.

    `events` are the generated ones. `errors` are relative, and without regularisation. They hold
    for the `reco` edges, or without those for the simulation's own. `purity` is None if the reco
    bins cannot tell it.
    """

    edges: list[Array]
    bins: Binning
    events: Array
    errors: Array
    purity: Array | None
    reco: list[Array] | None

    def shortfall(self, precision: float, purity: float) -> Array:
        """Return the factor by which each bin misses the worse of two demands. Up to 1 is good."""
        impurity = 0 if self.purity is None else purity / np.maximum(self.purity, 1e-9)
        return np.maximum(self.errors / precision, impurity)


class Expectation:
    """The expected events on the `fine` truth bins of a simulation, from which edges are judged.

    `generated[truth]` and `matched[reco, truth]` are scaled to the given number of reconstructed
    signal `events`. `variances[reco]` include backgrounds and fakes. With `free_reco`, the reco
    bins of the only channel are merged to suit the truth bins.
    """

    def __init__(self, measurement: Measurement, events: float | None, free_reco: bool) -> None:
        if measurement.reference is None:
            raise InputError(
                "Proposing bins needs a simulated truth. Give mc_truth or a reference."
            )
        channels = [measurement.alone(name) for name in measurement.channels]
        signals = [channel for channel in channels if channel.has_signal]
        lead = finest(measurement.alone(measurement.lead))
        generated = np.maximum(lead.generated, 0)
        migrations = [finest(signal).matrix * generated for signal in signals]
        factor = 1.0
        if events is not None:
            factor = events / sum(migration.sum() for migration in migrations)
        self.fine = lead.bins
        self.generated = factor * generated
        self.matched = factor * np.vstack(migrations)
        backgrounds_and_fakes = [
            signal.background + signal.fake_rate * factor * migration.sum()
            for signal, migration in zip(signals, migrations, strict=True)
        ]
        self.variances = self.matched.sum(axis=1) + np.concatenate(backgrounds_and_fakes)
        self._free_reco = signals[0].reco_bins if free_reco else None
        self._reco_by_channel = [(signal.reco_edges, signal.n_reco) for signal in signals]

    def candidates(self) -> list[Array]:
        """Return for each axis the edges that cut no bin of the simulation."""
        inside = self.fine.inside
        if inside.n_axes == 1:
            return inside.edges
        return [projection(inside, axis, False)[0].edges[0] for axis in range(inside.n_axes)]

    def _purity(self, bins: Binning, columns: Array) -> Array | None:
        """Return the purity of truth bins with the migration `columns`, if reco bins tell it."""
        by_channel = []
        for reco, n_reco in self._reco_by_channel:
            if reco is not None and reco.n_axes == bins.n_axes:
                by_channel.append(shares_within(bins, reco))
            else:
                by_channel.append(np.zeros((len(bins), n_reco)))
        # [truth bin, reco bin]: the share of the reco bin that lies in the truth bin.
        within = np.hstack(by_channel)
        if not within.any():
            return None
        return ratio((within * columns.T).sum(axis=1), within @ self.matched.sum(axis=1))

    def judged(self, edges: Sequence[Array], alone: bool = False) -> Proposal:
        """Return the grid with these `edges` by axis, and the quality of its bins.

        `alone` takes each bin as if all others were known, which no fit can beat.
        """
        bins = Binning.grid(edges)
        targets = _merge_targets(self.fine, bins)
        columns = sum_into(self.matched, targets, len(bins) + 1, axis=1)[:, :-1]
        events = sum_into(self.generated, targets, len(bins) + 1)[:-1]
        # The variances are a last column, so that they are merged along with the reco bins.
        table = np.column_stack([columns, self.variances])
        reco = None
        if self._free_reco is not None and not alone:
            reco = list(map(_halving_edges, edges, self._free_reco.inside.edges))
            grid = Binning.grid(reco)
            table = sum_into(table, _merge_targets(self._free_reco, grid), len(grid) + 1, axis=0)
        errors = _relative_errors(table[:, :-1], table[:, -1], alone)
        return Proposal(list(edges), bins, events, errors, self._purity(bins, columns), reco)


def _merge_targets(fine: Binning, bins: Binning) -> Indices:
    """Return the bin that each fine one lies in, or `len(bins)` if it is outside all."""
    targets = np.minimum(BinLookup(bins).locate(fine.positions()), len(bins))
    targets[fine.outside] = len(bins)
    return targets


def _relative_errors(migration: Array, variances: Array, alone: bool) -> Array:
    """Return the errors of a least-squares fit of a factor on each column of the `migration`."""
    weighted = ratio(migration, np.sqrt(np.maximum(variances, 0))[:, None])
    if alone:
        squared_errors = 1 / np.maximum((weighted**2).sum(axis=0), 1e-30)
    else:
        information = weighted.T @ weighted
        # The ridge gives an undetermined bin a huge error, where the inversion would fail.
        ridge = 1e-12 * np.diag(information) + 1e-30
        squared_errors = np.diag(np.linalg.inv(information + np.diag(ridge)))
    return floats(np.sqrt(np.abs(squared_errors)))


def _halving_edges(truth: Array, fine: Array) -> Array:
    """Return the `fine` reco edges that make two bins of each `truth` bin, and both their ends."""
    nearest = np.abs(fine - truth[:, None]).argmin(axis=1)
    middles = (nearest[1:] + nearest[:-1]) // 2
    return floats(fine[np.unique([0, *nearest, *middles, len(fine) - 1])])


def _narrowest_edges(
    expectation: Expectation, axis: int, precisions: Array, purity: float
) -> Array:
    """Return edges along one axis that make each bin in turn as narrow as the demands allow.

    The search starts from the end with fewer events, and leaves the other axes undivided.
    `precisions` has a demand for each interval between the candidate edges.
    """
    candidates = expectation.candidates()
    edges = candidates[axis]
    ranges = [axis_edges[[0, -1]] for axis_edges in candidates]

    def single_bin(start: int, stop: int) -> Proposal:
        ends = edges[[start, stop]]
        return expectation.judged([*ranges[:axis], ends, *ranges[axis + 1 :]], alone=True)

    last, middle = len(edges) - 1, len(edges) // 2
    order = list(range(len(edges)))
    from_low_end = (
        last < 2 or single_bin(0, middle).events.sum() < single_bin(middle, last).events.sum()
    )
    if not from_low_end:
        order.reverse()
    chosen = [order[0]]
    for index in order[1:]:
        start, stop = sorted((chosen[-1], index))
        precision = precisions[start:stop].min()
        if single_bin(start, stop).shortfall(precision, purity).max() <= 1:
            chosen.append(index)
    # What is left over joins the last bin.
    if len(chosen) > 1:
        chosen.pop()
    return edges[sorted([*chosen, order[-1]])]


def _without_an_edge_of(proposal: Proposal, index: int) -> Iterator[list[Array]]:
    """Yield the proposal's edges, each time without one of the inner edges that bound a bin."""
    for axis, edges in enumerate(proposal.edges):
        bounds = {proposal.bins.low[index, axis], proposal.bins.high[index, axis]}
        for edge in bounds - {edges[0], edges[-1]}:
            yield [*proposal.edges[:axis], edges[edges != edge], *proposal.edges[axis + 1 :]]


def _mended(
    expectation: Expectation, proposal: Proposal, precision: float, purity: float
) -> Proposal:
    """Remove edges of the worst bin, one at a time, until every bin meets the demands."""

    def mean_log_shortfall(option: Proposal) -> float:
        logs = np.log(np.maximum(option.shortfall(precision, purity), 1))
        return float(logs.sum() / len(option.bins))

    while (shortfall := proposal.shortfall(precision, purity)).max() > 1:
        worst = int(shortfall.argmax())
        options = [expectation.judged(edges) for edges in _without_an_edge_of(proposal, worst)]
        if not options:
            break
        proposal = min(options, key=mean_log_shortfall)
    return proposal


def proposed(expectation: Expectation, precision: float, purity: float) -> Proposal:
    """Return the grid with the most bins that the search finds to meet both demands.

    Only a grid of a single bin may miss them.
    """
    candidates = expectation.candidates()
    precisions = [np.full(len(edges) - 1, precision) for edges in candidates]
    # On several axes, an event must stay in its bin along each.
    purity_per_axis = purity ** (1 / len(candidates))
    best = None
    for _ in range(_MOST_ROUNDS):
        narrowest = [
            _narrowest_edges(expectation, axis, demands, purity_per_axis)
            for axis, demands in enumerate(precisions)
        ]
        trial = expectation.judged(narrowest)
        mended = _mended(expectation, trial, precision, purity)
        if best is None or len(mended.bins) > len(best.bins):
            best = mended
        if mended is trial or len(trial.bins) <= len(best.bins):
            break
        failing = trial.bins[trial.shortfall(precision, purity) > 1]
        for axis, edges in enumerate(candidates):
            covers = (failing.low[:, [axis]] <= edges[:-1]) & (edges[1:] <= failing.high[:, [axis]])
            precisions[axis][covers.any(axis=0)] /= _TIGHTENING
    assert best is not None
    return best
