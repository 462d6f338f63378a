"""The library's entry points."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpunfold import source_names
from gpunfold.arrays import Array
from gpunfold.errors import InputError, located
from gpunfold.histograms.binning import Binning
from gpunfold.methods.base import Method
from gpunfold.methods.linear_gp.method import LinearGP
from gpunfold.methods.linear_gp.prediction import predict_bins
from gpunfold.methods.log_gp.method import LogGP
from gpunfold.model.observation import Observation, observe, observe_many
from gpunfold.model.problem import Problem
from gpunfold.model.system import System
from gpunfold.unfolding import systematics
from gpunfold.unfolding.intervals import ONE_SIGMA, interval, sigmas
from gpunfold.unfolding.result import Batch, Result
from gpunfold.unfolding.spectrum import Spectrum
from gpunfold.unfolding.unfolder import Unfolder


def unfold(
    problem: Problem,
    data: Any,
    *,
    covariance: Any = None,
    method: Method | None = None,
    level: float = ONE_SIGMA,
) -> Result:
    """Estimate the true histogram.

    Parameters
    ----------
    data
        The measured histogram, with its background: an array, or a histogram of hist,
        boost-histogram or uproot, whose stored variances are used.
    covariance
        The data's covariance matrix or variances. Without, the data are Poisson counts.
    method
        By default `LogGP()`.
    level
        The probability of the intervals.
    """
    method = _checked(problem, method, level)
    observation = observe(problem, data, covariance)
    result = Unfolder(problem, method, observation.covariance).result(observation, level)
    effects, failures = _effects(problem, method, observation, result.values)
    return systematics.with_effects(result, effects, list(failures))


def unfold_many(
    problem: Problem,
    toys: Any,
    *,
    covariance: Any = None,
    method: Method | None = None,
    level: float = ONE_SIGMA,
) -> Batch:
    """Unfold each of `toys[toy, reco]`, tuned afresh, as `unfold` would but much faster."""
    method = _checked(problem, method, level)
    observation = observe_many(problem, toys, covariance)
    batch = Unfolder(problem, method, observation.covariance).batch(observation.values, level)
    effects, failures = _effects(problem, method, observation, batch.values)
    errors = np.sqrt(batch.errors**2 + sum(e.shift**2 + e.common**2 for e in effects.values()))
    lower, upper = interval(batch.values, errors, level, method._positive)
    notes = dict.fromkeys((*observation.notes, *problem._notes), len(errors))
    warnings = batch.warnings | failures | notes
    return replace(batch, errors=errors, lower=lower, upper=upper, warnings=warnings)


def predict(
    problem: Problem,
    data: Any,
    edges: Any,
    *,
    covariance: Any = None,
    method: LinearGP | None = None,
    level: float = ONE_SIGMA,
) -> Spectrum:
    """Unfold with `LinearGP`, and evaluate the process on other `edges` within the truth range.

    Events are conserved: wherever old and new edges coincide, the sums between them agree.
    """
    method = LinearGP() if method is None else method
    result = unfold(problem, data, covariance=covariance, method=method, level=level)
    return predict_from(problem, observe(problem, data, covariance), method, result, edges)


def predict_from(
    problem: Problem, observation: Observation, method: Method, result: Result, edges: Any
) -> Spectrum:
    if not isinstance(method, LinearGP) or method.student_t is not None:
        raise InputError("Prediction on another binning needs linear_gp, without student_t.")
    target = Binning.from_edges(edges)
    system = System(problem, observation.covariance, extrapolates=True)
    estimator, data = method._estimator(system), observation.values[:, system.used]
    fit = estimator.fit(data, False)
    sharing, detail, extra = predict_bins(system, estimator.prior, fit, data, target)
    shared = result._mapped(sharing @ result.values + detail, sharing, target)
    prior_part = shared._matrices[source_names.REGULARISATION] + extra
    return replace(shared, _matrices=shared._matrices | {source_names.REGULARISATION: prior_part})


def _checked(problem: Problem, method: Method | None, level: float) -> Method:
    sigmas(level)
    if not isinstance(problem, Problem):
        raise InputError("The first argument must be a gpunfold.Problem.")
    if method is not None and not isinstance(method, Method):
        raise InputError(f"method must be an instance, such as gpunfold.LogGP(), not {method!r}.")
    return LogGP() if method is None else method


def _effects(
    problem: Problem, method: Method, observation: Observation, values: Array
) -> tuple[dict[str, systematics.Effect], dict[str, int]]:
    """The systematics that the fit has not marginalised, and the variations whose fits failed."""
    fitted = {n: s for n, s in problem._systematics.items() if s.marginalise and method._bayesian}
    effects, failures = {}, {}
    for name, systematic in problem._systematics.items():
        if systematic.normalisation is not None:
            effects[name] = systematics.normalisation_effect(
                values, systematic.normalisation, name in fitted
            )
        elif name not in fitted:
            varied: dict[str, Array] = {}
            for direction, other in (("up", systematic.up), ("down", systematic.down)):
                if other is None:
                    continue
                with located(f"Systematic {name!r}, {direction}"):
                    unfolder = Unfolder(
                        other._with_nuisances_of(problem), method, observation.covariance
                    )
                    batch = unfolder.batch(observation.values, ONE_SIGMA)
                varied[direction] = batch.values.reshape(values.shape)
                if failed := int((~batch.converged).sum()):
                    failures[systematics.failed_variation(name, direction)] = failed
            effects[name] = systematics.variation_effect(
                values, varied.get("up"), varied.get("down")
            )
    return effects, failures
