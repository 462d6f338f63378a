"""The outcome of all tests of one result."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.display import presentation
from gpunfold.basics.findings import Finding, gravest_first
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.inference.fitting.procedure import Procedure
from gpunfold.inference.fitting.treatment import as_fitted_by
from gpunfold.inference.results.result import Result
from gpunfold.methods.base import Method
from gpunfold.model.backgrounds import FIXED_FAKES
from gpunfold.model.labels import Labels
from gpunfold.model.observation import Experiment
from gpunfold.validation import verdicts
from gpunfold.validation.consistency.bottom_line import bottom_line, bottom_line_verdict
from gpunfold.validation.consistency.own_covariance import own_covariance_verdicts
from gpunfold.validation.names import REFERENCE
from gpunfold.validation.samples import ClosureSample, Samples
from gpunfold.validation.tally import Tally
from gpunfold.validation.verdicts import NOT_RUN, OWN_SAMPLE, Verdict


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Validation:
    """The outcome of `validate`. validation.json has the same entries.

    Attributes
    ----------
    level
        The probability of the intervals.
    verdicts
        One for each test, the goodness of fit first, with its name as `test`, a `status` ("pass",
        "warning", "fail" or "not run"), a `text` in plain words, and the `bins` at fault.
    closure
        The independent sample's `truth`, `values`, `lower`, `upper` and `pulls`, if there is one.
    own_sample_closure
        The same for the simulation's own reco histogram, scaled to the data.
    coverage
        For each test truth, arrays by bin such as `bias`, `coverage` and `interval_width`.
    bottom_line
        For each model, χ² before and after unfolding, with degrees of freedom and p-values.
    truths
        The test truths and the reference, scaled to the data.
    hidden_bump
        For each bin, the relative height of a bump there that the data would not show at 3 σ.
    systematics
        Whether toys and their intervals include the systematics that stay outside the fit.
    notes
        Assumptions about the test samples, as texts.
    findings
        Those notes, and a `Finding` for each test that warns or fails. That of the goodness of fit
        is among the result's findings.
    """

    level: float
    verdicts: list[Verdict]
    closure: dict[str, Any] | None
    own_sample_closure: dict[str, Any] | None
    coverage: dict[str, dict[str, Any]]
    bottom_line: dict[str, dict[str, Any]]
    truths: dict[str, Array]
    hidden_bump: Array | None
    systematics: bool
    notes: tuple[str, ...]
    findings: tuple[Finding, ...]
    # Not part of the public interface.
    internal: tuple[Binning, Labels]

    def __repr__(self) -> str:
        verdicts = [f"{v.status}: {v.test}. {v.text}" for v in self.verdicts]
        return "\n".join([*verdicts, *(f"note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return str(presentation().as_html(self))

    def plot(self, kind: str = "coverage", *, ax: Any = None, **settings: Any) -> Any:
        """Draw the "coverage" with the pulls, the test "truths", "closure" or "own_sample".

        Parameters
        ----------
        kind, ax, **settings
            As for `Spectrum.plot`.

        Returns
        -------
        Figure
            The matplotlib figure.
        """
        return presentation().plot_validation(self, kind, ax, settings)


def judge(
    experiment: Experiment,
    method: Method,
    fit: Result,
    samples: Samples,
    tallies: Mapping[str, Tally],
    why_no_toys: str,
    systematics: bool,
) -> Validation:
    """Run the closure and bottom-line tests, and judge the fit and the toys' `tallies`.

    `fit` is the result without the systematics that stay outside the fit, which would only hide a
    failure here. `why_no_toys` is told to the user if there are no tallies. `systematics` says
    whether the toys included those outside the fit.
    """
    bins, level = fit.internal.bins, fit.level
    closure, closure_verdict = _closure(experiment, method, fit, samples.closure)
    own_sample, own_verdict = _own_sample_closure(experiment, method, level, samples.rates)
    models = dict(samples.truths)
    if samples.reference is not None:
        models = {REFERENCE: samples.reference, **models}
    bottom_lines = {
        name: bottom_line(experiment, fit, model, samples.signals.get(name))
        for name, model in models.items()
    }
    coverage_verdicts = [
        verdicts.coverage_verdict(name, tally, bins, level) for name, tally in tallies.items()
    ]
    if tallies:
        fitted = replace(experiment, measurement=as_fitted_by(method, experiment.measurement))
        coverage_verdicts += own_covariance_verdicts(fitted, method, fit)
    else:
        text = f"The intervals are untested: {why_no_toys}."
        coverage_verdicts = [Verdict("coverage", NOT_RUN, text)]
    sharpening_verdict = bottom_line_verdict(bottom_lines, bins, method.traits.bayesian)
    inside = ~experiment.measurement.truth.outside
    tests = [own_verdict, closure_verdict, *coverage_verdicts, sharpening_verdict]
    return Validation(
        level=level,
        verdicts=[verdicts.fit_verdict(fit), *tests],
        closure=closure,
        own_sample_closure=own_sample,
        coverage={name: _coverage_figures(tally, level) for name, tally in tallies.items()},
        bottom_line={name: asdict(test) for name, test in bottom_lines.items()},
        truths={name: model[inside] for name, model in models.items()},
        hidden_bump=samples.hidden,
        systematics=systematics,
        notes=tuple(note.text for note in samples.notes),
        findings=gravest_first([*samples.notes, *verdicts.as_findings(tests)]),
        internal=(bins, fit.internal.labels),
    )


def _coverage_figures(tally: Tally, level: float) -> dict[str, Any]:
    summary = {"toys": tally.toys, "failed": tally.failed, "scores": tally.scores(level)}
    return {**summary, **tally.per_bin()}


def _closure(
    experiment: Experiment, method: Method, fit: Result, sample: ClosureSample | None
) -> tuple[dict[str, Any] | None, Verdict]:
    """Return the figures and the verdict of the closure test, which unfolds the `sample`.

    Without one, a toy analysis has its `fit` judged, since its data are themselves independent of
    its simulation.
    """
    measurement, truth = experiment.measurement, experiment.generated
    if sample is not None:
        fakes = {}
        if measurement.fixed_fakes:
            fakes[FIXED_FAKES] = measurement.backgrounds[FIXED_FAKES]
        signal = measurement.with_backgrounds(fakes).with_scaling(sample.observation.scaling)
        procedure = Procedure(signal, method, sample.observation.covariance)
        fit = procedure.fit(sample.observation, fit.level)
        truth = sample.truth
    if truth is None:
        text = "There is no sample independent of the response's. Give one as validation.closure."
        return None, Verdict("closure", NOT_RUN, text)
    truth = truth[~measurement.truth.outside]
    return _closure_figures(fit, truth), verdicts.closure_verdict(fit, truth)


def _own_sample_closure(
    experiment: Experiment, method: Method, level: float, rates: Mapping[str, float]
) -> tuple[dict[str, Any] | None, Verdict]:
    """Return the figures and the verdict of unfolding the simulation's own reco histogram.

    That is scaled to the data and has their backgrounds, so that the errors are like the result's.
    """
    measurement, observation = experiment.measurement.with_rates(rates), experiment.observation
    truth = measurement.reference if measurement.generated is None else measurement.generated
    if truth is None:
        return None, Verdict(OWN_SAMPLE, NOT_RUN, "There is no simulated truth.")
    folded = measurement.folding @ truth
    signal = (experiment.data - measurement.background).sum()
    scale = signal / folded.sum() if signal > 0 else 1.0
    # Negative weights can leave a bin below zero, which counts cannot be.
    own = replace(observation, values=np.maximum(scale * folded + measurement.background, 0)[None])
    try:
        fit = Procedure.of(Experiment(experiment.measurement, own), method).fit(own, level)
    except InputError as error:
        return None, Verdict(OWN_SAMPLE, NOT_RUN, f"It cannot be unfolded: {error}")
    truth = scale * truth[~measurement.truth.outside]
    return _closure_figures(fit, truth), verdicts.own_sample_verdict(fit, truth)


def _closure_figures(fit: Result, truth: Array) -> dict[str, Any]:
    return {
        "truth": truth,
        "values": fit.values,
        "lower": fit.lower,
        "upper": fit.upper,
        "pulls": verdicts.pulls(fit, truth),
    }
