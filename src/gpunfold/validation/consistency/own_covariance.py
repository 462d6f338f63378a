"""The test for Peelle's puzzle: toys whose covariances are scaled with their own data.

Ordinary toys all share the covariance of the real data, which knows nothing of their fluctuations.
"""

from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array, ratio, square_root
from gpunfold.inference.fitting.data_scaling import covariances_in_events
from gpunfold.inference.fitting.procedure import Procedure
from gpunfold.inference.results.result import Result
from gpunfold.methods.base import Method
from gpunfold.model.backgrounds import OFFSET
from gpunfold.model.observation import Experiment
from gpunfold.system.noise import without_large_modes
from gpunfold.validation.verdicts import FAIL, PASS, Verdict

# The bias hardly varies from toy to toy, and each needs fits of its own.
_TOYS = 4
# A bias of this many errors lowers the coverage of 68 % intervals to 58 %, where toys would warn.
_LARGEST_BIAS = 0.7


def own_covariance_verdicts(experiment: Experiment, method: Method, fit: Result) -> list[Verdict]:
    """Return the verdict, or none if there is no covariance that could scale with the data."""
    measurement, observation = experiment.measurement, experiment.observation
    expected, local = fit.refolded, observation.covariance
    modes = np.zeros((len(expected), 0))
    if local is not None and local.ndim == 2:
        local, modes = without_large_modes(local)
    sources = covariances_in_events(measurement) if method.nuisances != "none" else {}
    if not (modes.size or sources):
        return []
    others = {name: s for name, s in measurement.marginalised.items() if name not in sources}
    plain = Procedure(replace(measurement, systematics=others), method, local)
    pulls = []
    for data in _toys(np.maximum(expected, 0), local):
        factors = ratio(data, experiment.data)
        scaled = dict(others)
        for name, source in sources.items():
            changes = {OFFSET: source.modes.backgrounds[OFFSET] * factors}
            scaled[name] = replace(source, modes=replace(source.modes, backgrounds=changes))
        toy = replace(observation, values=data[None], covariance=local)
        own = toy
        if local is not None and modes.size:
            own = replace(toy, covariance=local + np.outer(factors, factors) * (modes @ modes.T))
        procedure = Procedure.of(Experiment(replace(measurement, systematics=scaled), own), method)
        tested = procedure.batch(own, fit.level)
        pulls.append(ratio(tested.values - plain.batch(toy, fit.level).values, tested.errors))
    bias = float(np.mean(pulls))
    text = (
        "Correlated uncertainties that are scaled with each toy's own data move its result by "
        f"{bias:+.2f} errors on average."
    )
    if abs(bias) > _LARGEST_BIAS:
        return [Verdict("own covariance", FAIL, f"{text} That is Peelle's puzzle.")]
    return [Verdict("own covariance", PASS, text)]


def _toys(expected: Array, covariance: Array | None) -> Array:
    """Return data [toy, reco] with only the fluctuations of this covariance, or of counts."""
    rng = np.random.default_rng(0)
    if covariance is None:
        return rng.poisson(expected, (_TOYS, len(expected))).astype(float)
    root = np.diag(np.sqrt(covariance)) if covariance.ndim == 1 else square_root(covariance)
    return expected + rng.standard_normal((_TOYS, len(expected))) @ root.T
