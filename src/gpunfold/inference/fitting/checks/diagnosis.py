"""A fit's goodness of fit, and the warnings about its misfit and about its bins."""

from collections.abc import Mapping

import numpy as np

from gpunfold.basics.arrays import Array, Mask, sums_by
from gpunfold.basics.finding_codes import NOTE, WARNING
from gpunfold.basics.findings import Finding, finding
from gpunfold.histograms.binning import Binning
from gpunfold.inference.chi_squared import ChiSquared, p_value
from gpunfold.inference.fitting.budget import Budget
from gpunfold.inference.fitting.checks.unfitted import Residual, explained
from gpunfold.inference.results.agreement import Agreement
from gpunfold.model.measurement import Source
from gpunfold.model.response import simulation_variances
from gpunfold.system.fit import Feature, Fit
from gpunfold.system.noise import chi_squared, variances_of, weigh, without_large_modes
from gpunfold.system.system import System

# A p-value below this gives a warning. It is small, so that a sound fit seldom gets one.
_POOR_FIT = 1e-3
# That warning names the reco bins whose pull is at least this large, or else the worst bin.
_FAULTY_PULL = 3.0
# It leaves out a bin if another is more than this many times worse, to point at the cause.
_OVERSHADOWED = 3.0
# An estimate that follows less than this share of a change in its own bin is not led by the data.
_LEAST_FOLLOWED = 0.3
# A refolded total is suspect if it is below the data's by this many of their uncorrelated errors.
_MISSING_TOTAL = 3.0
# With fewer effective simulated events, a reco bin's sum of weights is far from Gaussian.
_FEWEST_SIMULATED = 10


def effective_dof(system: System, fit: Fit) -> float:
    """Return the effective number of fitted parameters of the first toy: tr(∂values/∂data R)."""
    response = system.response if fit.comparison is None else fit.comparison.response
    return float((fit.jacobian[:1] * response.mT)[0].sum())


