"""Checks that the simulated histograms can come from one simulation."""

import numpy as np

from gpunfold.basics.arrays import Array, Mask, ratio
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.assembly.simulation import Simulation
from gpunfold.model.response import IMPOSSIBLE_EFFICIENCY

# No projection of the migration can exceed its histogram. Up to this share, an excess is put down
# to rounding,
_ROUNDED_EXCESS = 1e-3
# and beyond this one to a mistake.
_GROSS_EXCESS = 0.05
# The transposed migration fits if its excess is below this share, or if it makes a gross excess
# this many times smaller.
_NO_EXCESS = 1e-5
_CLEAR_IMPROVEMENT = 4
# An efficiency below this suggests that the migration holds probabilities, not events.
_TINY_EFFICIENCY = 1e-3
# A share of fakes above this suggests that the migration is scaled unlike the simulated reco.
_MOSTLY_FAKES = 0.9
# If more than this share of the truth is out of range, some of it would be expected to feed in.
_NOTABLE_FLOW = 0.01
# Matched events may exceed the generated ones by this many standard deviations, by chance.
_CHANCE_SIGMAS = 3


def check_simulation(
    simulation: Simulation, probabilities: bool, units: bool = False
) -> list[Finding]:
    """Refuse what cannot be right, and return warnings about what is doubtful.

    `probabilities` and `units` are as in `Recipe`.
    """
    matrix, truth, reco = simulation.migration, simulation.truth, simulation.reco
    in_truth, in_reco = ~simulation.truth_bins.outside, ~simulation.reco_bins.outside
    if not matrix.values[np.ix_(in_reco, in_truth)].sum() > 0:
        raise InputError("The migration has no events within the ranges of truth and reco.")
    if truth is not None and not (truth.values[in_truth] > 0).any():
        raise InputError("The simulated truth has no events within its range.")
    if in_truth.sum() == in_reco.sum() and not probabilities:
        _check_transposed(matrix.values, in_reco, in_truth, truth, reco)

    notes = []
    if not units:  # with units, the columns may have any sums
        notes += _compare_with_truth(simulation, in_reco, in_truth)
    if reco is not None:
        notes += _compare_with_reco(simulation, reco, in_reco)
    return notes


def _compare_with_truth(simulation: Simulation, in_reco: Mask, in_truth: Mask) -> list[Finding]:
    """Refuse impossible efficiencies, and return warnings about doubtful ones."""
    matrix, truth = simulation.migration, simulation.truth
    matched = matrix.values[in_reco].sum(axis=0)
    if truth is None:
        lost = 1 - matched[in_truth].sum() / matrix.values[:, in_truth].sum()
        return [
            finding(
                "no_simulated_truth",
                "There is no simulated truth (mc_truth), so the migration's reco flow bins are "
                f"assumed to hold all lost events: {lost:.1%}. If more are lost, the result is "
                "too low.",
            )
        ]
    noise = 0.0 if matrix.variances is None else np.sqrt(matrix.variances[in_reco].sum(axis=0))
    _check_efficiency(matched, noise, truth, in_truth)
    return _doubts_about_truth(matrix, truth, has_reco=simulation.reco is not None)


def _compare_with_reco(simulation: Simulation, reco: Histogram, in_reco: Mask) -> list[Finding]:
    """Refuse a migration that far exceeds the simulated reco, and warn of doubtful fakes."""
    projection = simulation.migration.values.sum(axis=1)
    measured, explained = reco.values[in_reco].sum(), projection[in_reco].sum()
    fake_share = 1 - explained / measured if measured > 0 else -np.inf
    if fake_share < -_GROSS_EXCESS:
        raise InputError(
            f"The migration holds {explained:.6g} events, but the simulated reco only "
            f"{measured:.6g}. Check their normalisation, and whether one is a density."
        )
    notes = []
    if fake_share > _MOSTLY_FAKES:
        notes.append(
            finding(
                "normalisation_mismatch",
                f"Nearly everything ({fake_share:.1%}) of the simulated reco would be fakes. That "
                "suggests a normalisation mismatch: is the migration scaled differently?",
            )
        )
    short = in_reco & (projection - reco.values > _ROUNDED_EXCESS * np.abs(projection))
    if short.any():
        notes.append(
            finding(
                "negative_fakes",
                f"The simulated reco is below the migration's projection in "
                f"{simulation.reco_bins.name_bins(short)}, so the fakes are negative there.",
            )
        )
    return notes


