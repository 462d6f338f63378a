"""Running a method on one measurement: a full result for one data set, or estimates for many."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpunfold.basics.arrays import Array, Mask, floats, ratio
from gpunfold.basics.findings import Finding, finding, gravest_first
from gpunfold.errors import FitError
from gpunfold.gp.wide.collapse import SWAMPED_NOTE
from gpunfold.inference.fitting.budget import Budget
from gpunfold.inference.fitting.checks.diagnosis import Diagnosis, effective_dof
from gpunfold.inference.fitting.parameters import fitted_model, parameter_notes, pulls_and_rates
from gpunfold.inference.fitting.treatment import seen_by
from gpunfold.inference.results.agreement import Agreement
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import Internal, with_samples
from gpunfold.methods.base import Method
from gpunfold.methods.fully_bayesian.moments import widened
from gpunfold.model import source_names
from gpunfold.model.measurement import Measurement, Source
from gpunfold.model.observation import Observation
from gpunfold.model.systematics.kinds.ensemble import Ensemble
from gpunfold.system.fit import Fit
from gpunfold.system.system import System

# Toys are fitted in blocks of about this many matrix cells, which bounds the memory.
_BLOCK_CELLS = 250_000


@dataclass(frozen=True, eq=False)
class Estimates:
    """The fits of many toys, without covariances. Values, variances and shifts are [toy, bin].

    The bins are the reported ones. `warnings` gives the number of toys to which each applies.
    """

    values: Array
    variances: Array
    fitted_shifts: dict[str, Array]
    hyperparameters: dict[str, NDArray[Any]]
    converged: Mask
    warnings: dict[Finding, int]
    # The method's warnings of a misfit, which are not among those, each with its toys.
    alarms: dict[Finding, Mask]
    # Draws [toy, draw, bin] from the posterior, widened to have these variances.
    samples: Array | None


class Unfolder:
    """A method prepared for one measurement, and for data with this `covariance` (None: counts).

    Its fits have all uncertainties but the systematics that stay outside the fit. `System`
    explains `withholds`.
    """

    def __init__(
        self,
        measurement: Measurement,
        method: Method,
        covariance: Array | None,
        withholds: bool = False,
    ) -> None:
        self.method = method
        traits = method.traits
        backgrounds = measurement.backgrounds.items()
        must_be_fitted = [name for name, entry in backgrounds if entry.free or entry.controlled]
        if must_be_fitted and not traits.fits_free_backgrounds:
            names = ", ".join(must_be_fitted)
            raise FitError(
                f"{method.name} cannot fit a background, as {names} would need: it is "
                "free, or in a control region. Use a method such as log_gp or maximum_likelihood."
            )
        self.system = System(
            seen_by(method, measurement),
            covariance,
            fits_flow=traits.fits_flow,
            extrapolates=traits.extrapolates,
            withholds=withholds,
        )
        self._fitter = method.prepare(self.system)
        n_parameters = len(self.system.nuisances) if self.system.has_nuisances else 0
        longest_axis = max(*self.system.response.shape, n_parameters)
        self._toys_per_block = max(1, _BLOCK_CELLS // longest_axis**2)

    def fit(self, data: Array, detailed: bool = False) -> Budget:
        """Fit `data` [toy, reco], which are on all reco bins."""
        used_data = np.ascontiguousarray(data[:, self.system.selection.used])
        try:
            return Budget(self.system, self._fitter(used_data, detailed), used_data)
        except np.linalg.LinAlgError as error:
            raise FitError(
                f"{self.method.name} met a numerically singular matrix ({error}). Check that "
                "data, errors and simulation have sensible sizes, or merge bins."
            ) from None

    def fit_one(self, data: Array) -> Budget:
        """Fit one data set [1, reco] in detail, and refuse an estimate that is not finite."""
        budget = self.fit(data, detailed=True)
        self._check_finite(budget.values)
        return budget

    def _check_finite(self, *arrays: Array) -> None:
        if not all(np.isfinite(array).all() for array in arrays):
            raise FitError(f"{self.method.name} gave no finite result. Check the inputs' sizes.")

    def loadings(self, data: Array, ensemble: Ensemble) -> Array:
        """Return L[draw, bin], where LᵀL is the ensemble's linear effect on one data set's fit."""
        (modes,) = self.fit(data).propagated({"ensemble": ensemble}).values()
        return self._by_draw(modes, ensemble)

    def _by_draw(self, modes: Array, ensemble: Source) -> Array:
        """Turn the first toy's shifts [toy, bin, mode] into loadings [draw, reported bin]."""
        assert ensemble.mode_weights is not None
        return ensemble.mode_weights.T @ self.system.selection.reported(modes[0].T)

    def estimates(
        self, data: Array, diagnose: bool = False, ensembles: Mapping[str, Ensemble] | None = None
    ) -> Estimates:
        """Fit many data sets [toy, reco]. The variances include the `ensembles`' linear effect.

        `diagnose` is for a single data set, and adds the warnings of its `Diagnosis`.
        """
        reported = self.system.selection.reported
        values, variances, shifts, hyperparameters, converged = [], [], [], [], []
        warnings: Counter[Finding] = Counter()
        alarms: dict[Finding, Mask] = {}
        samples: list[Array] = []
        for first in range(0, len(data), self._toys_per_block):
            budget = self.fit(data[first : first + self._toys_per_block])
            values.append(reported(budget.values))
            variances.append(budget.variances(ensembles))
            if budget.fit.samples is not None and budget.fit.posterior is not None:
                in_posterior = self.system.selection.reported_variances(budget.fit.posterior)
                samples += map(widened, reported(budget.fit.samples), variances[-1] - in_posterior)
            shifts.append({name: reported(s) for name, s in budget.fitted_shifts.items()})
            hyperparameters.append(budget.fit.hyperparameters)
            converged.append(budget.fit.converged)
            for found, toys in (budget.fit.failures | budget.fit.warnings).items():
                warnings[found] += int(toys.sum())
            for found, toys in budget.fit.alarms.items():
                alarms.setdefault(found, np.zeros(len(data), bool))[first : first + len(toys)] = (
                    toys
                )
            if diagnose:
                warnings.update(Diagnosis(budget, data[0]).notes())
        return Estimates(
            np.concatenate(values),
            np.concatenate(variances),
            _joined(shifts),
            _joined(hyperparameters),
            np.concatenate(converged),
            {found: toys for found, toys in warnings.items() if toys > 0},
            {found: toys for found, toys in alarms.items() if toys.any()},
            np.array(samples) if samples else None,
        )

    def result(
        self, budget: Budget, observation: Observation, level: float, agreement: Agreement
    ) -> tuple[Result, Array]:
        """Return the result of one data set, and its gain ∂values/∂data [reported bin, reco].

        `budget` is the `fit_one` of those data.
        """
        data = observation.values
        measurement, selection = self.system.measurement, self.system.selection
        reported, used = selection.reported, selection.used
        fit = budget.fit
        matrices = {name: self._reported_matrix(m) for name, m in budget.matrices().items()}
        shifts = {name: reported(shift[0]) for name, shift in budget.shifts().items()}
        self._check_finite(*matrices.values())
        refolded = np.zeros(data.shape[1])
        refolded[used] = budget.expected[0]
        resolution = self._resolution(budget)
        gain = np.zeros((len(resolution), len(used)))
        gain[:, used] = reported(budget.jacobian[0], 0)
        pulls, rates = pulls_and_rates(budget)
        listed_first = [source_names.DATA, source_names.SIMULATION, *measurement.backgrounds]
        has_efficiency = ~selection.unmeasured[~measurement.truth.outside]
        result = Result(
            values=reported(budget.values[0]),
            sources=tuple(dict.fromkeys([*listed_first, *shifts, *budget.fitted_modes, *matrices])),
            shifts=shifts,
            level=level,
            method=self.method.name,
            hyperparameters={name: v[0].item() for name, v in fit.hyperparameters.items()},
            converged=bool(fit.converged[0]),
            findings=gravest_first(
                [
                    *agreement.alarms,
                    *_method_warnings(fit),
                    *_swamped_notes(budget),
                    *parameter_notes(budget, pulls, rates),
                    *Diagnosis(budget, data[0]).notes(),
                    *observation.notes,
                    *measurement.notes,
                ]
            ),
            resolution=resolution,
            effective_dof=self._effective_dof(fit, resolution),
            refolded=refolded,
            goodness_of_fit=agreement.goodness_of_fit,
            nuisances=pulls,
            rates=rates,
            unmeasured=selection.summed(floats(has_efficiency)) == 0,
            features=agreement.features,
            internal=Internal(
                measurement.reported,
                matrices,
                self.method.skew,
                scan=fit.scan,
                loadings=self._fitted_loadings(budget),
                fitted=fitted_model(budget),
                agreement=agreement,
            ),
        )
        if fit.samples is not None and fit.posterior is not None:
            beyond_posterior = result.covariance - self._reported_matrix(fit.posterior)
            result = with_samples(result, widened(reported(fit.samples[0]), beyond_posterior))
        return result, gain

    def _reported_matrix(self, covariances: Array) -> Array:
        """Return the first toy's covariance on the reported bins."""
        reported = self.system.selection.reported
        return reported(reported(covariances[0]), axis=0)

    def _fitted_loadings(self, budget: Budget) -> dict[str, Array]:
        """Return L[row, reported bin] for each fitted source that adds LᵀL to the covariance."""
        reported = self.system.selection.reported
        loadings = {name: reported(shift[:1]) for name, shift in budget.common_shifts.items()}
        for name, modes in budget.fitted_modes.items():
            loadings[name] = self._by_draw(modes, self.system.measurement.systematics[name])
        return loadings

    def _effective_dof(self, fit: Fit, resolution: Array) -> float:
        """Count the degrees of freedom of the fit, or of the reported bins if it has sub-bins."""
        if self.system.selection.parents is None:
            return effective_dof(self.system, fit)
        return float(np.trace(resolution))

    def _resolution(self, budget: Budget) -> Array:
        """Return ∂estimate/∂truth [reported bin, reported bin].

        A true bin that has sub-bins changes with the shape within it that the fit has found.
        """
        measurement, selection = self.system.measurement, self.system.selection
        columns = measurement.folding[selection.used][:, ~selection.outside]
        if selection.parents is not None:
            values = selection.expanded(budget.values[0])[~selection.outside]
            columns = ratio(selection.summed(columns * values), selection.summed(values))
        return selection.reported(budget.jacobian[0], 0) @ columns


def _joined(blocks: list[dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    """Join each name's arrays along the axis of toys."""
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def _swamped_notes(budget: Budget) -> list[Finding]:
    if not (swamped := budget.swamped()).any():
        return []
    bins = budget.system.measurement.reported.name_bins(swamped)
    return [
        finding(
            "large_background",
            f"{SWAMPED_NOTE}, so the intervals are rough in {bins}.",
            bins=np.flatnonzero(swamped),
        )
    ]


def _method_warnings(fit: Fit) -> list[Finding]:
    """Return the method's failures and warnings that apply to the first toy."""
    return [found for found, toys in (fit.failures | fit.warnings).items() if toys[0]]
