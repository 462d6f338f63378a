"""A result of `linear_gp`, the paper's method, carried over to other bins."""

from dataclasses import replace
from typing import Any

from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.inference.fitting.procedure import Procedure
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import Spectrum, mapped
from gpunfold.methods.base import Method
from gpunfold.methods.linear_gp.method import LinearGP, estimator_for
from gpunfold.methods.linear_gp.prediction import predict_bins
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Experiment, Observation
from gpunfold.model.source_names import REGULARISATION


def predicted(
    measurement: Measurement, observation: Observation, method: Method, result: Result, edges: Any
) -> Spectrum:
    """Return the spectrum that the Gaussian process behind a `result` predicts on new `edges`.

    The result's bins are shared out among the new ones, with all their uncertainties. The detail
    within bins comes from the process, and its covariance counts as regularisation.
    """
    if not isinstance(method, LinearGP) or method.student_t is not None:
        raise InputError("Prediction on another binning needs linear_gp, without student_t.")
    target = Binning.from_edges(edges)
    procedure = Procedure.of(Experiment(measurement, observation), method)
    system = procedure.unfolder_for(observation.values).system
    estimator = estimator_for(method, system)
    data = observation.values[:, system.selection.used]
    fit = estimator.fit(data, False)
    sharing, detail, added_covariance = predict_bins(system, estimator.prior, fit, data, target)
    spectrum = mapped(result, sharing @ result.values + detail, sharing, None, target)
    matrices = spectrum.internal.matrices
    matrices = matrices | {REGULARISATION: matrices[REGULARISATION] + added_covariance}
    return replace(spectrum, internal=replace(spectrum.internal, matrices=matrices, origin=None))
