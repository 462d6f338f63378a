"""The model before and after the fit, and its sources by their impact."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, deviations, diagonal_of, floats, ratio
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model.observation import Experiment
from gpunfold.system.rates import signal_in


@dataclass(frozen=True, eq=False)
class Stage:
    """On all reco bins. `errors` are those of the whole expectation."""

    signal: Array
    signal_label: str
    backgrounds: dict[str, Array]
    errors: Array

    @property
    def expected(self) -> Array:
        return floats(sum(self.backgrounds.values(), self.signal))


def data_errors(experiment: Experiment) -> Array:
    covariance = experiment.observation.covariance
    return np.sqrt(experiment.data if covariance is None else diagonal_of(covariance))


def before_and_after(experiment: Experiment, result: Result) -> dict[str, Stage]:
    """Before the fit, the signal is the simulation scaled to the data, or else the result."""
    measurement, fitted, link = experiment.measurement, result.internal.fitted, result.internal.link
    if fitted is None or link is None:
        return {}
    forward = link.forward
    has_signal = measurement.folding.any(axis=1)
    after = (result.refolded - sum(fitted.backgrounds.values())) * has_signal
    signal, label = after, "Signal (fitted)"
    if measurement.reference is not None:
        signal, label = measurement.folding @ measurement.reference, "Signal (scaled)"
        excess = signal_in(
            measurement, experiment.observation.values, experiment.observation.covariance
        )
        signal = signal * max(excess.sum(), 0) / signal.sum()
    errors, own = np.zeros(measurement.n_reco), signal[forward.used]
    errors[forward.used] = deviations(forward.model_covariance(own, list(link.changes.values())))
    nominal = {name: entry.values for name, entry in measurement.backgrounds.items()}
    return {
        "before the fit": Stage(signal, label, nominal, errors),
        "after the fit": Stage(after, "Signal", fitted.backgrounds, fitted.errors),
    }


def channel_rows(experiment: Experiment, result: Result) -> list[dict[str, Any]]:
    """One for each reco bin."""
    measurement, stages = experiment.measurement, before_and_after(experiment, result)
    columns = {"data": experiment.data, "data_error": data_errors(experiment)}
    for key, stage in zip(("before", "after"), stages.values(), strict=True):
        columns |= {
            key: stage.expected,
            f"{key}_error": stage.errors,
            f"{key}:signal": stage.signal,
        }
        columns |= {f"{key}:background:{name}": own for name, own in stage.backgrounds.items()}
    return [
        {"channel": name}
        | {key: float(edges[index]) for key, edges in channel.bins.columns().items()}
        | {key: float(values[measurement.rows[name]][index]) for key, values in columns.items()}
        for name, channel in measurement.channels.items()
        for index in range(channel.n_reco)
    ]


class Ranked(NamedTuple):
    name: str
    # Relative, as the root mean square over the bins.
    impact: float


def ranked(result: Result, quantity: Spectrum) -> list[Ranked]:
    """The sources of the published `quantity`, largest first.

    A free rate has the result's change when it is held one error away, which is part of the data's
    statistics.
    """
    sizes, fitted = quantity.uncertainties, result.internal.fitted
    relative = {name: ratio(sizes[name], quantity.values) for name in quantity.sources}
    link = quantity.internal.link
    for name, change in fitted.rate_impacts.items() if fitted else ():
        shared = change.sum() / result.values.sum() if link and link.free_total else 0
        relative[name] = np.hypot(ratio(change, result.values) - shared, relative[name])
    found = [Ranked(name, float(np.sqrt(np.mean(own**2)))) for name, own in relative.items()]
    return sorted(found, key=lambda entry: -entry.impact)


def ranking_rows(result: Result, quantity: Spectrum) -> list[dict[str, Any]]:
    rows = []
    for name, impact in ranked(result, quantity):
        row = dict.fromkeys(("pull", "constraint", "rate", "rate_error"))
        if name in result.nuisances:
            row |= vars(result.nuisances[name])
        if name in result.rates:
            row |= {"rate": result.rates[name].value, "rate_error": result.rates[name].error}
        rows.append(
            {"source": name, "group": result.internal.groups.get(name), "impact": impact} | row
        )
    return rows
