"""The model at the fit: its parameters, and what it expects in each reco bin."""

import numpy as np

from gpunfold.basics.arrays import Array, floats, ratio
from gpunfold.inference.fitting.budget import Budget
from gpunfold.inference.results.fitted import FittedModel, Pull, Rate
from gpunfold.model.backgrounds import OFFSET

_LARGE_PULL, _FEW_EVENTS = 3.0, 5


def pulls_and_rates(budget: Budget) -> tuple[dict[str, Pull], dict[str, Rate]]:
    """Of the first toy. An ensemble has those of its largest mode."""
    pulls, rates = {}, {}
    if (parameters := budget.parameters) is not None:
        for name, span in budget.system.nuisances.spans.items():
            value, error = (float(a[0, span.start]) for a in (parameters.values, parameters.errors))
            if budget.system.nuisances.free[span.start]:
                rates[name] = Rate(1 + value, error)
            else:
                pulls[name] = Pull(value, error)
    return pulls, rates


def fitted_model(budget: Budget) -> FittedModel:
    system, parameters = budget.system, budget.parameters
    measurement, used = system.measurement, system.selection.used

    def on_all_bins(values: Array) -> Array:
        whole = np.zeros(len(used))
        whole[used] = values[0]
        return whole

    if parameters is None or budget.point is None:
        variances = (system.banded.times(budget.scatter) * system.response).sum(axis=-1)
        backgrounds = {name: entry.values for name, entry in measurement.backgrounds.items()}
        return FittedModel(backgrounds, on_all_bins(np.sqrt(np.maximum(variances, 0))), {})
    impacts = ratio(parameters.covariances[0], parameters.errors[0])
    spans = system.nuisances.spans
    return FittedModel(
        {n: on_all_bins(values) for n, values in budget.point.backgrounds.items() if n != OFFSET},
        on_all_bins(floats(np.sqrt(np.maximum(parameters.expected_variances, 0)))),
        {
            name: system.selection.reported(impacts[:, spans[name].start])
            for name in measurement.free_backgrounds
        },
    )


def _one_sided(budget: Budget) -> list[str]:
    if budget.parameters is None or not (nuisances := budget.system.nuisances).smooth.any():
        return []
    folded, weights = nuisances.folded(budget.values), 1 / np.maximum(budget.expected[0], 1)
    opposite = folded.at(np.zeros((1, len(nuisances)))).slopes[0]
    common = np.add(*folded.common_changes())[0]
    lost = nuisances.smooth & (weights @ common**2 > 2 * weights @ opposite**2)
    return [name for name, span in nuisances.spans.items() if lost[span.start]]


def parameter_notes(budget: Budget, pulls: dict[str, Pull], rates: dict[str, Rate]) -> list[str]:
    measurement = budget.system.measurement
    signal = measurement.folding.any(axis=1)
    loose = [name for name in rates if not measurement.backgrounds[name].values[~signal].any()]
    scarce = [
        name
        for name, rate in rates.items()
        if name not in loose
        and rate.value * measurement.backgrounds[name].values[~signal].sum() < _FEW_EVENTS
        and rate.value < np.sqrt(_FEW_EVENTS) * rate.error
    ]
    findings = {
        "These free backgrounds have no bins without signal, so only their shape determines them, "
        "and any fault in it or in the response moves the result": loose,
        "These free backgrounds have so few events in their bins without signal that their errors, "
        "and what they add to the result's, are rough": scarce,
        "Both sides of these sources move the expectation the same way. With `histfactory`, they "
        "then have little or no effect inside the fit; refit them instead": _one_sided(budget),
        "The fit makes these free backgrounds negative": [
            name for name, rate in rates.items() if rate.value < 0
        ],
        f"The data pull these parameters by more than {_LARGE_PULL:g} σ": [
            name for name, own in pulls.items() if abs(own.pull) > _LARGE_PULL
        ],
    }
    return [f"{text}: {', '.join(names)}." for text, names in findings.items() if names]
