"""Splitting a fit's uncertainty into sources that add up, with nothing counted twice."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import (
    Array,
    Mask,
    add_to_diagonal,
    deviations,
    floats,
    matvec,
    outer,
    ratio,
    sandwich,
    symmetrised,
)
from gpunfold.gp.wide.collapse import without_collapse
from gpunfold.gp.wide.imitation import is_imitable, shortfall
from gpunfold.model import source_names
from gpunfold.model.systematics.kinds.ensemble import Ensemble
from gpunfold.system.fit import Fit, Parameters
from gpunfold.system.noise import propagate, propagate_variances, weigh
from gpunfold.system.nuisances.building import morphing_of
from gpunfold.system.nuisances.morphing import Point
from gpunfold.system.nuisances.tangent import without_yield
from gpunfold.system.system import FEED_IN_ERROR, Comparison, System


class _NoiseTerm(NamedTuple):
    """The `noise` of one source's input, and the `jacobian` that carries it to the estimate."""

    source: str
    jacobian: Array
    noise: Array


class Budget:
    """The estimates of a stack of toys, on the fitted bins, with their uncertainty by source.

    A source has a *shift* [toy, bin], which is fully correlated, a matrix [toy, bin, bin], or both.
    A fitted source's shift is the result's change when the centre of its constraint moves by one
    standard deviation. Those add in quadrature to the total. A free rate has no constraint, so
    its effect is part of the data's statistics.
    """

    def __init__(self, system: System, fit: Fit, data: Array) -> None:
        self.system, self.data = system, data
        # The fit as the method gave it. A GP's values still hold the nuisances' change of yield.
        self.fit = fit
        # The fit with that change divided out, and with its nuisance parameters.
        self.final = fit
        if system.has_nuisances and fit.parameters is None:
            self.final = _with_parameters(fit, data)
        self.values, self.jacobian = self.final.values, self.final.jacobian
        self.parameters = self.final.parameters
        # Columns [toy, bin, k] that add to the regularisation's uncertainty: see `shortfall`.
        self._unmeasured = np.zeros((*self.values.shape, 0))
        if fit.imitates and is_imitable(system):
            self._take_back_constraints()

    @cached_property
    def comparison(self) -> Comparison:
        """The data against the estimate, with any nuisances integrated out."""
        return self.fit.comparison or self.system.compare(self.data, self.fit.values)

    @cached_property
    def scale(self) -> Array:
        """A positive size [toy, bin] of the estimate, also where a linear fit is not positive."""
        posterior = self.fit.posterior
        covariance = self.propagated_data_noise if posterior is None else posterior
        return floats(np.hypot(self.fit.values, deviations(covariance)))

    def _take_back_constraints(self) -> None:
        """Widen the errors of parameters that the prior has measured, and those of the estimate."""
        parameters = self.parameters
        assert parameters is not None and parameters.covariance is not None
        missing = shortfall(self.system, self.comparison, self.scale, parameters.covariance)
        self._unmeasured = self.scale[..., None] * missing.columns
        errors = np.sqrt(parameters.errors**2 + missing.variances)
        self.parameters = replace(parameters, errors=errors)

    @property
    def expected(self) -> Array:
        """The expectation [toy, used reco bin], with the fitted nuisances."""
        if self.parameters is None:
            return self.system.fold(self.values)
        return self.parameters.expected

    @cached_property
    def point(self) -> Point | None:
        """The signal and each background at the fit, if it has nuisance parameters."""
        if self.parameters is None:
            return None
        return self.system.nuisances.folded(self.values).at(self.parameters.values)

    @cached_property
    def _constrained_shifts(self) -> dict[str, Array]:
        """The shifts [toy, bin, parameter] of each fitted source that has a constraint."""
        if self.parameters is None:
            return {}
        nuisances = self.system.nuisances
        return {
            name: self.parameters.covariances[..., span]
            for name, span in nuisances.spans.items()
            if not nuisances.free[span.start]
        }

    def _is_ensemble(self, name: str) -> bool:
        source = self.system.measurement.systematics.get(name)
        return source is not None and source.mode_weights is not None

    @cached_property
    def fitted_shifts(self) -> dict[str, Array]:
        """The shift [toy, bin] of each fitted source that has a constraint and is no ensemble."""
        constrained = self._constrained_shifts.items()
        return {name: shifts[..., 0] for name, shifts in constrained if not self._is_ensemble(name)}

    @cached_property
    def fitted_modes(self) -> dict[str, Array]:
        """The shifts [toy, bin, mode] of each fitted ensemble."""
        constrained = self._constrained_shifts.items()
        return {name: shifts for name, shifts in constrained if self._is_ensemble(name)}

    @property
    def _lacks_parabola(self) -> Mask:
        """Mark the parameters whose (up + down) / 2 is neither in the morphing nor in the noise."""
        nuisances, fit = self.system.nuisances, self.fit
        in_noise = nuisances.has_side.any(axis=1) & (fit.imitates or fit.comparison is not None)
        # A linear filter, such as Wiener's, does not follow the morphing at all.
        follows_morphing = fit.posterior is not None or fit.unregularised
        return ~((nuisances.quadratic & follows_morphing) | in_noise)

    @cached_property
    def common_shifts(self) -> dict[str, Array]:
        """The result's change [toy, bin] by (up + down) / 2, which a tangent in θ omits."""
        if (parameters := self.parameters) is None:
            return {}
        nuisances = self.system.nuisances
        folded = nuisances.folded(self.fit.values)
        signal, backgrounds = folded.common_changes()
        shapes, yields = without_yield(folded.signal.nominal, signal)
        changes = -outer(self.values, yields) - self.jacobian @ (shapes + backgrounds)
        # The change grows with θ². A fit lacks its spread, and may lack its value at θ too.
        changes *= (parameters.errors**2 + self._lacks_parabola * parameters.values**2)[:, None, :]
        lopsided = (signal.any(axis=(0, 1)) | backgrounds.any(axis=(0, 1))) & ~nuisances.smooth
        spans = nuisances.spans.items()
        return {name: changes[..., span.start] for name, span in spans if lopsided[span.start]}

    def propagated(self, ensembles: Mapping[str, Ensemble]) -> dict[str, Array]:
        """Return the linear effect [toy, bin, mode] of ensembles that are not part of the fit."""
        if not ensembles:
            return {}
        system = self.system
        free = system.measurement.free_backgrounds
        morphing = morphing_of(system.measurement, system.selection, free, ensembles)
        theta = np.zeros((len(self.values), len(morphing)))
        if self.parameters is not None:
            theta[:, morphing.free] = self.parameters.values[:, system.nuisances.free]
        point = morphing.folded(self.values).at(theta)
        # A change of the signal rightly shrinks with the estimate.
        shifts = self._carried(point.background_slopes) - self.jacobian @ point.signal_slopes
        return {name: shifts[..., morphing.spans[name]] for name in ensembles}

    def _background_factors(self) -> dict[str, Array]:
        """Return the factor [toy, reco] on each background, as the fit's noise had it."""
        if self.fit.comparison is not None and self.fit.comparison.tangent is not None:
            return self.fit.comparison.tangent.factors
        return {} if self.point is None else self.point.factors

    def _sample_noise_terms(self) -> list[_NoiseTerm]:
        """Return the noise from the finite samples of the simulation and the backgrounds."""
        system, fit = self.system, self.final
        terms = []
        if (simulation := system.simulation_covariance(self.fit.values)) is not None:
            terms.append(_NoiseTerm(source_names.SIMULATION, self.jacobian, simulation))
        if fit.reference_jacobian is not None and fit.reference_covariance is not None:
            noise = fit.reference_covariance[None]
            terms.append(_NoiseTerm(source_names.SIMULATION, fit.reference_jacobian, noise))
        shape = (len(self.values), len(system.response))
        for name, variances in system.background_variances(self._background_factors()).items():
            terms.append(_NoiseTerm(name, self.jacobian, np.broadcast_to(variances, shape)))
        return terms

    def _remainders(self) -> dict[str, Array]:
        """Return each fitted variation's covariance from what its templates cannot tell."""
        if self.fit.comparison is None or (tangent := self.fit.comparison.tangent) is None:
            return {}
        remainder, names = tangent.remainder, self.system.nuisances.names
        return {
            names[parameter]: propagate(
                self.jacobian, remainder.noise(tangent.theta, slice(k, k + 1))
            )
            for k, parameter in enumerate(remainder.parameters)
        }

    def _background_shifts(self) -> dict[str, Array]:
        """Return the shift of each background whose normalisation is uncertain, but not fitted."""
        measurement, used = self.system.measurement, self.system.selection.used
        if not (names := measurement.unfitted_backgrounds):
            return {}
        changes = np.column_stack([measurement.backgrounds[name].shift[used] for name in names])
        return dict(zip(names, np.moveaxis(self._carried(changes), -1, 0), strict=True))

    def _carried(self, changes: Array) -> Array:
        """Return the estimate's shifts [toy, bin, k] for k changes of the backgrounds."""
        shifts = -self.jacobian @ changes
        if not self.fit.proportional:
            return shifts
        return without_collapse(self.system, self.fit, changes, shifts)

    def swamped(self) -> Mask:
        """Mark the first toy's reported bins in which `without_collapse` has changed a shift."""
        selection, backgrounds = self.system.selection, self.system.measurement.backgrounds
        swamped = np.zeros(len(self.system.measurement.reported), bool)
        for name, shift in self._background_shifts().items():
            local = -self.jacobian[0] @ backgrounds[name].shift[selection.used]
            swamped |= ~np.isclose(selection.reported(shift[0]), selection.reported(local))
        return swamped

    def feed_in_effect(self) -> Array:
        """Return how far the flow bins' uncertainty can move the first toy's reported bins."""
        system, selection, fit = self.system, self.system.selection, self.fit
        if fit.proportional and fit.posterior is not None:
            # This fit has the flow bins too. Events that it gives them, it takes from other bins.
            fed = system.flow_members[:, selection.fitted] * system.response.sum(axis=0)
            covariances = fit.posterior[0] @ fed.T
            shifts = np.minimum(selection.reported(covariances, axis=0), 0)
            shifts = ratio(shifts, np.sqrt(np.abs(np.diag(fed @ covariances))))
        else:
            feed_in = system.flow_members * selection.expanded(self.values[0])
            changes = FEED_IN_ERROR * system.measurement.folding[selection.used] @ feed_in.T
            shifts = selection.reported(self.jacobian[0] @ changes, axis=0)
        return floats(np.linalg.norm(shifts, axis=1))

    def _response_shifts(self) -> list[Array]:
        """Return a shift for each plausible fault of the response within bins."""
        errors = self.system.response_errors
        return [-matvec(self.jacobian, matvec(error, self.fit.values)) for error in errors]

    def shifts(self) -> dict[str, Array]:
        """Return the shift [toy, bin] of each source that has one."""
        return self.fitted_shifts | self._background_shifts()

    @cached_property
    def propagated_data_noise(self) -> Array:
        """The covariance [toy, bin, bin] that the data's noise gives through the Jacobian."""
        return propagate(self.jacobian, self.fit.data_noise)

    def _data_covariance(self) -> Array:
        if self.fit.data_covariance is None:
            return self.propagated_data_noise
        return self.fit.data_covariance

    def matrices(self) -> dict[str, Array]:
        """Return each source's covariance [toy, bin, bin], without the square of its shift.

        The regularisation's is what remains of a posterior after the sources that it includes.
        """
        matrices = {source_names.DATA: self._data_covariance()}
        matrices[source_names.SIMULATION] = np.zeros_like(matrices[source_names.DATA])
        for name, jacobian, noise in self._sample_noise_terms():
            matrices[name] = matrices.get(name, 0) + propagate(jacobian, noise)
        matrices |= {name: modes @ modes.mT for name, modes in self.fitted_modes.items()}
        matrices |= self._remainders()
        if self.final.posterior is not None:
            inside = sum(matrices.values()) + sum(outer(s, s) for s in self.fitted_shifts.values())
            matrices[source_names.REGULARISATION] = (
                self.final.posterior - inside + self._unmeasured @ self._unmeasured.mT
            )
        withheld = self.jacobian @ self.system.withheld
        matrices[source_names.DATA] = matrices[source_names.DATA] + withheld @ withheld.mT
        for name, shift in self.common_shifts.items():
            matrices[name] = matrices.get(name, 0) + outer(shift, shift)
        if faults := self._response_shifts():
            matrices[source_names.WITHIN_BINS] = floats(sum(outer(s, s) for s in faults))
        if self.fit.margin is not None:
            matrices[source_names.MARGIN] = self.fit.margin
        return {name: symmetrised(matrix) for name, matrix in matrices.items()}

    def variances(self, ensembles: Mapping[str, Ensemble] | None = None) -> Array:
        """Return the total variances [toy, reported bin], without building each source's matrix.

        They include the linear effect of the `ensembles`, which are not part of the fit.
        """
        selection, fit = self.system.selection, self.final
        modes = [self.jacobian @ self.system.withheld, self._unmeasured]
        modes += self.propagated(ensembles or {}).values()
        noise_terms: list[_NoiseTerm] = []
        # A posterior already includes all noise, and the fitted sources.
        covariance = fit.posterior
        if covariance is None:
            covariance = fit.data_covariance
            noise_terms = self._sample_noise_terms()
            modes += self._constrained_shifts.values()
            if fit.data_covariance is None:
                noise_terms.append(_NoiseTerm(source_names.DATA, self.jacobian, fit.data_noise))
        parts = [
            propagate_variances(selection.reported(term.jacobian, -2), term.noise)
            for term in noise_terms
        ]
        for matrix in (covariance, fit.margin):
            if matrix is not None:
                parts.append(selection.reported_variances(matrix))
        shifts = [
            *self._background_shifts().values(),
            *self.common_shifts.values(),
            *self._response_shifts(),
        ]
        parts += [selection.reported(shift) ** 2 for shift in shifts]
        parts += [(selection.reported(columns, -2) ** 2).sum(axis=-1) for columns in modes]
        return floats(sum(parts))


