"""The model at the fit: its parameters, and what it expects in each reco bin.

All of this describes the first toy of a budget.
"""

import numpy as np

from gpunfold.basics.arrays import Array, floats, ratio
from gpunfold.basics.findings import Finding, finding, listing
from gpunfold.gp.wide.imitation import FREE, WideFit, is_imitable
from gpunfold.inference.fitting.budget import Budget
from gpunfold.inference.results.fitted import FittedModel, Pull, Rate
from gpunfold.model.backgrounds import OFFSET
from gpunfold.system.noise import variances_of
from gpunfold.system.nuisances.remainder import Remainder

# A pull beyond this many standard deviations is seldom chance, and gives a warning.
_LARGE_PULL = 3.0
# The error of a free rate is rough if it rests on fewer events than this.
_FEW_EVENTS = 5
# A source counts as one-sided if (up + down) / 2 has over this many times the χ² of
# (up − down) / 2. Only the latter gives its parameter a slope at θ = 0.
_ONE_SIDED = 2
# A parameter's error counts as narrowed below this.
_NARROWED = 0.8
# The data have done that if they alone take it below this, or to nearly what it is.
_MEASURED = 0.5
_NEARLY_ALL = 0.9
# An interpolation has to hold up to this pull, which one source in twenty exceeds.
_PLAUSIBLE_PULL = 2.0
# A fault of the interpolation matters if the data could see it at 5 σ.
_CLEAR_CHI2 = 25.0

_BY_PRIOR = finding(
    "constrained_by_prior",
    "The spectrum can imitate these sources, so their constraints come from its prior more "
    "than from the data. Refit them if the truth may well differ in that way",
)
_BENDING = finding(
    "interpolation",
    "The interpolation cannot hold for these sources: their effect bends, and the data can see "
    "that within 2 σ. Use `quadratic`, or refit them",
)
_BEYOND_TEMPLATES = finding(
    "interpolation",
    "The data are more precise than the templates of these sources can be interpolated, and "
    "this method's errors do not allow for that. Use log_gp, or refit them",
)
_UNCONTROLLED = finding(
    "uncontrolled_background",
    "These free backgrounds have no bins without signal, so only their shape determines them, "
    "and any fault in it or in the response moves the result",
)
_SCARCELY_CONTROLLED = finding(
    "uncontrolled_background",
    "These free backgrounds have so few events in their bins without signal that their errors, "
    "and what they add to the result's, are rough",
)
_SAME_WAY = finding(
    "one_sided_source",
    "Both sides of these sources move the expectation the same way. With `histfactory`, they "
    "then have little or no effect inside the fit; refit them instead",
)
_NEGATIVE = finding("negative_background", "The fit makes these free backgrounds negative")
_PULLED = finding("large_pull", f"The data pull these parameters by more than {_LARGE_PULL:g} σ")


def pulls_and_rates(budget: Budget) -> tuple[dict[str, Pull], dict[str, Rate]]:
    """Return the pull of each constrained source, and the rate of each free background.

    An ensemble has the pull of its largest mode.
    """
    parameters = budget.parameters
    if parameters is None:
        return {}, {}
    nuisances = budget.system.nuisances
    by_data = _data_constraints(budget)
    pulls, rates = {}, {}
    for name, span in nuisances.spans.items():
        value = float(parameters.values[0, span.start])
        error = float(parameters.errors[0, span.start])
        if nuisances.free[span.start]:
            rates[name] = Rate(1 + value, error)
        else:
            data_error = max(float(by_data[span.start]), min(error, 1.0))
            pulls[name] = Pull(value, error, data_error, _constrained_by(error, data_error))
    return pulls, rates


def _data_constraints(budget: Budget) -> Array:
    """Return the errors that the nuisance parameters have without a prior on the spectrum."""
    system, fit = budget.system, budget.fit
    assert budget.parameters is not None
    if fit.unregularised or not is_imitable(system):
        return floats(budget.parameters.errors[0])
    return floats(WideFit(system, budget.comparison, budget.scale, FREE).constraints()[0])


def _constrained_by(error: float, data_error: float) -> str:
    """Say what has narrowed a parameter's error from 1, if anything did."""
    if error >= _NARROWED:
        return "nothing"
    return "data" if data_error < _MEASURED or error > _NEARLY_ALL * data_error else "prior"


