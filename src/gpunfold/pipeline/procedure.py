"""A job's method, made ready for its measurement."""

from gpunfold.inference.fitting.procedure import Procedure
from gpunfold.methods.registry import method_from_settings
from gpunfold.model.observation import Experiment
from gpunfold.pipeline.engine.runner import JobContext
from gpunfold.pipeline.loading import load_experiment


def load_procedure(job: JobContext) -> tuple[Procedure, Experiment]:
    experiment, method = load_experiment(job), method_from_settings(job.settings["method"])
    return Procedure(experiment.measurement, method, experiment.observation.covariance), experiment
