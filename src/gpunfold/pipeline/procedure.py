"""A job's method, made ready for its measurement."""

from gpunfold.inference.path import Procedure
from gpunfold.methods.registry import method_from_settings
from gpunfold.model.observation import Experiment
from gpunfold.pipeline.loading import load_experiment
from gpunfold.pipeline.runner import Order


def load_procedure(order: Order) -> tuple[Procedure, Experiment]:
    experiment, method = load_experiment(order), method_from_settings(order.settings["method"])
    return Procedure(experiment.measurement, method, experiment.observation.covariance), experiment
