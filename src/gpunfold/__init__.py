"""Unfolding with Gaussian processes.

The names in ``__all__`` are the public interface. Submodules are internal.

>>> import gpunfold
>>> problem = gpunfold.Problem(response=[[0.3, 0.1], [0.1, 0.3]], truth_edges=[0, 1, 2])
>>> gpunfold.unfold(problem, [70, 50], method=gpunfold.MaximumLikelihood()).values.round()
array([200., 100.])
"""

from importlib import import_module
from typing import TYPE_CHECKING

from gpunfold.errors import FitError, InputError
from gpunfold.pipeline.installation import SNAKEFILE
from gpunfold.version import __version__

if TYPE_CHECKING:
    from gpunfold.api.channels import control_region, problem_from_channels
    from gpunfold.api.problem import Problem, problem_from_simulation
    from gpunfold.api.systematic import Systematic
    from gpunfold.api.unfolding import predict, unfold, unfold_many, validate
    from gpunfold.basics.findings import Finding
    from gpunfold.inference.joint.joint import Joint
    from gpunfold.inference.results.result import Batch, Result
    from gpunfold.inference.results.spectrum import Spectrum
    from gpunfold.methods.fully_bayesian.method import FullyBayesian
    from gpunfold.methods.iterative import Iterative
    from gpunfold.methods.linear_gp.method import LinearGP
    from gpunfold.methods.log_gp import LogGP
    from gpunfold.methods.maximum_entropy import MaximumEntropy
    from gpunfold.methods.maximum_likelihood.method import MaximumLikelihood
    from gpunfold.methods.svd import SVD
    from gpunfold.methods.tikhonov import Tikhonov
    from gpunfold.methods.wiener_svd import WienerSVD
    from gpunfold.model.assembly.background import Background
    from gpunfold.storage.results import load
    from gpunfold.validation.findings import Validation

__all__ = [
    "SNAKEFILE",
    "SVD",
    "Background",
    "Batch",
    "Finding",
    "FitError",
    "FullyBayesian",
    "InputError",
    "Iterative",
    "Joint",
    "LinearGP",
    "LogGP",
    "MaximumEntropy",
    "MaximumLikelihood",
    "Problem",
    "Result",
    "Spectrum",
    "Systematic",
    "Tikhonov",
    "Validation",
    "WienerSVD",
    "__version__",
    "control_region",
    "load",
    "predict",
    "problem_from_channels",
    "problem_from_simulation",
    "unfold",
    "unfold_many",
    "validate",
]

# Loaded on first use, so that a pipeline job imports only what its stage needs.
_MODULES = {
    "basics.findings": ["Finding"],
    "methods.iterative": ["Iterative"],
    "methods.linear_gp.method": ["LinearGP"],
    "methods.log_gp": ["LogGP"],
    "methods.maximum_likelihood.method": ["MaximumLikelihood"],
    "methods.fully_bayesian.method": ["FullyBayesian"],
    "methods.maximum_entropy": ["MaximumEntropy"],
    "methods.wiener_svd": ["WienerSVD"],
    "methods.svd": ["SVD"],
    "methods.tikhonov": ["Tikhonov"],
    "model.assembly.background": ["Background"],
    "api.problem": ["Problem", "problem_from_simulation"],
    "api.channels": ["control_region", "problem_from_channels"],
    "api.systematic": ["Systematic"],
    "api.unfolding": ["predict", "unfold", "unfold_many", "validate"],
    "storage.results": ["load"],
    "validation.findings": ["Validation"],
    "inference.joint.joint": ["Joint"],
    "inference.results.result": ["Batch", "Result"],
    "inference.results.spectrum": ["Spectrum"],
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"gpunfold.{module}"), name)
    raise AttributeError(f"module 'gpunfold' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