def _doubts_about_truth(matrix: Matrix, truth: Histogram, has_reco: bool) -> list[Finding]:
    assert matrix.columns is not None
    outside = matrix.columns.outside
    notes = []
    if matrix.values.sum() < _TINY_EFFICIENCY * truth.values.sum():
        notes.append(
            finding(
                "normalisation_mismatch",
                f"The efficiency is only {matrix.values.sum() / truth.values.sum():.2g}. If the "
                "migration holds probabilities, give it as `response`.",
            )
        )
    beyond = truth.values[outside].sum() / truth.values.sum()
    if beyond > _NOTABLE_FLOW and not has_reco and not matrix.values[:, outside].any():
        notes.append(
            finding(
                "unrecorded_feed_in",
                f"{beyond:.0%} of the simulated truth lies outside its range, but the matrix has "
                "no such events. It is assumed that none feed in; give mc_reco if they do.",
            )
        )
    return notes


def _check_efficiency(matched: Array, noise: Array | float, truth: Histogram, inside: Mask) -> None:
    """Refuse efficiencies far above 1, unless the `noise` of the matched events explains them.

    In a sparse bin, a few weights of either sign can give any efficiency.
    """
    assert truth.bins is not None
    significant = matched - truth.values > _CHANCE_SIGMAS * noise
    efficiency = (significant * ratio(matched, np.maximum(truth.values, 0)))[inside]
    if efficiency.max() > IMPOSSIBLE_EFFICIENCY:
        raise InputError(
            f"Efficiencies reach {efficiency.max():.3g}, in "
            f"{truth.bins.inside.name_bins(efficiency > IMPOSSIBLE_EFFICIENCY)}. The likely cause "
            "is bin widths: if the simulated truth is per unit width, give it `density: true`. "
            "Otherwise check that it is normalised like the migration, and has its bin order."
        )


def _check_transposed(
    values: Array, in_reco: Mask, in_truth: Mask, truth: Histogram | None, reco: Histogram | None
) -> None:
    """Refuse a square migration if only its transpose has projections within their histograms."""
    core = values[np.ix_(in_reco, in_truth)]

    def overshoot(square: Array) -> float:
        """Return the largest share by which a projection exceeds its histogram."""
        shares = []
        for histogram, inside, axis in ((truth, in_truth, 0), (reco, in_reco, 1)):
            if histogram is not None:
                projection = square.sum(axis=axis)
                excess = projection - histogram.values[inside]
                shares.append(np.max(excess / np.maximum(np.abs(projection), 1e-300)))
        return float(max(shares, default=0))

    given, swapped = overshoot(core), overshoot(core.T)
    swap_cures = given > _ROUNDED_EXCESS and swapped < _NO_EXCESS
    swap_helps = given > _GROSS_EXCESS and swapped < given / _CLEAR_IMPROVEMENT
    if swap_cures or swap_helps:
        raise InputError(
            "The migration looks transposed: its projections exceed the simulated truth or reco "
            f"by up to {given:.1%}, but fit them when its axes are swapped. Check truth_axis."
        )


def check_orientation(simulation: Simulation) -> None:
    """Refuse a migration whose axes fit the other histograms only the other way round."""
    matrix = simulation.migration

    def fits(histogram: Histogram | None, axis: Binning | None, count: int) -> bool:
        if histogram is None:
            return True
        if histogram.bins is None or axis is None or histogram.bins.n_axes != axis.n_axes:
            return len(histogram.in_range().values) == (count if axis is None else len(axis.inside))
        try:
            BinLookup(axis).merge_map(histogram.bins)
        except InputError:
            return False
        return True

    def both_fit(candidate: Matrix) -> bool:
        n_reco, n_truth = candidate.values.shape
        truth_fits = fits(simulation.truth, candidate.columns, n_truth)
        return truth_fits and fits(simulation.reco, candidate.rows, n_reco)

    if not both_fit(matrix) and both_fit(matrix.transposed()):
        raise InputError(
            "The matrix looks transposed: its axes fit the other histograms only when swapped. "
            "Check truth_axis."
        )
