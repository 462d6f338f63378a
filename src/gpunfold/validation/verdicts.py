"""Tests that can fail, with their outcome in plain words."""

from __future__ import annotations

from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from gpunfold.arrays import Array, Mask, correlation, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.inference.result import Result
from gpunfold.model.measurement import Measurement
from gpunfold.model.noise import chi_squared
from gpunfold.model.observation import Observation
from gpunfold.validation.tally import Tally
from gpunfold.validation.truths import full_system

PASS, WARNING, FAIL, NOT_RUN = "pass", "warning", "fail", "not run"
# Shares of the nominal level: for the mean and for one bin to fail, and for a bin to be named.
_MEAN_FAILS, _BIN_FAILS, _BIN_WARNS = 0.85, 0.5, 0.85
_SIGNIFICANCE = 3.0
_FALSE_ALARM = 1e-3


@dataclass(frozen=True)
class Verdict:
    """`bins` holds the row numbers, from 0, of the bins at fault."""

    test: str
    status: str
    text: str
    bins: list[int] = field(default_factory=list)


def _rows(mask: Mask) -> list[int]:
    return [int(row) for row in np.flatnonzero(mask)]


def coverage_verdict(name: str, tally: Tally, bins: Binning, level: float) -> Verdict:
    """A shortfall counts only if the toys are enough to be sure of it."""
    filled, coverage = tally.truth > 0, tally.mean("covered")
    noise = np.sqrt(level * (1 - level) / tally.toys)
    short = filled & (coverage < min(_BIN_WARNS * level, level - _SIGNIFICANCE * noise))
    mean, worst = float(coverage[filled].mean()), float(coverage[filled].min())
    text = (
        f"On the {name} truth, the {level:.0%} intervals cover {mean:.0%} of the time on average "
        f"and {worst:.0%} in the worst bin ({tally.toys} toys)."
    )
    status = PASS
    if short.any():
        failing = mean < _MEAN_FAILS * level or worst < _BIN_FAILS * level
        status = FAIL if failing else WARNING
        biased = np.abs(tally.mean("pull")[short]).mean() > tally.spread("pull")[short].mean() / 2
        cause = "the estimate is biased" if biased else "the errors are too small"
        text += f" They fall short in {bins.name_bins(short)}, where {cause}."
    if tally.failed:
        text += f" {tally.failed} fits did not converge."
        if status == PASS and tally.failed > 0.01 * tally.toys:
            status = WARNING
    return Verdict(f"coverage: {name}", status, text, _rows(short))


def pulls(result: Result, truth: Array) -> Array:
    """Residuals in errors; of the logarithm for a positive estimator, like its intervals."""
    residual = result.values - truth
    if result.internal.positive:
        both = (truth > 0) & (result.values > 0)
        logs = np.log(np.where(both, ratio(result.values, truth), 1))
        residual = np.where(both, result.values * logs, residual)
    return ratio(residual, result.errors)


def closure_verdict(result: Result, truth: Array) -> Verdict:
    """Whether a sample independent of the response's unfolds to its known truth."""
    sizes = np.abs(pulls(result, truth))
    off = sizes > NormalDist().inv_cdf(1 - _FALSE_ALARM / (2 * len(sizes)))
    largest = f"the largest pull is {sizes.max():.1f}"
    if off.any():
        bins = result.internal.bins.name_bins(off)
        text = f"An independent sample does not unfold to its truth in {bins}: {largest}."
        return Verdict("closure", FAIL, text, _rows(off))
    return Verdict("closure", PASS, f"An independent sample unfolds to its truth: {largest}.")


@dataclass(frozen=True)
class BottomLine:
    """χ² between the data and a model, before and after unfolding."""

    reco_chi2: float
    unfolded_chi2: float
    worst_bin: int
    sharpened: bool


def bottom_line(
    measurement: Measurement,
    observation: Observation,
    result: Result,
    model: Array,
    signal: Array | None,
) -> BottomLine:
    """A regularised covariance is nearly singular, so the unfolded χ² is taken over as many of
    its leading directions as the data determine, or over the worst single bin if that is more.
    """
    system = full_system(measurement.without_nuisances(), observation.covariance)
    data, truth = observation.values[:, system.selection.used], model[system.selection.fitted][None]
    expected = (
        system.fold(truth) if signal is None else signal[system.selection.used] + system.background
    )
    reco_chi2 = float(chi_squared(system.noise(truth), data - expected)[0])
    residuals = pulls(result, model[~measurement.truth.outside])
    eigenvalues, vectors = np.linalg.eigh(correlation(result.covariance))
    leading = slice(-max(int(result.effective_dof + 1e-6), 1), None)
    chi2 = ratio((vectors.T @ residuals)[leading] ** 2, eigenvalues[leading]).sum()
    worst = int(np.abs(residuals).argmax())
    unfolded_chi2 = float(max(chi2, residuals[worst] ** 2))
    # Between two overwhelming rejections, the size of χ² says nothing.
    undecided = bool(reco_chi2 < data.size + 20 * np.sqrt(2 * data.size))
    sharpened = undecided and unfolded_chi2 > 1.1 * reco_chi2 + 1
    return BottomLine(reco_chi2, unfolded_chi2, worst, sharpened)


def bottom_line_verdict(tests: dict[str, BottomLine], bins: Binning) -> Verdict:
    """Unfolding must not tell a model from the data better than the data themselves do."""
    failed = {name: test for name, test in tests.items() if test.sharpened}
    if not failed:
        text = f"Unfolding does not sharpen the χ² between the data and {len(tests)} models."
        return Verdict("bottom line", PASS, text)
    cases = "; ".join(
        f"for the {name} model from {test.reco_chi2:.3g} to {test.unfolded_chi2:.3g}, most in "
        f"{bins.label(test.worst_bin)}"
        for name, test in failed.items()
    )
    text = f"Unfolding sharpens the χ², so the errors claim more than the data hold: {cases}."
    return Verdict("bottom line", FAIL, text, sorted({t.worst_bin for t in failed.values()}))
