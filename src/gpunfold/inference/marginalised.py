"""Reading the nuisance parameters off a GP's fit, which has integrated them out."""

from dataclasses import replace

import numpy as np

from gpunfold.arrays import (
    Array,
    add_to_diagonal,
    deviations,
    matvec,
    outer,
    sandwich,
    symmetrised,
)
from gpunfold.methods.base import Fit, Parameters
from gpunfold.model.noise import weigh
from gpunfold.model.system import System


def with_parameters(system: System, fit: Fit, data: Array) -> tuple[Fit, Array]:
    """The fit with its parameters, and with their change of yield divided out of μ.

    Also how far that division, as exp(−y θ), differs from 1 − y θ.
    """
    assert fit.comparison is not None and fit.posterior is not None
    seen, noise, _, line = fit.comparison
    if line is None or not system.follows_nuisances:
        line = system.tangent(fit.values, None)
    shapes, yields, response = line.shapes, line.yields, system.response
    weighted = weigh(noise, shapes).mT
    residual = seen - system.fold(fit.values)
    pulls = matvec(weighted, residual)
    pull_gain = weighted - weighted @ response @ fit.jacobian
    pull_covariance = symmetrised(add_to_diagonal(-pull_gain @ shapes, 1.0))
    rescaling, moved = -outer(fit.values, yields), fit.jacobian @ shapes
    cross = moved @ rescaling.mT
    factor = np.exp(-line.log_yield - (yields * pulls).sum(axis=1))[:, None, None]
    jacobian = factor * (fit.jacobian + rescaling @ pull_gain)
    by_reference = fit.reference_jacobian
    if by_reference is not None:
        by_reference = factor * (by_reference - rescaling @ weighted @ response @ by_reference)
    variances = ((response @ fit.posterior) * response).sum(axis=-1)
    variances += ((shapes @ pull_covariance - 2 * response @ moved) * shapes).sum(axis=-1)
    parameters = Parameters(
        values=line.centre + line.widths * pulls,
        errors=line.widths * deviations(pull_covariance),
        covariances=(factor * rescaling - jacobian @ shapes) * line.widths[:, None, :],
        expected=data - residual + matvec(shapes, pulls),
        expected_variances=variances,
    )
    corrected = replace(
        fit,
        values=factor[..., 0] * fit.values,
        jacobian=jacobian,
        posterior=factor**2
        * (fit.posterior + sandwich(rescaling, pull_covariance) - cross - cross.mT),
        reference_jacobian=by_reference,
        parameters=parameters,
    )
    return corrected, (yields * (pulls - line.touching)).sum(axis=1) ** 2 / 2
