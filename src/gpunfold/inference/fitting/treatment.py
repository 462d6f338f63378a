"""Deciding whether a source of uncertainty is part of a method's fit."""

from dataclasses import dataclass, replace
from enum import Enum, auto

from gpunfold.methods.base import Method
from gpunfold.model.measurement import Measurement, Source


class Treatment(Enum):
    # The fit has its nuisance parameters.
    FITTED = auto()
    # The fit would have it, but no data constrain it. It stays outside, with the pull 0 ± 1.
    UNCONSTRAINED = auto()
    # Its effect is found afterwards, mostly by unfolding the data again with varied inputs.
    OUTSIDE = auto()


@dataclass(frozen=True)
class UnreadSource:
    """A source as the pipeline's planner knows it, which reads the config and no other file."""

    marginalise: bool
    can_be_fitted: bool = True
    data_constrain_it: bool = True


def treatment_of(source: Source | UnreadSource, method: Method) -> Treatment:
    """Decide by the nuisances that the method takes: "none", the "marginalised" ones, or "all"."""
    if method.nuisances == "none":
        return Treatment.OUTSIDE
    if source.marginalise or (method.nuisances == "all" and source.can_be_fitted):
        return Treatment.FITTED if source.data_constrain_it else Treatment.UNCONSTRAINED
    return Treatment.OUTSIDE


def as_fitted_by(method: Method, measurement: Measurement) -> Measurement:
    """Mark all that the method fits as marginalised, and choose the likelihood that it takes."""
    if method.nuisances == "all":
        sources = dict(measurement.systematics)
        for name, source in sources.items():
            if treatment_of(source, method) is not Treatment.OUTSIDE:
                sources[name] = replace(source, marginalise=True)
        measurement = replace(measurement.marginalising_backgrounds(True), systematics=sources)
    return with_likelihood_of(method, measurement)


def with_likelihood_of(method: Method, measurement: Measurement) -> Measurement:
    """Take a covariance that the user gave as it is, unless the method rescales variances."""
    scaling = measurement.scaling
    if scaling is not None and scaling.given and not method.traits.rescales_variances:
        return measurement.with_scaling(None)
    return measurement


def seen_by(method: Method, measurement: Measurement) -> Measurement:
    """Hide what is marked as marginalised from a method that fits no nuisances."""
    return measurement.unmarginalised() if method.nuisances == "none" else measurement