class Diagnosis:
    """The comparison of a budget's first toy with its `data`, which are on all reco bins."""

    def __init__(self, budget: Budget, data: Array) -> None:
        system, fit = budget.system, budget.fit
        self.system, self.fit, self.data = system, fit, data
        truth, used_data = fit.values[:1], data[None, system.selection.used]
        if fit.parameters is None:  # any nuisances are integrated out, and so are in the noise
            comparison = system.compare(used_data, truth)
            self._expected = comparison.expected
            self._residual = Residual(comparison.residual, comparison.noise)
        else:
            assert budget.point is not None
            self._expected = budget.expected[:1]
            simulation = system.simulation_covariance(truth)
            data_noise = system.data_noise(self._expected)
            noise = system.add_sample_noise(data_noise, simulation, budget.point.factors)
            constraint_chi2 = float(fit.parameters.values[0] ** 2 @ ~system.nuisances.free)
            self._residual = Residual(used_data - self._expected, noise, constraint_chi2)
        self._residual_at_fit = used_data - budget.expected[:1]

    def agreement(self, unfitted: Mapping[str, Source]) -> Agreement:
        """Judge the fit, allowing for the `unfitted` sources and for all else that it lacks."""
        fit = self.fit
        residual = explained(self.system, fit, self._residual, unfitted)
        goodness = self._goodness_of_fit(residual)
        alarms = [found for found, toys in fit.alarms.items() if toys[0]]
        alarms += map(self._feature_alarm, fit.features)
        # An integrated residual still holds the effect of the fitted nuisances, but this does not.
        at_fit = residual._replace(
            values=residual.values - self._residual.values + self._residual_at_fit
        )
        if goodness.p_value < _POOR_FIT:
            alarms.append(self._misfit_alarm(at_fit, goodness))
        used, expected = self.system.selection.used, np.zeros(len(self.data))
        expected[used] = self.data[used] - at_fit.values[0]
        return Agreement(goodness, fit.features, tuple(alarms), expected)

    def _feature_alarm(self, feature: Feature) -> Finding:
        bins = self.system.measurement.reported
        touched = ((bins.low <= feature.high) & (bins.high > feature.low)).all(axis=1)
        return finding("local_feature", str(feature), bins=np.flatnonzero(touched))

    def _goodness_of_fit(self, residual: Residual) -> ChiSquared:
        """Return Pearson's χ². A bin that expects under one event counts as that much of a bin."""
        system = self.system
        chi2 = float(chi_squared(residual.noise, residual.values)[0]) + residual.constraint_chi2
        unfloored, floored = system.data_noise(self._expected, 0), system.data_noise(self._expected)
        has_full_covariance = unfloored.ndim > 2
        bins = len(system.response) if has_full_covariance else float((unfloored / floored).sum())
        fitted = len(system.bins) if self.fit.unregularised else effective_dof(system, self.fit)
        ndf = max(bins - fitted - len(system.measurement.free_backgrounds), 0.0)
        return ChiSquared(chi2, ndf, p_value(chi2, ndf))

    def _misfit_alarm(self, residual: Residual, goodness: ChiSquared) -> Finding:
        system, values, noise = self.system, residual.values, residual.noise
        if system.has_nuisances:
            # A free background makes the whole noise as large as one likes.
            noise = system.data_noise(self._expected)
        pulls = np.zeros(len(self.data))
        pulls[system.selection.used] = np.abs(values / np.sqrt(variances_of(noise)))[0]
        worst = pulls.max()
        faulty = pulls >= min(max(_FAULTY_PULL, worst / _OVERSHADOWED), worst)
        # A dead detector channel beside a full one has a small pull, but is at fault all the same.
        faulty |= (self.data == 0) & (pulls > _FAULTY_PULL)
        return finding(
            "poor_fit",
            f"The refolded result does not describe the data: χ² is {goodness.chi2:.4g} for "
            f"{goodness.ndf:.3g} degrees of freedom, with pulls of up to {worst:.3g} in the "
            f"reco bins {system.measurement.name_reco_bins(faulty)}. The response, "
            "backgrounds or errors are wrong, or the regularisation is too strong.",
            reco_bins=np.flatnonzero(faulty),
        )

    def notes(self) -> list[Finding]:
        """Return the warnings of bins left out or undetermined, and of the data's covariance."""
        notes = [*self._bin_notes(), *self._undetermined_notes(), *self._covariance_notes()]
        return notes + self._scarcity_notes()

    def _scarcity_notes(self) -> list[Finding]:
        """Name the reco bins whose noise is led by a few simulated events, and so is ill known."""
        system, selection, truth = self.system, self.system.selection, self.fit.values[0]
        variances = simulation_variances(system.measurement.responses, selection.expanded(truth))
        variances, signal = variances[selection.used], system.response @ truth
        leads = variances > variances_of(system.data_noise(self._expected))[0]
        scarce = np.zeros(len(self.data), bool)
        scarce[selection.used] = leads & (signal**2 < _FEWEST_SIMULATED * variances)
        if not scarce.any():
            return []
        text = (
            f"The reco bins {system.measurement.name_reco_bins(scarce)} rest on fewer than "
            f"{_FEWEST_SIMULATED} effective simulated events. The goodness of fit and the test of "
            "a prediction then reject too often. Merge those reco bins."
        )
        return [finding("scarce_simulation", text, reco_bins=np.flatnonzero(scarce))]

    def _covariance_notes(self) -> list[Finding]:
        """Say if large modes of the data's covariance were withheld, or else if they pulled."""
        system = self.system
        if system.withholds:
            return [
                finding(
                    "correlated_covariance",
                    "The uncertainties have large correlated parts, such as a normalisation, which "
                    "would bias the fit (Peelle's puzzle). They count in the errors alone.",
                )
            ]
        if (
            self.fit.posterior is not None
            or system.covariance is None
            or system.covariance.ndim == 1
        ):
            return []
        local, modes = without_large_modes(system.covariance)
        missing = self._residual_at_fit.sum()
        if not modes.size or missing < _MISSING_TOTAL * np.sqrt(local.sum()):
            return []
        return [
            finding(
                "pulled_low",
                f"The refolded total is {missing / self.data.sum():.1%} below the data's. If "
                "their covariance was scaled with the data, it has pulled the result low "
                "(Peelle's puzzle). Give its correlated part as a systematic, or use log_gp.",
            )
        ]

    def _bin_notes(self) -> list[Finding]:
        """Name the bins that the fit extrapolates or leaves out, and the flow bins that feed in."""
        truth, fitted, unmeasured = _user_truth_bins(self.system)
        blind = unmeasured & ~truth.outside
        notes = [
            finding("unmeasured_bins", f"{text}: {truth.name_bins(which)}.", bins=truth.rows(which))
            for text, which in (
                ("Truth bins without efficiency are extrapolated", blind & fitted),
                ("Empty truth bins are left out of the fit, and zero", blind & ~fitted),
            )
            if which.any()
        ]
        return [*notes, *self._unused_notes(), *_feed_in_notes(truth, fitted, unmeasured)]

    def _unused_notes(self) -> list[Finding]:
        """Name the reco bins that the fit leaves out."""
        unused, names = ~self.system.selection.used, self.system.measurement.name_reco_bins
        notes = []
        if (empty := unused & (self.data == 0)).any():
            text = f"Empty reco bins are left out of the fit: {names(empty)}."
            notes.append(finding("empty_reco_bins", text, reco_bins=np.flatnonzero(empty)))
        if (unreached := unused & (self.data != 0)).any():
            is_small = np.abs(self.data[unreached]).sum() < np.sqrt(np.abs(self.data).sum())
            notes.append(
                finding(
                    "unreached_data",
                    f"Data that no simulation reaches are left out: {names(unreached)}.",
                    severity=NOTE if is_small else WARNING,
                    reco_bins=np.flatnonzero(unreached),
                )
            )
        return notes

    def _undetermined_notes(self) -> list[Finding]:
        system = self.system
        notes = []
        if (faint := self._faint_bins()).any():
            notes.append(
                finding(
                    "undetermined_bins",
                    f"The data do not determine {system.measurement.reported.name_bins(faint)}: "
                    "they would hardly change if one of these bins were twice as full, or empty.",
                    bins=np.flatnonzero(faint),
                )
            )
        n_reco, n_truth = system.response.shape
        if n_truth > n_reco and self.fit.posterior is None:
            notes.append(
                finding(
                    "undetermined_bins",
                    f"The data do not determine {n_truth} truth bins with {n_reco} reco bins. The "
                    "reference supplies the rest, and this method's errors do not allow for that.",
                )
            )
        return notes

    def _faint_bins(self) -> Mask:
        """Mark the reported bins whose whole content is worth less than one error of the data."""
        system, truth = self.system, self.fit.values[:1]
        reported = system.selection.reported
        # [reco, reported bin]: what the data would gain if a bin's content were doubled.
        signals = reported(system.response * truth)
        chi2_of_doubling = (signals * weigh(self._residual.noise, signals)[0]).sum(axis=0)
        # Where the estimate merely fluctuated to zero, the data do limit the bin. The estimate
        # then follows such a doubling.
        followed = (reported(self.fit.jacobian[0], 0).T * signals).sum(axis=0)
        hardly_follows = np.abs(followed) < _LEAST_FOLLOWED * np.abs(reported(truth)[0])
        return np.asarray((chi2_of_doubling < 1) & hardly_follows & signals.any(axis=0))


def _user_truth_bins(system: System) -> tuple[Binning, Mask, Mask]:
    """Return the truth bins with their flow, which are fitted, and which have no efficiency.

    If the fit has sub-bins, a bin is fitted, or has efficiency, if any of its sub-bins does.
    """
    selection, refinement = system.selection, system.measurement.refinement
    if refinement is None:
        return system.measurement.truth, selection.fitted, selection.unmeasured
    truth = refinement.coarse
    fitted = sums_by(refinement.parents, selection.fitted, len(truth)) > 0
    measured = sums_by(refinement.parents, ~selection.unmeasured, len(truth)) > 0
    return truth, fitted, ~measured


def _feed_in_notes(truth: Binning, fitted: Mask, unmeasured: Mask) -> list[Finding]:
    feeding = truth.outside & ~unmeasured
    if not feeding.any():
        return []
    if (feeding & fitted).any():
        how = "fitted as further bins, which are not reported"
    else:
        how = "assumed to keep their simulated ratio to the nearest bin in range"
    return [
        finding(
            "feed_in",
            f"Events feed in from outside the truth range, from {truth.name_bins(feeding)}. "
            f"They are {how}.",
        )
    ]
