"""Fitted covariance sources that are given in events, but scale with the data or the prediction.

A fit can lower the spectrum and make up for it by pulling such a source. It gains from that if its
prior prefers less, or if the source holds the data's own fluctuations, which is Peelle's puzzle. As
a relative uncertainty of the expectation, the source cannot do that.
"""

from dataclasses import replace

from gpunfold.basics.arrays import Array, ratio
from gpunfold.inference.fitting.single_fit import Unfolder
from gpunfold.methods.log_gp import LogGP
from gpunfold.model.backgrounds import OFFSET
from gpunfold.model.measurement import Measurement, Source
from gpunfold.model.observation import Observation
from gpunfold.model.systematics.kinds.ensemble import Ensemble, EnsembleModes
from gpunfold.system.noise import whiten

_REMARK = (
    "It is fitted as a relative uncertainty of the expectation. In events, it would bias the "
    "result (Peelle's puzzle)."
)


def covariances_in_events(measurement: Measurement) -> dict[str, Ensemble]:
    """Return the marginalised covariance sources that are not relative."""
    return {
        name: source
        for name, source in measurement.marginalised.items()
        if isinstance(source, Ensemble)
        and source.kind == "covariance"
        and OFFSET in source.modes.backgrounds
    }


def with_relative_covariances(measurement: Measurement, observation: Observation) -> Measurement:
    """Make each marginalised covariance source relative. Without any, return the same object."""
    if not (in_events := covariances_in_events(measurement)):
        return measurement
    smooth = _SmoothFit(measurement, observation)
    changed: dict[str, Source] = {name: smooth.relative(s) for name, s in in_events.items()}
    return replace(measurement, systematics={**measurement.systematics, **changed})


class _SmoothFit:
    """A quick fit without systematics, whose residual is mostly the data's fluctuations."""

    def __init__(self, measurement: Measurement, observation: Observation) -> None:
        method = LogGP(subdivide=1, local_features=False)
        unfolder = Unfolder(measurement.unmarginalised(), method, observation.covariance)
        self._budget = unfolder.fit(observation.values)
        self._used = unfolder.system.selection.used
        self._data, self._background = observation.values[0], measurement.background
        self._expected = self._data.copy()
        self._expected[self._used] = self._budget.expected[0]

    def _roughness(self, modes: Array) -> float:
        """Return the χ² of the part of `modes[mode, reco]` that the fit would not follow."""
        fit, columns = self._budget.fit, modes[:, self._used].T
        assert fit.comparison is not None
        left_over = columns - fit.comparison.response @ (fit.jacobian @ columns)
        return float((whiten(fit.comparison.noise, left_over) ** 2).sum())

    def relative(self, source: Ensemble) -> Ensemble:
        """Return the source over the expectation, less the data's fluctuations if it holds them.

        It may have been scaled with the data before or after the backgrounds were subtracted, or
        not at all. The right guess leaves it smoothest.
        """
        modes, fluctuations = source.modes.backgrounds[OFFSET], self._data - self._expected
        bases = (self._data, self._data - self._background)
        guesses = [modes, *(modes * (1 - ratio(fluctuations, base)) for base in bases)]
        changes = ratio(min(guesses, key=self._roughness), self._expected)
        relative = EnsembleModes(source.modes.weights, relative=changes)
        return replace(source, modes=relative, remarks=(*source.remarks, _REMARK))
