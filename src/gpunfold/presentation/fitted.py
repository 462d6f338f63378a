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
    """The expected events before or after the fit, on all reco bins.

    `errors` are those of the sum of the signal and the backgrounds.
    """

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
    """Return the two stages by their titles, or nothing if the result holds no fitted model."""
    measurement, fitted, link = experiment.measurement, result.internal.fitted, result.internal.link
    if fitted is None or link is None:
        return {}
    forward = link.forward
    has_signal = measurement.folding.any(axis=1)
    signal_after = (result.refolded - sum(fitted.backgrounds.values())) * has_signal
    signal_before, label = _signal_before(experiment, signal_after)
    covariance = forward.model_covariance(signal_before[forward.used], link.changes_at_data)
    errors = np.zeros(measurement.n_reco)
    errors[forward.used] = deviations(covariance)
    nominal = {name: background.values for name, background in measurement.backgrounds.items()}
    return {
        "before the fit": Stage(signal_before, label, nominal, errors),
        "after the fit": Stage(signal_after, "Signal", fitted.backgrounds, fitted.errors),
    }


def _signal_before(experiment: Experiment, fitted_signal: Array) -> tuple[Array, str]:
    """Return the simulated signal scaled to the data, or else the fitted one, with its label."""
    measurement, observation = experiment.measurement, experiment.observation
    if measurement.reference is None:
        return fitted_signal, "Signal (fitted)"
    simulated = measurement.folding @ measurement.reference
    excess = signal_in(measurement, observation.values, observation.covariance)
    return simulated * max(excess.sum(), 0) / simulated.sum(), "Signal (scaled)"


def channel_rows(experiment: Experiment, result: Result) -> list[dict[str, Any]]:
    """Return the rows of channels.csv: the data and both stages of the model in each reco bin."""
    measurement = experiment.measurement
    stages = before_and_after(experiment, result)
    columns = {"data": experiment.data, "data_error": data_errors(experiment)}
    for when, stage in zip(("before", "after"), stages.values(), strict=True):
        columns[when] = stage.expected
        columns[f"{when}_error"] = stage.errors
        columns[f"{when}:signal"] = stage.signal
        for name, values in stage.backgrounds.items():
            columns[f"{when}:background:{name}"] = values
    rows = []
    for name, channel in measurement.channels.items():
        in_channel = {key: values[measurement.rows[name]] for key, values in columns.items()}
        table = channel.bins.columns() | in_channel
        for index in range(channel.n_reco):
            cells = {key: float(values[index]) for key, values in table.items()}
            rows.append({"channel": name} | cells)
    return rows


class Ranked(NamedTuple):
    """A source of uncertainty, with the root mean square over the bins of its relative error."""

    name: str
    impact: float


def ranked(result: Result, quantity: Spectrum) -> list[Ranked]:
    """Return the sources of uncertainty of the published `quantity`, largest impact first.

    The impact of a free background rate includes the result's change when the rate is held one
    error away. That change is also part of the data's statistics.
    """
    errors = quantity.uncertainties
    relative = {name: ratio(errors[name], quantity.values) for name in quantity.sources}
    fitted, link = result.internal.fitted, quantity.internal.link
    rate_impacts = fitted.rate_impacts if fitted else {}
    for name, change in rate_impacts.items():
        # A change of the total drops out of a normalised quantity.
        of_total = change.sum() / result.values.sum() if link and link.free_total else 0
        relative[name] = np.hypot(ratio(change, result.values) - of_total, relative[name])
    entries = [
        Ranked(name, float(np.sqrt(np.mean(by_bin**2)))) for name, by_bin in relative.items()
    ]
    return sorted(entries, key=lambda entry: -entry.impact)


def ranking_rows(result: Result, quantity: Spectrum) -> list[dict[str, Any]]:
    """Return the rows of ranking.csv: each source's impact, and its pull or rate if it has one."""
    rows = []
    for name, impact in ranked(result, quantity):
        row = dict.fromkeys(
            ("pull", "constraint", "rate", "rate_error", "data_constraint", "constrained_by")
        )
        if name in result.nuisances:
            row |= vars(result.nuisances[name])
        if name in result.rates:
            row |= {"rate": result.rates[name].value, "rate_error": result.rates[name].error}
        rows.append(
            {"source": name, "group": result.internal.groups.get(name), "impact": impact} | row
        )
    return rows
