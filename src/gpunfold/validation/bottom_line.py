"""Unfolding must not tell a model from the data better than the data themselves do."""

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, correlation, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.inference.chi_squared import p_value
from gpunfold.inference.folding.link import FREE_RATE
from gpunfold.inference.results.result import Result
from gpunfold.model.observation import Experiment
from gpunfold.system.noise import add_noise, whiten
from gpunfold.system.system import full_system
from gpunfold.validation.names import BUMP, REWEIGHTED
from gpunfold.validation.verdicts import FAIL, PASS, WARNING, Verdict, pulls

# A model counts if the result rejects it at this level, and this many times more than the data.
_REJECTED, _SHARPER = 1e-3, 30
# Between two overwhelming rejections, the size of χ² says nothing.
_OVERWHELMING = 1e-12
# With this share of the directions, single bins have nothing to add.
_NEARLY_ALL = 0.8


@dataclass(frozen=True)
class BottomLine:
    """χ² between the data and a model, before and after unfolding."""

    reco_chi2: float
    reco_ndf: int
    reco_p_value: float
    unfolded_chi2: float
    unfolded_ndf: int
    unfolded_p_value: float
    worst_bin: int
    sharpened: bool


def bottom_line(
    experiment: Experiment, result: Result, model: Array, signal: Array | None
) -> BottomLine:
    """A regularised covariance is nearly singular, so the unfolded χ² is taken over as many of
    its leading directions as the data determine, or over the worst single bin if that is worse.
    """
    before, ndf = _in_reco(experiment, result, model, signal)
    residuals = pulls(result, model[~experiment.measurement.truth.outside])
    eigenvalues, vectors = np.linalg.eigh(correlation(result.covariance))
    count = int(np.clip(result.effective_dof + 1e-6, 1, len(residuals)))
    leading = float(ratio((vectors.T @ residuals)[-count:] ** 2, eigenvalues[-count:]).sum())
    worst = int(np.abs(residuals).argmax())
    single = float(residuals[worst] ** 2)
    tests = [(p_value(leading, count), leading, count)]
    if count < _NEARLY_ALL * len(residuals):
        tests.append((len(residuals) * p_value(single, 1), single, 1))
    (p_after, after, count), p_before = min(tests), p_value(before, ndf)
    # Fewer degrees of freedom alone may sharpen a test, but cannot add to the excess of its χ².
    grown = after - count > 1.1 * max(before - ndf, 0) + 2
    sharpened = grown and p_after < min(_REJECTED, p_before / _SHARPER)
    return BottomLine(
        before, ndf, p_before, after, count, p_after, worst, sharpened and p_before > _OVERWHELMING
    )


def _in_reco(
    experiment: Experiment, result: Result, model: Array, signal: Array | None
) -> tuple[float, int]:
    """Of the part of the residual that a truth can explain, with the result's own sources."""
    measurement, observation = experiment.measurement, experiment.observation
    measurement = measurement.with_rates({n: rate.value for n, rate in result.rates.items()})
    system = full_system(measurement.without_nuisances(), observation.covariance)
    fitted, used, link = system.selection.fitted, system.selection.used, result.internal.link
    estimate = model.copy()
    estimate[~measurement.truth.outside] = result.values
    data, found = observation.values[:, used], estimate[fitted][None]
    folded = system.response @ model[fitted] if signal is None else signal[used]
    backgrounds = measurement.backgrounds.values()
    shifts = [(FREE_RATE * b.values if b.free else b.shift)[used] for b in backgrounds]
    for changes in link.changes.values() if link else ():
        shifts += list(changes[:, 0, used] * (system.response @ found[0]) + changes[:, 1, used])
    columns = np.column_stack([data[0] - folded - system.background, system.response])
    sizes = []
    # Methods take their variances from the fit or from the data, never from the model.
    for noise in (system.data_noise(result.refolded[None, used]), system.stored_noise(data)):
        noise = system.add_sample_noise(noise, system.simulation_covariance(found), {})
        if np.any(shifts):
            noise = add_noise(noise, (np.transpose(shifts) @ shifts)[None])
        white = whiten(noise, columns)[0]
        basis = np.linalg.qr(white[:, 1:])[0]
        sizes.append(float(((basis.T @ white[:, 0]) ** 2).sum()))
    return max(sizes), min(system.response.shape)


def bottom_line_verdict(tests: dict[str, BottomLine], bins: Binning, has_prior: bool) -> Verdict:
    """A prior may well reject a faint bump, or a fit to the data's noise, so those warn."""
    failed = {name: test for name, test in tests.items() if test.sharpened}
    if not failed:
        text = f"Unfolding does not sharpen the χ² between the data and {len(tests)} models."
        return Verdict("bottom line", PASS, text)
    cases = "; ".join(
        f"for the {name} model from {test.reco_chi2:.3g}/{test.reco_ndf} "
        f"(p = {test.reco_p_value:.1g}) to {test.unfolded_chi2:.3g}/{test.unfolded_ndf} "
        f"(p = {test.unfolded_p_value:.1g}), most in {bins.label(test.worst_bin)}"
        for name, test in failed.items()
    )
    text = f"Unfolding sharpens the χ², so the errors claim more than the data hold: {cases}."
    status = WARNING if has_prior and failed.keys() <= {BUMP, REWEIGHTED} else FAIL
    return Verdict("bottom line", status, text, sorted({t.worst_bin for t in failed.values()}))
