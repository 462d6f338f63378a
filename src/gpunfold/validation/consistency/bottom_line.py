"""The bottom-line test: a model must not be rejected more firmly after unfolding than before."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, correlation, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.inference.chi_squared import p_value
from gpunfold.inference.folding.link import FREE_RATE_ERROR
from gpunfold.inference.results.result import Result
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Experiment
from gpunfold.system.noise import add_noise, whiten
from gpunfold.system.system import System, full_system
from gpunfold.validation.names import BUMP, REWEIGHTED
from gpunfold.validation.verdicts import FAIL, NOT_RUN, PASS, WARNING, Verdict, pulls

# A test is sharpened only if the result rejects the model at this level.
_REJECTED = 1e-3
# The result's p-value must also be this many times below that of the data.
_SHARPER = 30
# Fewer degrees of freedom alone may sharpen a test, but cannot add to its excess χ² − ndf. That
# excess must therefore grow too, by this factor plus this margin.
_EXCESS_FACTOR = 1.1
_EXCESS_MARGIN = 2
# Models that the data reject beyond this p-value are not judged: between two overwhelming
# rejections, the size of χ² says nothing.
_OVERWHELMING = 1e-12
# If the unfolded χ² covers this share of all directions, single bins have nothing to add.
_NEARLY_ALL = 0.8


@dataclass(frozen=True)
class BottomLine:
    """The χ² between the data and a model, before and after unfolding.

    `worst_bin` has the largest pull. `sharpened` says that the test fails. A model that the data
    reject overwhelmingly is not `judged`.
    """

    reco_chi2: float
    reco_ndf: int
    reco_p_value: float
    unfolded_chi2: float
    unfolded_ndf: int
    unfolded_p_value: float
    worst_bin: int
    sharpened: bool
    judged: bool


class _ChiSquared(NamedTuple):
    """A χ² test. The p-value comes first, so that `min` gives the firmest rejection."""

    p_value: float
    chi2: float
    ndf: int


def bottom_line(
    experiment: Experiment, result: Result, model: Array, signal: Array | None
) -> BottomLine:
    """Compare a `model` of all truth bins with the data, before and after unfolding.

    `signal` is the model's expectation in reco, if it was folded on finer bins.
    """
    before = _before_unfolding(experiment, result, model, signal)
    residuals = pulls(result, model[~experiment.measurement.truth.outside])
    worst_bin = int(np.abs(residuals).argmax())
    after = _after_unfolding(result, residuals, worst_bin)
    allowed_excess = _EXCESS_FACTOR * max(before.chi2 - before.ndf, 0) + _EXCESS_MARGIN
    judged = before.p_value > _OVERWHELMING
    sharpened = (
        after.chi2 - after.ndf > allowed_excess
        and after.p_value < min(_REJECTED, before.p_value / _SHARPER)
        and judged
    )
    return BottomLine(
        reco_chi2=before.chi2,
        reco_ndf=before.ndf,
        reco_p_value=before.p_value,
        unfolded_chi2=after.chi2,
        unfolded_ndf=after.ndf,
        unfolded_p_value=after.p_value,
        worst_bin=worst_bin,
        sharpened=sharpened,
        judged=judged,
    )


def _after_unfolding(result: Result, residuals: Array, worst_bin: int) -> _ChiSquared:
    """Return the χ² of the result's `residuals`, which are in units of its errors.

    A regularised covariance is nearly singular, so χ² is taken over as many of its leading
    directions as the data determine, or over the worst single bin if that is worse.
    """
    n_bins = len(residuals)
    eigenvalues, vectors = np.linalg.eigh(correlation(result.covariance))
    ndf = int(np.clip(result.effective_dof + 1e-6, 1, n_bins))
    chi2 = float(ratio((vectors.T @ residuals)[-ndf:] ** 2, eigenvalues[-ndf:]).sum())
    tests = [_ChiSquared(p_value(chi2, ndf), chi2, ndf)]
    if ndf < _NEARLY_ALL * n_bins:
        # The factor on the p-value allows for having picked the worst of all bins.
        single = float(residuals[worst_bin] ** 2)
        tests.append(_ChiSquared(n_bins * p_value(single, 1), single, 1))
    return min(tests)


def _before_unfolding(
    experiment: Experiment, result: Result, model: Array, signal: Array | None
) -> _ChiSquared:
    """Return the χ² of the part of data − folded model that a change of the truth can explain.

    Its covariance has the same sources of uncertainty as the result.
    """
    observation = experiment.observation
    rates = {name: rate.value for name, rate in result.rates.items()}
    measurement = experiment.measurement.with_rates(rates)
    system = full_system(measurement.without_nuisances(), observation.covariance)
    fitted, used = system.selection.fitted, system.selection.used
    estimate = model.copy()
    estimate[~measurement.truth.outside] = result.values
    estimate = estimate[fitted][None]
    data = observation.values[:, used]
    folded = system.response @ model[fitted] if signal is None else signal[used]
    shifts = _shifts_by_sources(measurement, system, result, estimate[0])
    columns = np.column_stack([data[0] - folded - system.background, system.response])
    # Methods take their variances from the fit or from the data, never from the model. The larger
    # χ² of the two counts.
    chi2s = []
    for noise in (system.data_noise(result.refolded[None, used]), system.observed_noise(data)):
        noise = system.add_sample_noise(noise, system.simulation_covariance(estimate), {})
        if np.any(shifts):
            noise = add_noise(noise, (np.transpose(shifts) @ shifts)[None])
        white = whiten(noise, columns)[0]
        residual, response = white[:, 0], white[:, 1:]
        explainable = np.linalg.qr(response)[0]
        chi2s.append(float(((explainable.T @ residual) ** 2).sum()))
    chi2, ndf = max(chi2s), min(system.response.shape)
    return _ChiSquared(p_value(chi2, ndf), chi2, ndf)


def _shifts_by_sources(
    measurement: Measurement, system: System, result: Result, estimate: Array
) -> list[Array]:
    """Return the 1 σ shifts of the used reco bins by each background and by each systematic."""
    used = system.selection.used
    shifts = []
    for background in measurement.backgrounds.values():
        shift = FREE_RATE_ERROR * background.values if background.free else background.shift
        shifts.append(shift[used])
    if link := result.internal.link:
        for changes in link.changes_at_data:
            relative, absolute = changes[:, 0, used], changes[:, 1, used]
            shifts.extend(relative * (system.response @ estimate) + absolute)
    return shifts


def bottom_line_verdict(tests: dict[str, BottomLine], bins: Binning, has_prior: bool) -> Verdict:
    """Return the verdict on the tests of all models, which are given by name.

    A prior may well reject a faint bump, or a fit to the data's noise, so those only warn.
    """
    failed = {name: test for name, test in tests.items() if test.sharpened}
    judged = sum(test.judged for test in tests.values())
    if not judged:
        text = f"The data reject all {len(tests)} models so firmly that none can be judged."
        return Verdict("bottom line", NOT_RUN, text)
    if not failed:
        text = f"Unfolding does not sharpen the χ² between the data and {judged} model(s)."
        if judged < len(tests):
            text += f" {len(tests) - judged} more are too far from the data to be judged."
        return Verdict("bottom line", PASS, text)
    cases = "; ".join(
        f"for the {name} model from {test.reco_chi2:.3g}/{test.reco_ndf} "
        f"(p = {test.reco_p_value:.1g}) to {test.unfolded_chi2:.3g}/{test.unfolded_ndf} "
        f"(p = {test.unfolded_p_value:.1g}), most in {bins.label(test.worst_bin)}"
        for name, test in failed.items()
    )
    text = f"Unfolding sharpens the χ², so the errors claim more than the data hold: {cases}."
    status = WARNING if has_prior and failed.keys() <= {BUMP, REWEIGHTED} else FAIL
    worst_bins = sorted({test.worst_bin for test in failed.values()})
    return Verdict("bottom line", status, text, worst_bins)
