"""The verdicts of the goodness of fit, and of the coverage and closure tests, in plain words."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from gpunfold.basics import finding_codes
from gpunfold.basics.arrays import Array, Mask, ratio
from gpunfold.basics.findings import Finding, finding
from gpunfold.histograms.binning import Binning
from gpunfold.inference.chi_squared import p_value
from gpunfold.inference.results.intervals import sigmas
from gpunfold.inference.results.result import Result
from gpunfold.model.source_names import MARGIN
from gpunfold.validation.names import BUMP
from gpunfold.validation.tally import Tally

PASS, WARNING, FAIL, NOT_RUN = "pass", "warning", "fail", "not run"
GOODNESS_OF_FIT = "goodness of fit"
OWN_SAMPLE = "own-sample closure"

# A coverage is judged by the size of the errors that would give it, as a share of the right ones.
# That works at any level. At 68 %, the shares 0.8 and 0.45 cover 58 % and 35 %.
# A bin is named in a warning if it covers less than errors of this share would.
_BIN_WARNS = 0.8
# The test fails if, in addition, the mean or the worst bin covers less than with these shares.
_MEAN_FAILS = 0.8
_BIN_FAILS = 0.45
# A pass needs enough toys to reveal errors of this share.
_TO_BE_FOUND = 0.7
# A shortfall is significant if its probability by chance is below this, which is 3 σ.
_CHANCE = 0.00135
# A pass becomes a warning if more than this share of the fits did not converge.
_MOST_UNCONVERGED = 0.01
# From this level on, percentages get two decimals, so that 99.7 % is not written as 100 %.
_HIGH_LEVEL = 0.96
# The chance that a correct unfolding fails closure, shared equally by the test's three parts.
_FALSE_ALARM = 1e-3
# With fewer degrees of freedom than this, a good fit says nothing.
_FEWEST_DEGREES = 0.1
# The pulls from which the simulation's own sample gives a warning, and a failure.
_OWN_PULL_WARNS, _OWN_PULL_FAILS = 1.0, 3.0


@dataclass(frozen=True)
class Verdict:
    """The outcome of one test. `bins` holds the row numbers, from 0, of the bins at fault."""

    test: str
    status: str
    text: str
    bins: list[int] = field(default_factory=list)


def as_findings(verdicts: Iterable[Verdict]) -> list[Finding]:
    """Return a finding for each verdict that warns or fails. Its code is the kind of test."""
    return [
        finding(
            re.sub("[ -]", "_", verdict.test.partition(":")[0]),
            verdict.text,
            severity=finding_codes.FAILURE if verdict.status == FAIL else finding_codes.WARNING,
            bins=verdict.bins,
        )
        for verdict in verdicts
        if verdict.status in (WARNING, FAIL)
    ]


def fit_verdict(fit: Result) -> Verdict:
    """Return the verdict on whether the result, folded back, describes the data."""
    goodness = fit.goodness_of_fit
    figures = f"χ² is {goodness.chi2:.4g} for {goodness.ndf:.3g} degrees of freedom"
    if not fit.converged:
        return Verdict(GOODNESS_OF_FIT, FAIL, "The fit did not converge.")
    if any(found.code == "poor_fit" for found in fit.findings):
        text = f"The result, folded back, does not describe the data: {figures}."
        if goodness.p_value >= _FALSE_ALARM:
            text = f"The data are described only with extreme nuisances or wider errors: {figures}."
        return Verdict(GOODNESS_OF_FIT, FAIL, text)
    if goodness.ndf < _FEWEST_DEGREES:
        text = "The fit has as many parameters as there are reco bins, so any data would fit."
        return Verdict(GOODNESS_OF_FIT, NOT_RUN, text)
    text = f"The result, folded back, describes the data: {figures} (p = {goodness.p_value:.2g})."
    return Verdict(GOODNESS_OF_FIT, PASS, text)


def _rows(mask: Mask) -> list[int]:
    return [int(row) for row in np.flatnonzero(mask)]


def _covered_by(share: float, level: float) -> float:
    """Return the coverage of Gaussian intervals that have this share of the right width."""
    return 2 * NormalDist().cdf(share * sigmas(level)) - 1


def _is_significantly_short(covered: Array, toys: int, level: float) -> Mask:
    """Whether correct intervals would only rarely cover so small a share of the toys."""
    from scipy.special import bdtr

    return np.asarray(bdtr(np.round(covered * toys).astype(int), toys, level) < _CHANCE)


def coverage_verdict(name: str, tally: Tally, bins: Binning, level: float) -> Verdict:
    """Return the verdict on the coverage of the toys of the test truth with this `name`.

    A shortfall counts only if the toys are enough to be sure of it. So does a pass.
    """
    filled = tally.truth > 0
    coverage = tally.mean("covered")
    short = filled & (coverage < _covered_by(_BIN_WARNS, level))
    short &= _is_significantly_short(coverage, tally.toys, level)
    mean, worst = float(coverage[filled].mean()), float(coverage[filled].min())
    digits = 0 if level < _HIGH_LEVEL else 2
    text = (
        f"On the {name} truth, the {level:.{digits}%} intervals cover {mean:.{digits}%} of the "
        f"time on average and {worst:.{digits}%} in the worst bin ({tally.toys} toys)."
    )
    status = PASS
    if short.any():
        failing = mean < _covered_by(_MEAN_FAILS, level) or worst < _covered_by(_BIN_FAILS, level)
        status = FAIL if failing and name != BUMP else WARNING
        # Bias gets the blame if the pulls are off centre by more than half their width.
        biased = np.abs(tally.mean("pull")[short]).mean() > tally.spread("pull")[short].mean() / 2
        cause = "the estimate is biased" if biased else "the errors are too small"
        text += f" They fall short in {bins.name_bins(short)}, where {cause}."
        if name == BUMP:
            text += " No method that adapts to the data covers a feature that they barely show."
    elif not _is_significantly_short(np.array(_covered_by(_TO_BE_FOUND, level)), tally.toys, level):
        status = WARNING
        text += " That is too few toys to tell."
    if tally.failed:
        text += f" {tally.failed} fits did not converge."
        if status == PASS and tally.failed > _MOST_UNCONVERGED * tally.toys:
            status = WARNING
    return Verdict(f"coverage: {name}", status, text, _rows(short))


def pulls(result: Result, truth: Array) -> Array:
    """Return result − truth in units of the result's errors.

    For a positive estimator, whose intervals are skewed, that is the pull of the logarithm.
    """
    residual = result.values - truth
    if result.internal.skew != "none":
        positive = (truth > 0) & (result.values > 0)
        logs = np.log(np.where(positive, ratio(result.values, truth), 1))
        residual = np.where(positive, result.values * logs, residual)
    return ratio(residual, result.errors)


def closure_verdict(result: Result, truth: Array) -> Verdict:
    """Return the verdict on whether an independent sample unfolds to its known truth.

    Three things are tested: the pull of each bin, that of the total, and the folded truth's χ².
    """
    chance = _FALSE_ALARM / 3
    sizes = np.abs(pulls(result, truth))
    off = sizes > NormalDist().inv_cdf(1 - chance / (2 * len(sizes)))
    # The conservative margin is for the bias of single bins, so the total's error leaves it out.
    variance = sum(matrix.sum() for name, matrix in result.covariances.items() if name != MARGIN)
    total_pull = float(ratio(result.values.sum() - truth.sum(), np.sqrt(max(variance, 0))))
    folded = result.test(truth)
    figures = (
        f"the largest pull is {sizes.max():.1f}, that of the total {total_pull:+.1f}, and the "
        f"folded truth has χ² = {folded.chi2:.3g} for {folded.ndf} degrees of freedom"
    )
    if off.any() or min(p_value(total_pull**2, 1), folded.p_value) < chance:
        bins = f" in {result.internal.bins.name_bins(off)}" if off.any() else ""
        text = f"An independent sample does not unfold to its truth{bins}: {figures}."
        return Verdict("closure", FAIL, text, _rows(off))
    return Verdict("closure", PASS, f"An independent sample unfolds to its truth: {figures}.")


def own_sample_verdict(result: Result, truth: Array) -> Verdict:
    """Return the verdict on whether the simulation's own reco histogram unfolds to its truth.

    That sample does not fluctuate against the response, so any pull is a bias.
    """
    sizes = np.abs(pulls(result, truth)) * ~result.unmeasured
    subject, figure = (
        "The simulation's own reco histogram",
        f"the largest pull is {sizes.max():.2f}",
    )
    if not (off := sizes > _OWN_PULL_WARNS).any():
        return Verdict(OWN_SAMPLE, PASS, f"{subject} unfolds to its truth: {figure}.")
    text = f"{subject} misses its truth in {result.internal.bins.name_bins(off)}: {figure}."
    return Verdict(OWN_SAMPLE, FAIL if sizes.max() > _OWN_PULL_FAILS else WARNING, text, _rows(off))
