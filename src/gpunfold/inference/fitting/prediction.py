"""A result of the paper's method, carried over to other bins."""

from dataclasses import replace
from typing import Any

from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.inference.fitting.treatment import as_fitted_by
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import Spectrum, mapped
from gpunfold.methods.base import Method
from gpunfold.methods.linear_gp.method import LinearGP, estimator_for
from gpunfold.methods.linear_gp.prediction import predict_bins
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.model.source_names import REGULARISATION
from gpunfold.system.system import System


def predicted(
    measurement: Measurement, observation: Observation, method: Method, result: Result, edges: Any
) -> Spectrum:
    if not isinstance(method, LinearGP) or method.student_t is not None:
        raise InputError("Prediction on another binning needs linear_gp, without student_t.")
    target = Binning.from_edges(edges)
    system = System(as_fitted_by(method, measurement), observation.covariance, extrapolates=True)
    estimator, data = estimator_for(method, system), observation.values[:, system.selection.used]
    fit = estimator.fit(data, False)
    sharing, detail, extra = predict_bins(system, estimator.prior, fit, data, target)
    shared = mapped(result, sharing @ result.values + detail, sharing, None, target)
    matrices = shared.internal.matrices
    matrices = matrices | {REGULARISATION: matrices[REGULARISATION] + extra}
    return replace(shared, internal=replace(shared.internal, matrices=matrices))
