"""The data of several channels, with the likelihood that each calls for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array, finite_array, floats
from gpunfold.basics.findings import finding
from gpunfold.errors import InputError, located, suggest
from gpunfold.model.assembly.channels import channel_notes
from gpunfold.model.assembly.observing import observe
from gpunfold.model.channel import SINGLE
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.model.scaled_counts import ScaledCounts

# Scaled counts are Gaussian if the weight of an event is at most this share of their error.
_GAUSSIAN_WEIGHT = 1e-3
_FROM_DATA = finding(
    "few_events",
    "Beside a channel with a full covariance, the variances of counts are taken from the data. "
    "With few events the result comes out low.",
)


def joined_observations(observations: Mapping[str, Observation]) -> Observation:
    """Join the data of all channels. Those of the `SINGLE` one are returned as they are."""
    if SINGLE in observations:
        return observations[SINGLE]
    parts = list(observations.values())
    values = np.hstack([part.values for part in parts])
    if not values.any():
        raise InputError("The data are zero in every bin of every channel.")
    notes = tuple(channel_notes({name: part.notes for name, part in observations.items()}))
    if all(part.covariance is None for part in parts):
        return Observation(values, None, notes)
    covariances = [_fixed_covariance(part) for part in parts]
    some_follow = any(_variances_follow_expectation(part) for part in parts)
    if any(covariance.ndim == 2 for covariance in covariances):
        if some_follow:
            notes += (_FROM_DATA,)
        return Observation(values, _block_diagonal(covariances), notes)
    variances = np.concatenate(covariances)
    if not some_follow:
        return Observation(values, variances, notes)
    weights, extra = np.hstack([_variance_law(part) for part in parts])
    return Observation(values, variances, notes, ScaledCounts(weights, extra, values[0], variances))


def _variances_follow_expectation(observation: Observation) -> bool:
    return observation.covariance is None or observation.scaling is not None


def _fixed_covariance(observation: Observation) -> Array:
    """Return the data's variances or covariance. Counts are their own variances, but at least 1."""
    if observation.covariance is None:
        return floats(np.maximum(observation.values[0], 1))
    return observation.covariance


def _block_diagonal(covariances: list[Array]) -> Array:
    """Return the covariance of independent channels, which each have variances or a matrix."""
    from scipy.linalg import block_diag

    blocks = [np.diag(block) if block.ndim == 1 else block for block in covariances]
    return floats(block_diag(*blocks))


def _variance_law(observation: Observation) -> Array:
    """Return the `weights` and `extra` of `ScaledCounts`, as [2, reco], for data of any kind."""
    (values,) = observation.values
    variances = observation.covariance
    if observation.scaling is not None:
        return np.array([observation.scaling.weights, observation.scaling.extra])
    if variances is None:
        return np.array([np.ones(len(values)), np.zeros(len(values))])
    weights = _GAUSSIAN_WEIGHT * variances / (np.sqrt(variances) + np.abs(values))
    return np.array([weights, variances - weights * values])


def _check_names(
    measurement: Measurement, given: Mapping[str, Any], what: str, complete: bool
) -> None:
    """Refuse keys of `given` that name no channel, and if it must be `complete`, missing ones."""
    if not measurement.has_named_channels:
        raise InputError(f"{what} is a mapping, but the problem has no channels.")
    for name in given.keys() - measurement.rows.keys():
        raise InputError(
            f"{what} names no channel with {name!r}. {suggest(str(name), measurement.rows)}"
        )
    if complete and (missing := [name for name in measurement.rows if name not in given]):
        raise InputError(f"{what} lacks the channel(s) {', '.join(missing)}.")


def observe_any(
    measurement: Measurement, data: Any, covariance: Any = None, likelihood: str = "auto"
) -> Observation:
    """Return the checked data of one channel or of several.

    Data and covariance may each be a mapping by channel, or be for all bins in a row.
    """
    if isinstance(covariance, Mapping):
        _check_names(measurement, covariance, "covariance", complete=False)
        if not isinstance(data, Mapping):
            raise InputError("A covariance by channel needs data by channel.")
    if not isinstance(data, Mapping):
        return observe(measurement, data, covariance, likelihood)
    _check_names(measurement, data, "data", complete=True)
    if covariance is None or isinstance(covariance, Mapping):
        return _observe_by_channel(measurement, data, covariance or {}, likelihood)
    # One covariance spans all channels, so their data are put in a row first.
    in_a_row = _observe_by_channel(measurement, data, {}, "auto").values[0]
    return observe(measurement, in_a_row, covariance, likelihood)


def _observe_by_channel(
    measurement: Measurement,
    data: Mapping[str, Any],
    covariances: Mapping[str, Any],
    likelihood: str,
) -> Observation:
    observations = {}
    for name in measurement.rows:
        covariance = covariances.get(name)
        with located(f"Channel {name}"):
            observations[name] = observe(
                measurement.alone(name), data[name], covariance, likelihood, may_be_empty=True
            )
    return joined_observations(observations)


def stacked_toys(measurement: Measurement, toys: Any, what: str = "toys") -> Any:
    """Join a mapping of toys by channel into an array [toy, reco]. Other toys pass unchanged."""
    if not isinstance(toys, Mapping):
        return toys
    _check_names(measurement, toys, what, complete=True)
    parts = [
        np.atleast_1d(finite_array(toys[name], f"{what}[{name!r}]")) for name in measurement.rows
    ]
    for part, (name, channel) in zip(parts, measurement.channels.items(), strict=True):
        if len(part) != len(parts[0]) or part[0].size != channel.n_reco:
            shape = (len(parts[0]), channel.n_reco)
            raise InputError(f"{what}[{name!r}] must have the shape {shape}, not {part.shape}.")
    return np.hstack([part.reshape(len(part), -1) for part in parts])
