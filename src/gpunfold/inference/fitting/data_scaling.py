"""Fitted covariance sources that are given in events, but scale with the data or the prediction.

A fit can lower the spectrum and make up for it by pulling such a source. It gains from that if its
prior prefers less, or if the source holds the data's own fluctuations, which is Peelle's puzzle. As
a relative uncertainty of the expectation, the source cannot do that.
"""

from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array, matvec, ratio
from gpunfold.basics.findings import finding
from gpunfold.inference.fitting.single_fit import Unfolder
from gpunfold.methods.log_gp import LogGP
from gpunfold.model.backgrounds import OFFSET
from gpunfold.model.measurement import Measurement, Source
from gpunfold.model.observation import Observation
from gpunfold.model.systematics.kinds.ensemble import Ensemble, EnsembleModes
from gpunfold.system.noise import whiten

# The uncertainty that leaves a background's normalisation to the data, yet needs no control region.
_LOOSE_BACKGROUND = 0.5
_REMARK = finding(
    "correlated_covariance",
    "It is fitted as a relative uncertainty of the expectation. In events, it would bias the "
    "result (Peelle's puzzle).",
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
        # The sources scale the backgrounds too, so those must be able to follow the data.
        loose = {
            name: replace(background, uncertainty=_LOOSE_BACKGROUND, marginalise=True)
            for name, background in measurement.backgrounds.items()
            if not background.free
        }
        plain = measurement.unmarginalised().with_backgrounds({**measurement.backgrounds, **loose})
        unfolder = Unfolder(plain, LogGP(subdivide=1, local_features=False), observation.covariance)
        self._budget = unfolder.fit(observation.values)
        self._used = unfolder.system.selection.used
        self._data, self._background = observation.values[0], measurement.background
        self._expected = self._data.copy()
        self._expected[self._used] = self._budget.expected[0]

    def _roughness(self, modes: Array, base: Array) -> float:
        """Return the χ² that the fit would not follow, if `modes` / `base` changed its signal."""
        comparison, jacobian = self._budget.comparison, self._budget.fit.jacobian
        signal, base = matvec(comparison.response, comparison.truth)[0], base[self._used]
        # At the size of the modes, so that different bases can be compared.
        shares = ratio(modes[:, self._used], base) * ratio(np.abs(base).sum(), signal.sum())
        columns = (shares * signal).T
        left_over = columns - comparison.response @ (jacobian @ columns)
        return float((whiten(comparison.noise, left_over) ** 2).sum())

    def relative(self, source: Ensemble) -> Ensemble:
        """Return the source over the expectation, less the data's fluctuations if it holds them.

        It may have been scaled with the data or with an expectation, before or after the
        backgrounds were subtracted. Over the right one of those it is smoothest.
        """
        modes = source.modes.backgrounds[OFFSET]
        guesses = [
            (contents - subtracted, self._expected - subtracted)
            for contents in (self._expected, self._data)
            for subtracted in (0 * self._background, self._background)
        ]
        base, smooth = min(guesses, key=lambda guess: self._roughness(modes, guess[0]))
        # Where the base is all but zero, the modes are left as they are.
        fluctuation = np.where(np.abs(base) > np.abs(smooth) / 2, ratio(smooth, base), 1)
        changes = ratio(modes * fluctuation, self._expected)
        relative = EnsembleModes(source.modes.weights, relative=changes)
        return replace(source, modes=relative, remarks=(*source.remarks, _REMARK))
