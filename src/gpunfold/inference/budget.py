"""Splitting a fit's uncertainty into sources that add up, with nothing counted twice."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gpunfold import source_names
from gpunfold.arrays import (
    Array,
    add_to_diagonal,
    deviations,
    floats,
    matvec,
    outer,
    sandwich,
    symmetrised,
)
from gpunfold.methods.base import Fit
from gpunfold.model.noise import propagate, propagate_variances, weigh
from gpunfold.model.nuisances import shapes_and_yields
from gpunfold.model.system import System


@dataclass(eq=False)
class Budget:
    """The estimates of a stack of toys, on the fitted bins, with what makes them uncertain."""

    system: System
    fit: Fit
    values: Array
    jacobian: Array
    posterior: Array | None
    # The expected reco histogram, with the fitted nuisances.
    expected: Array
    # The result's change when the model moves by one standard deviation of a source.
    fitted_shifts: dict[str, Array] = field(default_factory=dict)
    # Its change by what both sides of a marginalised variation share.
    common_shifts: dict[str, Array] = field(default_factory=dict)
    # How far the relative change of yield, divided out as exp(−y θ), differs from 1 − y θ.
    curvature: Array | float = 0.0
    pulls: dict[str, Array] = field(default_factory=dict)
    constraints: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, system: System, fit: Fit, data: Array) -> Budget:
        budget = cls(system, fit, fit.values, fit.jacobian, fit.posterior, system.fold(fit.values))
        if system.nuisances:
            budget._add_nuisances(data)
        return budget

    def _add_nuisances(self, data: Array) -> None:
        """Read the nuisances θ off the fit, and divide their change of yield out of μ."""
        system, fit = self.system, self.fit
        assert fit.noise is not None and fit.posterior is not None
        shapes, yields = system.nuisance_effects(fit.values)
        weighted = weigh(fit.noise, shapes).mT
        pulls = matvec(weighted, data - self.expected)
        self.expected = self.expected + matvec(shapes, pulls)
        pull_gain = weighted - weighted @ system.response @ fit.jacobian
        pull_covariance = symmetrised(add_to_diagonal(-pull_gain @ shapes, 1.0))
        rescaling = -outer(fit.values, yields)
        cross = fit.jacobian @ shapes @ rescaling.mT
        factor = np.exp(-(yields * pulls).sum(axis=1))[:, None, None]
        self.curvature = (yields * pulls).sum(axis=1) ** 2 / 2
        self.values = factor[..., 0] * fit.values
        self.jacobian = factor * (fit.jacobian + rescaling @ pull_gain)
        self.posterior = factor**2 * (
            fit.posterior + sandwich(rescaling, pull_covariance) - cross - cross.mT
        )
        if (by_reference := fit.reference_jacobian) is not None:
            by_reference = by_reference - rescaling @ weighted @ system.response @ by_reference
            self.fit = replace(fit, reference_jacobian=factor * by_reference)
        shifts = factor * rescaling - self.jacobian @ shapes
        for index, (name, nuisance) in enumerate(system.nuisances.items()):
            self.fitted_shifts[name] = shifts[..., index]
            self.pulls[name] = pulls[:, index]
            self.constraints[name] = deviations(pull_covariance)[:, index]
            if nuisance.common is not None:
                shape, size = shapes_and_yields([nuisance.common], system.response, fit.values)
                change = -size * self.values - matvec(self.jacobian, shape[..., 0])
                # It grows with |θ|, so data that hold θ near zero leave little of it.
                reach = np.hypot(self.pulls[name], self.constraints[name])
                self.common_shifts[name] = reach[:, None] * change

    def _statistical_terms(self) -> list[tuple[str, Array, Array]]:
        """(source, Jacobian, noise) for the simulation and the backgrounds."""
        system, fit, toys = self.system, self.fit, len(self.values)
        terms = []
        if (simulation := system.simulation_covariance(fit.values)) is not None:
            terms.append((source_names.SIMULATION, self.jacobian, simulation))
        if fit.reference_jacobian is not None and fit.reference_covariance is not None:
            noise = fit.reference_covariance[None]
            terms.append((source_names.SIMULATION, fit.reference_jacobian, noise))
        for name, entry in system.measurement.channel.backgrounds.items():
            if entry.variances.any():
                terms.append(
                    (
                        name,
                        self.jacobian,
                        np.tile(entry.variances[system.selection.used], (toys, 1)),
                    )
                )
        return terms

    def _background_shifts(self) -> dict[str, Array]:
        return {
            name: -entry.uncertainty
            * matvec(self.jacobian, entry.values[self.system.selection.used])
            for name, entry in self.system.measurement.channel.backgrounds.items()
            if entry.uncertainty and not entry.marginalise
        }

    def _response_shifts(self) -> list[Array]:
        """For each plausible fault of the response within bins."""
        errors = self.system.response_errors
        return [-matvec(self.jacobian, matvec(error, self.fit.values)) for error in errors]

    def shifts(self) -> dict[str, Array]:
        return self.fitted_shifts | self._background_shifts()

    def data_covariance(self) -> Array:
        given = self.fit.data_covariance
        return propagate(self.jacobian, self.fit.data_noise) if given is None else given

    def matrices(self) -> dict[str, Array]:
        """Each source's covariance, without the square of its shift."""
        matrices = {source_names.DATA: self.data_covariance()}
        matrices[source_names.SIMULATION] = np.zeros_like(matrices[source_names.DATA])
        for name, jacobian, noise in self._statistical_terms():
            matrices[name] = matrices.get(name, 0) + propagate(jacobian, noise)
        if self.posterior is not None:
            inside = sum(matrices.values()) + sum(outer(s, s) for s in self.fitted_shifts.values())
            matrices[source_names.REGULARISATION] = self.posterior - inside
        for name, shift in self.common_shifts.items():
            matrices[name] = outer(shift, shift)
        if faults := self._response_shifts():
            matrices[source_names.WITHIN_BINS] = floats(sum(outer(s, s) for s in faults))
        if self.fit.margin is not None:
            matrices[source_names.MARGIN] = self.fit.margin
        return {name: symmetrised(matrix) for name, matrix in matrices.items()}

    def variances(self) -> Array:
        """Of the reported bins: the diagonal of the sum of all sources, without building them."""
        selection, fit = self.system.selection, self.fit
        whole = fit.data_covariance if self.posterior is None else self.posterior
        terms = [] if self.posterior is not None else self._statistical_terms()
        if whole is None:
            terms.append((source_names.DATA, self.jacobian, fit.data_noise))
        parts = [propagate_variances(selection.reported(j, -2), noise) for _, j, noise in terms]
        parts += [selection.reported_variances(m) for m in (whole, fit.margin) if m is not None]
        shifts = [*self._background_shifts().values(), *self.common_shifts.values()]
        parts += [selection.reported(shift) ** 2 for shift in (*shifts, *self._response_shifts())]
        return floats(sum(parts))
