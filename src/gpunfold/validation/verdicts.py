"""Tests that can fail, with their outcome in plain words."""

from __future__ import annotations

from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from gpunfold.basics.arrays import Array, Mask, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.inference.chi_squared import p_value
from gpunfold.inference.results.intervals import sigmas
from gpunfold.inference.results.result import Result
from gpunfold.model.source_names import MARGIN
from gpunfold.validation.names import BUMP
from gpunfold.validation.tally import Tally

PASS, WARNING, FAIL, NOT_RUN = "pass", "warning", "fail", "not run"
# Coverage is judged as that of errors this share of the right ones, at any level: for the mean and
# for one bin to fail, and for a bin to be named. Enough toys would find the last share.
_MEAN_FAILS, _BIN_FAILS, _BIN_WARNS, _TO_BE_FOUND = 0.8, 0.45, 0.8, 0.7
_CHANCE = 0.00135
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


def _covered_by(share: float, level: float) -> float:
    return 2 * NormalDist().cdf(share * sigmas(level)) - 1


def _is_short(covered: Array, toys: int, level: float) -> Mask:
    """Whether so few toys are covered by chance only rarely."""
    from scipy.special import bdtr

    return np.asarray(bdtr(np.round(covered * toys).astype(int), toys, level) < _CHANCE)


def coverage_verdict(name: str, tally: Tally, bins: Binning, level: float) -> Verdict:
    """A shortfall counts only if the toys are enough to be sure of it. So does a pass."""
    filled, coverage = tally.truth > 0, tally.mean("covered")
    short = filled & (coverage < _covered_by(_BIN_WARNS, level))
    short &= _is_short(coverage, tally.toys, level)
    mean, worst = float(coverage[filled].mean()), float(coverage[filled].min())
    digits = 0 if level < 0.96 else 2
    text = (
        f"On the {name} truth, the {level:.{digits}%} intervals cover {mean:.{digits}%} of the "
        f"time on average and {worst:.{digits}%} in the worst bin ({tally.toys} toys)."
    )
    status = PASS
    if short.any():
        failing = mean < _covered_by(_MEAN_FAILS, level) or worst < _covered_by(_BIN_FAILS, level)
        status = FAIL if failing and name != BUMP else WARNING
        biased = np.abs(tally.mean("pull")[short]).mean() > tally.spread("pull")[short].mean() / 2
        cause = "the estimate is biased" if biased else "the errors are too small"
        text += f" They fall short in {bins.name_bins(short)}, where {cause}."
        if name == BUMP:
            text += " No method that adapts to the data covers a feature that they barely show."
    elif not _is_short(np.array(_covered_by(_TO_BE_FOUND, level)), tally.toys, level):
        status = WARNING
        text += " That is too few toys to tell."
    if tally.failed:
        text += f" {tally.failed} fits did not converge."
        if status == PASS and tally.failed > 0.01 * tally.toys:
            status = WARNING
    return Verdict(f"coverage: {name}", status, text, _rows(short))


def pulls(result: Result, truth: Array) -> Array:
    """Residuals in errors; of the logarithm for a positive estimator, like its intervals."""
    residual = result.values - truth
    if result.internal.skew != "none":
        both = (truth > 0) & (result.values > 0)
        logs = np.log(np.where(both, ratio(result.values, truth), 1))
        residual = np.where(both, result.values * logs, residual)
    return ratio(residual, result.errors)


def closure_verdict(result: Result, truth: Array) -> Verdict:
    """Whether an independent sample unfolds to its known truth: by bin, in total, and folded."""
    chance, sizes = _FALSE_ALARM / 3, np.abs(pulls(result, truth))
    off = sizes > NormalDist().inv_cdf(1 - chance / (2 * len(sizes)))
    # The conservative margin is for the bias of single bins.
    variance = sum(c.sum() for name, c in result.covariances.items() if name != MARGIN)
    total = float(ratio(result.values.sum() - truth.sum(), np.sqrt(max(variance, 0))))
    folded = result.test(truth)
    figures = (
        f"the largest pull is {sizes.max():.1f}, that of the total {total:+.1f}, and the folded "
        f"truth has χ² = {folded.chi2:.3g} for {folded.ndf} degrees of freedom"
    )
    if off.any() or min(p_value(total**2, 1), folded.p_value) < chance:
        bins = f" in {result.internal.bins.name_bins(off)}" if off.any() else ""
        text = f"An independent sample does not unfold to its truth{bins}: {figures}."
        return Verdict("closure", FAIL, text, _rows(off))
    return Verdict("closure", PASS, f"An independent sample unfolds to its truth: {figures}.")