def _beyond_templates(budget: Budget) -> tuple[list[str], list[str]]:
    """Return the variations that bend more than their interpolation does, and the uncertain ones.

    Those have a remainder that matters, in a fit that does not allow for it.
    """
    system, parameters = budget.system, budget.parameters
    if parameters is None:
        return [], []
    remainder = Remainder(system.nuisances.folded(budget.values))
    weights = 1 / variances_of(system.data_noise(budget.expected))[0]
    omitted = weights @ remainder.omitted(np.full(parameters.values.shape, _PLAUSIBLE_PULL))[0] ** 2
    unknown = np.zeros(len(omitted))
    for k in range(len(unknown)) if budget.fit.unregularised else ():
        unknown[k] = weights @ np.diag(remainder.unknown(parameters.values, slice(k, k + 1))[0])
    names = np.array([system.nuisances.names[parameter] for parameter in remainder.parameters])
    return names[omitted > _CLEAR_CHI2].tolist(), names[unknown > _CLEAR_CHI2].tolist()


def fitted_model(budget: Budget) -> FittedModel:
    """Return the fitted backgrounds, the expectation's errors, and the impacts of free rates."""
    system, parameters = budget.system, budget.parameters
    measurement, used = system.measurement, system.selection.used

    def on_all_bins(values: Array) -> Array:
        padded = np.zeros(len(used))
        padded[used] = values[0]
        return padded

    if parameters is None or budget.point is None:
        covariance = budget.propagated_data_noise
        variances = (system.banded.times(covariance) * system.response).sum(axis=-1)
        backgrounds = {name: entry.values for name, entry in measurement.backgrounds.items()}
        return FittedModel(
            backgrounds, on_all_bins(np.sqrt(np.maximum(variances, 0))), {}, budget.feed_in_effect()
        )
    backgrounds = {
        name: on_all_bins(values)
        for name, values in budget.point.backgrounds.items()
        if name != OFFSET
    }
    errors = on_all_bins(floats(np.sqrt(np.maximum(parameters.expected_variances, 0))))
    impacts = ratio(parameters.covariances[0], parameters.errors[0])
    rate_impacts = {
        name: system.selection.reported(impacts[:, system.nuisances.spans[name].start])
        for name in measurement.free_backgrounds
    }
    return FittedModel(backgrounds, errors, rate_impacts, budget.feed_in_effect())


def _one_sided(budget: Budget) -> list[str]:
    """Return the sources with HistFactory's interpolation whose two sides act mostly alike."""
    if budget.parameters is None:
        return []
    nuisances = budget.system.nuisances
    if not nuisances.smooth.any():
        return []
    folded = nuisances.folded(budget.values)
    weights = 1 / np.maximum(budget.expected[0], 1)
    opposite = folded.at(np.zeros((1, len(nuisances)))).slopes[0]
    common = np.add(*folded.common_changes())[0]
    one_sided = nuisances.smooth & (weights @ common**2 > _ONE_SIDED * weights @ opposite**2)
    return [name for name, span in nuisances.spans.items() if one_sided[span.start]]


def _poorly_controlled(budget: Budget, rates: dict[str, Rate]) -> tuple[list[str], list[str]]:
    """Return the free backgrounds with nothing in the bins without signal, and those with little.

    Little means few events there, and a relative error of the rate to match.
    """
    measurement = budget.system.measurement
    without_signal = ~measurement.folding.any(axis=1)
    uncontrolled, scarce = [], []
    for name, rate in rates.items():
        control = measurement.backgrounds[name].values[without_signal]
        if not control.any():
            uncontrolled.append(name)
        elif (
            rate.value * control.sum() < _FEW_EVENTS
            and rate.value < np.sqrt(_FEW_EVENTS) * rate.error
        ):
            scarce.append(name)
    return uncontrolled, scarce


def parameter_notes(
    budget: Budget, pulls: dict[str, Pull], rates: dict[str, Rate]
) -> list[Finding]:
    """Return the warnings about the fitted pulls and rates."""
    uncontrolled, scarce = _poorly_controlled(budget, rates)
    negative = [name for name, rate in rates.items() if rate.value < 0]
    pulled = [name for name, parameter in pulls.items() if abs(parameter.pull) > _LARGE_PULL]
    by_prior = [name for name, pull in pulls.items() if pull.constrained_by == "prior"]
    bending, uncertain = _beyond_templates(budget)
    concerns = [
        (_BY_PRIOR, by_prior),
        (_BENDING, bending),
        (_BEYOND_TEMPLATES, uncertain),
        (_UNCONTROLLED, uncontrolled),
        (_SCARCELY_CONTROLLED, scarce),
        (_SAME_WAY, _one_sided(budget)),
        (_NEGATIVE, negative),
        (_PULLED, pulled),
    ]
    return [listing(found, ", ".join(names)) for found, names in concerns if names]
