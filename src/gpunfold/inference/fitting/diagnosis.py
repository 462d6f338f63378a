"""How well a fit describes its data, and what its user should know about the bins."""

import numpy as np

from gpunfold.basics.arrays import Array, Mask, sums_by
from gpunfold.inference.chi_squared import ChiSquared, p_value
from gpunfold.inference.fitting.budget import Budget
from gpunfold.system.fit import Fit
from gpunfold.system.noise import chi_squared, variances_of, weigh
from gpunfold.system.system import System

_POOR_FIT = 1e-3
# A reco bin is at fault from this pull on, unless others are this many times worse.
_FAULTY, _OVERSHADOWED = 3.0, 3.0


def effective_dof(system: System, fit: Fit) -> float:
    return float((fit.jacobian[0] * system.response.T).sum())


class Diagnosis:
    """Of the first toy. `data` is on all reco bins."""

    def __init__(self, budget: Budget, data: Array) -> None:
        self.system, self.fit, self.data = budget.system, budget.fit, data
        system, truth, used = budget.system, budget.fit.values[:1], budget.system.selection.used
        if budget.fit.parameters is None:
            seen, self._noise, self._expected, _ = system.compare(data[None, used], truth)
            self._residual, self._penalty = seen - system.fold(truth), 0.0
        else:
            assert budget.point is not None
            self._expected, simulation = budget.expected[:1], system.simulation_covariance(truth)
            own = system.data_noise(self._expected)
            self._noise = system.add_sample_noise(own, simulation, budget.point.factors)
            self._residual = data[None, used] - self._expected
            self._penalty = float(budget.fit.parameters.values[0] ** 2 @ ~system.nuisances.free)
        # In single bins, a free background makes the whole noise as large as one likes.
        self._single = self._residual, self._noise
        if system.follows_nuisances:
            self._single = data[None, used] - budget.expected[:1], system.data_noise(self._expected)

    def goodness_of_fit(self) -> ChiSquared:
        """Pearson's χ². A bin that expects under one event counts as that much of a bin."""
        system, expected = self.system, self._expected
        chi2 = float(chi_squared(self._noise, self._residual)[0]) + self._penalty
        own, floored = system.data_noise(expected, 0), system.data_noise(expected)
        bins = len(system.response) if own.ndim > 2 else float((own / floored).sum())
        fitted = len(system.bins) if self.fit.unregularised else effective_dof(system, self.fit)
        ndf = max(bins - fitted - len(system.measurement.free_backgrounds), 0.0)
        return ChiSquared(chi2, ndf, p_value(chi2, ndf))

    def notes(self) -> list[str]:
        return [*self._misfit(), *self._about_bins(), *self._undetermined()]

    def _misfit(self) -> list[str]:
        goodness, system = self.goodness_of_fit(), self.system
        if goodness.p_value >= _POOR_FIT:
            return []
        pulls = np.zeros(len(self.data))
        residual, noise = self._single
        pulls[system.selection.used] = np.abs(residual / np.sqrt(variances_of(noise)))[0]
        faulty = pulls >= min(max(_FAULTY, pulls.max() / _OVERSHADOWED), pulls.max())
        # A dead channel beside a full one has a small pull, but is at fault all the same.
        faulty |= (self.data == 0) & (pulls > _FAULTY)
        return [
            f"The refolded result does not describe the data: χ² is {goodness.chi2:.4g} for "
            f"{goodness.ndf:.3g} degrees of freedom, with pulls of up to {pulls.max():.3g} in the "
            f"reco bins {system.measurement.name_reco_bins(faulty)}. The regularisation is "
            "too strong, or the response, backgrounds or errors are wrong."
        ]

    def _about_bins(self) -> list[str]:
        measurement, selection = self.system.measurement, self.system.selection
        truth = measurement.truth
        fitted, used, unmeasured = selection.fitted, selection.used, selection.unmeasured
        if (refinement := measurement.refinement) is not None:
            truth = refinement.coarse
            fitted, seen = (
                sums_by(refinement.parents, m, len(truth)) > 0 for m in (fitted, ~unmeasured)
            )
            unmeasured = ~seen
        blind = unmeasured & ~truth.outside
        notes = [
            f"{text}: {name(which)}."
            for name, which, text in (
                (truth.name_bins, blind & fitted, "Truth bins without efficiency are extrapolated"),
                (
                    truth.name_bins,
                    blind & ~fitted,
                    "Empty truth bins are left out of the fit, and zero",
                ),
                (
                    measurement.name_reco_bins,
                    ~used & (self.data == 0),
                    "Empty reco bins are left out of the fit",
                ),
                (
                    measurement.name_reco_bins,
                    ~used & (self.data != 0),
                    "Data that no simulation reaches are left out",
                ),
            )
            if which.any()
        ]
        if (feeding := truth.outside & ~unmeasured).any():
            how = (
                "fitted as further bins, which are not reported"
                if (feeding & fitted).any()
                else "assumed to keep their simulated ratio to the nearest bin in range"
            )
            notes.append(
                f"Events feed in from outside the truth range, from {truth.name_bins(feeding)}. "
                f"They are {how}."
            )
        return notes

    def _undetermined(self) -> list[str]:
        system, notes = self.system, []
        if (faint := self._faint()).any():
            notes.append(
                f"The data do not determine {system.measurement.reported.name_bins(faint)}: they "
                "would hardly change if one of these bins were twice as full, or empty."
            )
        n_reco, n_truth = system.response.shape
        if n_truth > n_reco and self.fit.posterior is None:
            notes.append(
                f"The data do not determine {n_truth} truth bins with {n_reco} reco bins. The "
                "reference supplies the rest, and this method's errors do not allow for that."
            )
        return notes

    def _faint(self) -> Mask:
        """Reported bins whose whole content is worth less than one error of the data."""
        system, truth = self.system, self.fit.values[:1]
        signals = system.selection.reported(system.response * truth)
        information = (signals * weigh(self._noise, signals)[0]).sum(axis=0)
        # Where the estimate merely fluctuated to zero, the data do limit the bin.
        follows = (system.selection.reported(self.fit.jacobian[0], 0).T * signals).sum(axis=0)
        passive = np.abs(follows) < 0.3 * np.abs(system.selection.reported(truth)[0])
        return np.asarray((information < 1) & passive & signals.any(axis=0))
