"""Splitting a fit's uncertainty into sources that add up, with nothing counted twice."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpunfold.basics.arrays import (
    Array,
    add_to_diagonal,
    deviations,
    floats,
    matvec,
    outer,
    sandwich,
    symmetrised,
)
from gpunfold.model import source_names
from gpunfold.model.systematics.kinds.ensemble import Ensemble
from gpunfold.system.fit import Fit, Parameters
from gpunfold.system.morphing import Point
from gpunfold.system.noise import propagate, propagate_variances, weigh
from gpunfold.system.nuisances import morphing_of
from gpunfold.system.system import System
from gpunfold.system.tangent import without_yield


class Budget:
    """The estimates of a stack of toys, on the fitted bins, with what makes them uncertain.

    A fitted source's shift is the result's change when the centre of its constraint moves by one
    standard deviation. Those add in quadrature to the total. A free rate has no constraint, so
    its effect is part of the data's statistics.
    """

    def __init__(self, system: System, fit: Fit, data: Array) -> None:
        # `fit` is the method's own. A GP has the nuisances' change of yield still in it.
        self.system, self.fit, self.final = system, fit, fit
        # How far the result depends on the way in which that change is divided out.
        self.curvature: Array | float = 0.0
        if system.has_nuisances and fit.parameters is None:
            self.final, self.curvature = with_parameters(system, fit, data)
        self.values, self.jacobian = self.final.values, self.final.jacobian
        self.parameters = self.final.parameters

    @property
    def expected(self) -> Array:
        """The reco histogram, with the fitted nuisances."""
        return (
            self.system.fold(self.values) if self.parameters is None else self.parameters.expected
        )

    @cached_property
    def point(self) -> Point | None:
        """The signal and each background at the fit."""
        if self.parameters is None:
            return None
        return self.system.nuisances.folded(self.values).at(self.parameters.values)

    @cached_property
    def _fitted(self) -> dict[str, Array]:
        """The shifts [toy, bin, parameter] of each source that has a constraint."""
        if self.parameters is None:
            return {}
        nuisances, shifts = self.system.nuisances, self.parameters.covariances
        return {
            n: shifts[..., s] for n, s in nuisances.spans.items() if not nuisances.free[s.start]
        }

    def _is_ensemble(self, name: str) -> bool:
        source = self.system.measurement.systematics.get(name)
        return source is not None and source.mode_weights is not None

    @cached_property
    def fitted_shifts(self) -> dict[str, Array]:
        return {n: shifts[..., 0] for n, shifts in self._fitted.items() if not self._is_ensemble(n)}

    @cached_property
    def fitted_modes(self) -> dict[str, Array]:
        """Of each ensemble, as [toy, bin, mode]."""
        return {name: shifts for name, shifts in self._fitted.items() if self._is_ensemble(name)}

    @cached_property
    def common_shifts(self) -> dict[str, Array]:
        """The result's change by what both sides of a linear variation share."""
        if (parameters := self.parameters) is None:
            return {}
        nuisances = self.system.nuisances
        folded = nuisances.folded(self.fit.values)
        signal, others = folded.common_changes()
        shapes, yields = without_yield(folded.signal.nominal, signal)
        changes = -outer(self.values, yields) - self.jacobian @ (shapes + others)
        # It grows with |θ|, so data that hold θ near zero leave little of it.
        changes *= np.hypot(parameters.values, parameters.errors)[:, None, :]
        lopsided = (signal.any(axis=(0, 1)) | others.any(axis=(0, 1))) & ~nuisances.smooth
        spans = nuisances.spans.items()
        return {name: changes[..., span.start] for name, span in spans if lopsided[span.start]}

    def propagated(self, ensembles: Mapping[str, Ensemble]) -> dict[str, Array]:
        """The linear effect [toy, bin, mode] of ensembles that are not part of the fit."""
        if not ensembles:
            return {}
        system, free = self.system, self.system.measurement.free_backgrounds
        morphing = morphing_of(system.measurement, system.selection, free, ensembles)
        theta = np.zeros((len(self.values), len(morphing)))
        if self.parameters is not None:
            theta[:, morphing.free] = self.parameters.values[:, system.nuisances.free]
        shifts = -self.jacobian @ morphing.folded(self.values).at(theta).slopes
        return {name: shifts[..., morphing.spans[name]] for name in ensembles}

    def _factors(self) -> dict[str, Array]:
        """Of the backgrounds, as the fit's noise had them."""
        if self.fit.comparison is not None and self.fit.comparison.tangent is not None:
            return self.fit.comparison.tangent.factors
        return {} if self.point is None else self.point.factors

    def _statistical_terms(self) -> list[tuple[str, Array, Array]]:
        """(source, Jacobian, noise) for the simulation and the backgrounds."""
        system, fit, terms = self.system, self.final, []
        if (simulation := system.simulation_covariance(self.fit.values)) is not None:
            terms.append((source_names.SIMULATION, self.jacobian, simulation))
        if fit.reference_jacobian is not None and fit.reference_covariance is not None:
            noise = fit.reference_covariance[None]
            terms.append((source_names.SIMULATION, fit.reference_jacobian, noise))
        shape = (len(self.values), len(system.response))
        for name, variances in system.background_variances(self._factors()).items():
            terms.append((name, self.jacobian, np.broadcast_to(variances, shape)))
        return terms

    def _background_shifts(self) -> dict[str, Array]:
        return {
            name: -matvec(self.jacobian, entry.shift[self.system.selection.used])
            for name, entry in self.system.measurement.backgrounds.items()
            if np.any(entry.uncertainty) and not entry.is_fitted
        }

    def _response_shifts(self) -> list[Array]:
        """For each plausible fault of the response within bins."""
        errors = self.system.response_errors
        return [-matvec(self.jacobian, matvec(error, self.fit.values)) for error in errors]

    def shifts(self) -> dict[str, Array]:
        return self.fitted_shifts | self._background_shifts()

    @cached_property
    def scatter(self) -> Array:
        """The data's noise, propagated."""
        return propagate(self.jacobian, self.fit.data_noise)

    def data_covariance(self) -> Array:
        return self.scatter if self.fit.data_covariance is None else self.fit.data_covariance

    def matrices(self) -> dict[str, Array]:
        """Each source's covariance, without the square of its shift."""
        matrices = {source_names.DATA: self.data_covariance()}
        matrices[source_names.SIMULATION] = np.zeros_like(matrices[source_names.DATA])
        for name, jacobian, noise in self._statistical_terms():
            matrices[name] = matrices.get(name, 0) + propagate(jacobian, noise)
        matrices |= {name: modes @ modes.mT for name, modes in self.fitted_modes.items()}
        if self.final.posterior is not None:
            inside = sum(matrices.values()) + sum(outer(s, s) for s in self.fitted_shifts.values())
            matrices[source_names.REGULARISATION] = self.final.posterior - inside
        for name, shift in self.common_shifts.items():
            matrices[name] = outer(shift, shift)
        if faults := self._response_shifts():
            matrices[source_names.WITHIN_BINS] = floats(sum(outer(s, s) for s in faults))
        if self.fit.margin is not None:
            matrices[source_names.MARGIN] = self.fit.margin
        return {name: symmetrised(matrix) for name, matrix in matrices.items()}

    def variances(self, ensembles: Mapping[str, Ensemble] | None = None) -> Array:
        """Of the reported bins: the diagonal of the sum of all sources, without building them."""
        selection, fit = self.system.selection, self.final
        whole, terms = fit.posterior, []
        columns = list(self.propagated(ensembles or {}).values())
        if whole is None:
            whole, terms = fit.data_covariance, self._statistical_terms()
            columns += self._fitted.values()
        if whole is None:
            terms.append((source_names.DATA, self.jacobian, fit.data_noise))
        parts = [propagate_variances(selection.reported(j, -2), noise) for _, j, noise in terms]
        parts += [selection.reported_variances(m) for m in (whole, fit.margin) if m is not None]
        shifts = [*self._background_shifts().values(), *self.common_shifts.values()]
        parts += [selection.reported(shift) ** 2 for shift in (*shifts, *self._response_shifts())]
        parts += [(selection.reported(own, -2) ** 2).sum(axis=-1) for own in columns]
        return floats(sum(parts))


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
