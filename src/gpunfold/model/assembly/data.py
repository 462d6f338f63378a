"""The data of several channels, with the likelihood that each calls for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array, finite_array
from gpunfold.errors import InputError, located, suggest
from gpunfold.model.assembly.channels import channel_notes
from gpunfold.model.assembly.observing import observe
from gpunfold.model.channel import SINGLE
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.model.scaled_counts import ScaledCounts

# Scaled counts with a weight this small, in errors, are Gaussian.
_GAUSSIAN_WEIGHT = 1e-3
_FROM_DATA = (
    "Beside a channel with a full covariance, the variances of counts are taken from the data. "
    "With few events the result comes out low."
)


def joined_observations(observations: Mapping[str, Observation]) -> Observation:
    """Join the data of all channels. Those of the `SINGLE` one are returned as they are."""
    if SINGLE in observations:
        return observations[SINGLE]
    parts = list(observations.values())
    values = np.hstack([own.values for own in parts])
    if not values.any():
        raise InputError("The data are zero in every bin of every channel.")
    notes = channel_notes({name: own.notes for name, own in observations.items()})
    if all(own.covariance is None for own in parts):
        return Observation(values, None, tuple(notes))
    given = [np.maximum(o.values[0], 1) if o.covariance is None else o.covariance for o in parts]
    following = any(own.covariance is None or own.scaling is not None for own in parts)
    if any(covariance.ndim == 2 for covariance in given):
        from scipy.linalg import block_diag

        matrix = block_diag(*(np.diag(c) if c.ndim == 1 else c for c in given))
        return Observation(values, matrix, (*notes, *[_FROM_DATA] * following))
    variances = np.concatenate(given)
    if not following:
        return Observation(values, variances, tuple(notes))
    weights, extra = np.hstack([_variance_law(own) for own in parts])
    return Observation(
        values, variances, tuple(notes), ScaledCounts(weights, extra, values[0], variances)
    )


def _variance_law(observation: Observation) -> Array:
    """The weights and the extra variances of `ScaledCounts`."""
    (values,), variances = observation.values, observation.covariance
    if observation.scaling is not None:
        return np.array([observation.scaling.weights, observation.scaling.extra])
    if variances is None:
        return np.array([np.ones(len(values)), np.zeros(len(values))])
    weights = _GAUSSIAN_WEIGHT * variances / (np.sqrt(variances) + np.abs(values))
    return np.array([weights, variances - weights * values])


def _check_names(
    measurement: Measurement, given: Mapping[str, Any], what: str, complete: bool
) -> None:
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
    """Data and covariance may each be a mapping by channel, or be for all bins in a row."""
    if isinstance(covariance, Mapping):
        _check_names(measurement, covariance, "covariance", complete=False)
        if not isinstance(data, Mapping):
            raise InputError("A covariance by channel needs data by channel.")
    if not isinstance(data, Mapping):
        return observe(measurement, data, covariance, likelihood)
    _check_names(measurement, data, "data", complete=True)
    whole = not (covariance is None or isinstance(covariance, Mapping))
    observations = {}
    for name in measurement.rows:
        own = None if whole or covariance is None else covariance.get(name)
        with located(f"Channel {name}"):
            observations[name] = observe(
                measurement.alone(name), data[name], own, "auto" if whole else likelihood, True
            )
    joint = joined_observations(observations)
    return observe(measurement, joint.values[0], covariance, likelihood) if whole else joint


def stacked_toys(measurement: Measurement, toys: Any, what: str = "toys") -> Any:
    """[toy, reco], also from a mapping by channel."""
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
