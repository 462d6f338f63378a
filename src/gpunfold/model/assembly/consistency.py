"""Whether the simulated histograms can come from one simulation."""

import numpy as np

from gpunfold.basics.arrays import Array, Mask, ratio
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.assembly.simulation import Simulation
from gpunfold.model.response import IMPOSSIBLE_EFFICIENCY

_TOLERANCE = 0.05
_TINY_EFFICIENCY = 1e-3
_MOSTLY_FAKES = 0.9


def check_simulation(simulation: Simulation, probabilities: bool, units: bool = False) -> list[str]:
    """Refuse what cannot be right, and return warnings about what is doubtful."""
    matrix, truth, reco = simulation.migration, simulation.truth, simulation.reco
    assert matrix.rows is not None and matrix.columns is not None
    in_truth, in_reco = ~matrix.columns.outside, ~matrix.rows.outside
    if not matrix.values[np.ix_(in_reco, in_truth)].sum() > 0:
        raise InputError("The migration has no events within the ranges of truth and reco.")
    matched, projection = matrix.values[in_reco].sum(axis=0), matrix.values.sum(axis=1)
    if truth is not None and not (truth.values[in_truth] > 0).any():
        raise InputError("The simulated truth has no events within its range.")
    if in_truth.sum() == in_reco.sum() and not probabilities:
        _check_transposed(matrix.values, in_reco, in_truth, truth, reco)

    notes = []
    if units:
        pass  # any sums are possible
    elif truth is not None:
        noise = 0.0 if matrix.variances is None else np.sqrt(matrix.variances[in_reco].sum(axis=0))
        _check_efficiency(matched, noise, truth, in_truth)
        notes += _doubts_about_truth(matrix, truth, has_reco=reco is not None)
    else:
        lost = 1 - matched[in_truth].sum() / matrix.values[:, in_truth].sum()
        notes.append(
            "There is no simulated truth (mc_truth), so the migration's reco flow bins are assumed "
            f"to hold all lost events: {lost:.1%}. If more are lost, the result is too low."
        )
    if reco is not None:
        measured, explained = reco.values[in_reco], projection[in_reco]
        fake_share = 1 - explained.sum() / measured.sum() if measured.sum() > 0 else -np.inf
        if fake_share > _MOSTLY_FAKES:
            notes.append(
                f"Nearly everything ({fake_share:.1%}) of the simulated reco would be fakes. That "
                "suggests a normalisation mismatch: is the migration scaled differently?"
            )
        if fake_share < -_TOLERANCE:
            raise InputError(
                f"The migration holds {explained.sum():.6g} events, but the simulated reco only "
                f"{measured.sum():.6g}. Check their normalisation, and whether one is a density."
            )
        if (short := in_reco & (projection - reco.values > 1e-3 * np.abs(projection))).any():
            notes.append(
                f"The simulated reco is below the migration's projection in "
                f"{matrix.rows.name_bins(short)}, so the fakes are negative there."
            )
    return notes


def _doubts_about_truth(matrix: Matrix, truth: Histogram, has_reco: bool) -> list[str]:
    assert matrix.columns is not None
    outside, notes = matrix.columns.outside, []
    if matrix.values.sum() < _TINY_EFFICIENCY * truth.values.sum():
        notes.append(
            f"The efficiency is only {matrix.values.sum() / truth.values.sum():.2g}. If the "
            "migration holds probabilities, give it as `response`."
        )
    beyond = truth.values[outside].sum() / truth.values.sum()
    if beyond > 0.01 and not has_reco and not matrix.values[:, outside].any():
        notes.append(
            f"{beyond:.0%} of the simulated truth lies outside its range, but the matrix has no "
            "such events. It is assumed that none feed in; give mc_reco if they do."
        )
    return notes


def _check_efficiency(matched: Array, noise: Array | float, truth: Histogram, inside: Mask) -> None:
    """In a sparse bin, a few weights of either sign can give any efficiency."""
    assert truth.bins is not None
    significant = matched - truth.values > 3 * noise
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
    """No projection can exceed its histogram. See whether only the transpose obeys that."""
    core = values[np.ix_(in_reco, in_truth)]

    def overshoot(square: Array) -> float:
        pairs = [(truth, in_truth, square.sum(axis=0)), (reco, in_reco, square.sum(axis=1))]
        shares = [
            np.max((projection - h.values[inside]) / np.maximum(np.abs(projection), 1e-300))
            for h, inside, projection in pairs
            if h is not None
        ]
        return float(max(shares, default=0))

    given, swapped = overshoot(core), overshoot(core.T)
    if (given > 1e-3 and swapped < 1e-5) or (given > _TOLERANCE and swapped < given / 4):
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

    def both_fit(m: Matrix) -> bool:
        rows, columns = m.values.shape
        return fits(simulation.truth, m.columns, columns) and fits(simulation.reco, m.rows, rows)

    if not both_fit(matrix) and both_fit(matrix.transposed()):
        raise InputError(
            "The matrix looks transposed: its axes fit the other histograms only when swapped. "
            "Check truth_axis."
        )