def _with_parameters(fit: Fit, data: Array) -> Fit:
    """Recover the nuisance parameters θ that a GP has integrated out, and correct its estimate μ.

    The GP's μ still holds their change of the signal's yield: see `tangent.py`. Return the
    fit with θ, and with that change divided out by the tangent's `log_yield` and `yields`.
    """
    assert fit.comparison is not None and fit.posterior is not None
    noise, tangent, response = fit.comparison.noise, fit.comparison.tangent, fit.comparison.response
    assert tangent is not None
    shapes, yields = tangent.shapes, tangent.yields

    # The pulls are the posterior means of the tangent's unit normal z. Their gain is ∂pulls/∂data.
    weighted_shapes = weigh(noise, shapes).mT
    residual = fit.comparison.residual_at(fit.values)
    pulls = matvec(weighted_shapes, residual)
    pull_gain = weighted_shapes - weighted_shapes @ response @ fit.jacobian
    pull_covariance = symmetrised(add_to_diagonal(-pull_gain @ shapes, 1.0))

    # A pull acts on μ in two ways, each [toy, bin, parameter]: by its yield, and by its shape.
    by_yield = -outer(fit.values, yields)
    by_shape = fit.jacobian @ shapes
    cross = by_shape @ by_yield.mT
    factor = np.exp(-tangent.log_yield - (yields * pulls).sum(axis=1))[:, None, None]
    jacobian = factor * (fit.jacobian + by_yield @ pull_gain)
    by_reference = fit.reference_jacobian
    if by_reference is not None:
        by_reference = factor * (
            by_reference - by_yield @ weighted_shapes @ response @ by_reference
        )

    reco_variances = ((response @ fit.posterior) * response).sum(axis=-1)
    reco_variances += ((shapes @ pull_covariance - 2 * response @ by_shape) * shapes).sum(axis=-1)
    parameters = Parameters(
        values=tangent.centre + tangent.widths * pulls,
        errors=tangent.widths * deviations(pull_covariance),
        covariances=(factor * by_yield - jacobian @ shapes) * tangent.widths[:, None, :],
        expected=data - residual + matvec(shapes, pulls),
        expected_variances=reco_variances,
        covariance=pull_covariance * outer(tangent.widths, tangent.widths),
    )
    posterior = factor**2 * (fit.posterior + sandwich(by_yield, pull_covariance) - cross - cross.mT)
    return replace(
        fit,
        values=factor[..., 0] * fit.values,
        jacobian=jacobian,
        posterior=posterior,
        reference_jacobian=by_reference,
        parameters=parameters,
    )
