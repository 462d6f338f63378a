"""The problem as a method sees it: only the bins that can be fitted, and their noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpunfold.arrays import TINY, Array, Mask, add_to_diagonal, floats, matvec, outer, ratio
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import BinLookup, sum_into
from gpunfold.model.noise import add_noise
from gpunfold.model.problem import Problem, Systematic


@dataclass(frozen=True, eq=False)
class Nuisance:
    """One standard deviation changes the expectation by `response` μ + `background`."""

    response: Array | None
    background: Array


class System:
    """ν = `response` μ + `background`, on the fitted truth bins and the usable reco bins.

    A flow bin with a simulated content is tied to the nearest in-range bin, keeping their
    simulated ratio, unless the method `fits_flow`. A bin without efficiency is left out, unless
    the method `extrapolates`. Arrays of truth or reco values have a leading axis of toys.
    """

    def __init__(
        self,
        problem: Problem,
        covariance: Array | None = None,
        *,
        fits_flow: bool = False,
        extrapolates: bool = False,
    ) -> None:
        self.problem = problem
        truth, reference, folding = problem._truth, problem.reference, problem._folding()
        seen = np.asarray((problem.response != 0).any(axis=0))
        populated = np.ones(len(truth), bool) if reference is None else reference > 0
        self.fitted: Mask = seen | (~truth.outside & populated & extrapolates)
        if not (seen & ~truth.outside).any():
            raise InputError("No truth bin in the range has any efficiency.")
        self.unmeasured: Mask = ~seen

        # Bin j of the problem holds `_share[j]` times the fitted bin `_source[j]`.
        source, self._share = np.arange(len(truth)), floats(self.fitted)
        anchors = self.fitted & ~truth.outside & populated
        if reference is not None and not fits_flow and anchors.any():
            tied = self.fitted & truth.outside & populated
            source[tied] = truth.nearest(anchors)[tied]
            self._share[tied] = reference[tied] / reference[source[tied]]
            self.fitted = self.fitted & ~tied
        self._source = np.maximum(np.cumsum(self.fitted) - 1, 0)[source]

        self.used: Mask = (folding != 0).any(axis=1) | (problem.background > 0)
        self.bins: Binning = truth[self.fitted]
        self.reference: Array | None = None if reference is None else reference[self.fitted]
        self.response = self._reduce(folding)
        self.background: Array = problem.background[self.used]
        self.covariance = covariance
        if covariance is not None:
            self.covariance = covariance[np.ix_(*[self.used] * covariance.ndim)]

    def _reduce(self, folding: Array) -> Array:
        if self.fitted.all() and self.used.all():
            return folding
        columns = folding[self.used] * self._share
        return np.ascontiguousarray(sum_into(columns, self._source, len(self.bins), axis=1))

    def expand(self, values: Array) -> Array:
        """From the fitted bins to all truth bins of the problem, along the last axis."""
        return values[..., self._source] * self._share

    def reported(self, values: Array, axis: int = -1) -> Array:
        """From the fitted bins to the in-range bins. Those left out of the fit are zero."""
        expanded = self.expand(np.moveaxis(values, axis, -1))
        return np.moveaxis(expanded[..., ~self.problem._truth.outside], -1, axis)

    def fold(self, truth: Array) -> Array:
        return matvec(self.response, truth) + self.background

    def data_noise(self, expected: Array, floor: float = 1.0) -> Array:
        """The given covariance, or else the Poisson variance of `expected`, at least `floor`."""
        if self.covariance is None:
            return np.maximum(expected, floor)
        return np.broadcast_to(self.covariance, (len(expected), *self.covariance.shape))

    @cached_property
    def background_variance(self) -> Array:
        parts = (entry.variances[self.used] for entry in self.problem._backgrounds.values())
        return floats(sum(parts, np.zeros(len(self.response))))

    @cached_property
    def reference_variance(self) -> Array | None:
        noise = self.problem._noise
        return None if noise is None or not noise.reference.any() else noise.reference[self.fitted]

    @cached_property
    def _simulation_terms(self) -> tuple[Array, Array, Array, Array] | None:
        noise = self.problem._noise
        if noise is None:
            return None
        response, matched = self.problem.response[self.used], noise.matched[self.used]
        generated = noise.matched.sum(axis=0) + noise.missed
        return response, matched, response * generated / 2 - matched, noise.fakes[self.used]

    def simulation_covariance(self, truth: Array) -> Array | None:
        """The covariance of R μ from the finite simulation, in memory of order bins².

        With R = A / T and T = ΣA + misses, δ(Rμ) = (δA − R δT) μ / T. The cells of A and the
        misses are independent, which makes the efficiencies binomial.
        """
        if self._simulation_terms is None:
            return None
        response, matched, cross, fakes = self._simulation_terms
        full = self.expand(truth)
        half = (cross * full[:, None, :] ** 2) @ response.T
        signal = matvec(response, full).sum(axis=-1, keepdims=True)
        return add_to_diagonal(half + half.mT, matvec(matched, full**2) + fakes * signal**2)

    @cached_property
    def nuisances(self) -> dict[str, Nuisance]:
        """The uncertainties that are marginalised in the fit."""
        nuisances = {
            name: Nuisance(None, entry.uncertainty * entry.values[self.used])
            for name, entry in self.problem._backgrounds.items()
            if entry.marginalise and entry.uncertainty
        }
        for name, systematic in self.problem._systematics.items():
            if systematic.marginalise and systematic.normalisation is None:
                nuisances[name] = self._nuisance(systematic)
        return nuisances

    def _nuisance(self, systematic: Systematic) -> Nuisance:
        nominal = self.problem._nominal or self.problem
        up, down = systematic.up or nominal, systematic.down or nominal
        steps = 2 if systematic.up and systematic.down else 1
        response = (self._aligned_folding(up) - self._aligned_folding(down)) / steps
        background = (up.background - down.background) / steps
        return Nuisance(self._reduce(response), background[self.used])

    def _aligned_folding(self, varied: Problem) -> Array:
        """A variation's columns on the nominal truth bins.

        Its flow bins may differ in size, or be absent here. What they feed in is kept, relative to
        the nearest bin in range.
        """
        problem, lookup = self.problem, BinLookup(self.problem._truth)
        cells, own = lookup.locate(varied._truth.low), lookup.locate(problem._truth.low)
        columns = varied._folding().copy()
        if varied.reference is not None and problem.reference is not None:
            nominal = sum_into(problem.reference, own, len(lookup.bins))
            anchors = ~varied._truth.outside & (varied.reference > 0)
            nearest = varied._truth.nearest(anchors)
            for flow in np.flatnonzero(varied._truth.outside & (varied.reference > 0)):
                anchor = cells[nearest[flow]]
                columns[:, flow] *= varied.reference[flow] / varied.reference[nearest[flow]]
                if nominal[cells[flow]] > 0:
                    columns[:, flow] *= nominal[anchor] / nominal[cells[flow]]
                else:
                    cells[flow] = anchor
        return sum_into(columns, cells, len(lookup.bins), axis=1)[:, own]

    def nuisance_effects(self, truth: Array) -> tuple[Array, Array]:
        """Each nuisance's change of shape [toy, reco, nuisance] and of yield [toy, nuisance].

        A relative change of the signal's yield cannot be told from a change of the spectrum's
        size, so it is applied after the fit. Inside, the prior would pull on it and drag the
        result down (Peelle's puzzle).
        """
        signal = matvec(self.response, truth)
        shapes = np.zeros((*signal.shape, len(self.nuisances)))
        yields = np.zeros((len(signal), len(self.nuisances)))
        for index, nuisance in enumerate(self.nuisances.values()):
            shapes[..., index] = nuisance.background
            if nuisance.response is not None:
                change = matvec(nuisance.response, truth)
                yields[:, index] = ratio(change.sum(axis=-1), signal.sum(axis=-1))
                shapes[..., index] += change - yields[:, index, None] * signal
        return shapes, yields

    def noise(self, truth: Array, floor: float = 1.0) -> Array:
        """All that scatters the data about their expectation for this truth."""
        return self.add_model_noise(self.data_noise(self.fold(truth), floor), truth)

    @property
    def noise_is_fixed(self) -> bool:
        """Whether `noise` is the same for every truth."""
        return self.covariance is not None and self.problem._noise is None and not self.nuisances

    def add_model_noise(self, noise: Array, truth: Array) -> Array:
        """Add the uncertainty of the expectation itself."""
        if self.background_variance.any():
            noise = add_noise(noise, np.tile(self.background_variance, (len(truth), 1)))
        if (simulation := self.simulation_covariance(truth)) is not None:
            noise = add_noise(noise, simulation)
        if self.nuisances:
            for shape in np.moveaxis(self.nuisance_effects(truth)[0], -1, 0):
                noise = add_noise(noise, outer(shape, shape))
        return noise

    @cached_property
    def shape(self) -> Array:
        """A positive spectrum to start from: the reference, or a flat density."""
        known = ~self.bins.outside if self.reference is None else self.reference > 0
        if not known.any():
            raise InputError("The reference is not positive in any bin that has efficiency.")
        values = self.bins.volumes if self.reference is None else self.reference
        return values[self.bins.nearest(known)]

    @cached_property
    def free_flow(self) -> Mask:
        """Fitted flow bins whose size no simulation gives. No regularisation applies to them."""
        return self.bins.outside & (True if self.reference is None else self.reference <= 0)

    def signal(self, data: Array) -> Array:
        """The data less the background, kept positive, for rough estimates."""
        floor = 0.1 if self.covariance is None else 0.1 * np.sqrt(self.data_variances)
        return floats(np.maximum(data - self.background, floor))

    @property
    def data_variances(self) -> Array:
        assert self.covariance is not None
        return self.covariance if self.covariance.ndim == 1 else np.diag(self.covariance)

    def rough_estimate(self, data: Array, start: Array | None = None, steps: int = 4) -> Array:
        """A positive spectrum that roughly refolds to the data, to start a fit from."""
        response = np.maximum(self.response, 0)
        efficiency, signal = response.sum(axis=0), self.signal(data)
        seen = efficiency > 0
        nearest = self.bins.nearest(seen)
        back = np.ascontiguousarray(ratio(response, efficiency).T[nearest])
        truth = np.tile(self.shape if start is None else start, (len(data), 1))
        for _ in range(steps):
            truth = truth * matvec(back, ratio(signal, matvec(response, truth)))
        return np.maximum(truth, TINY)
