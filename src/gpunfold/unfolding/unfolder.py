"""A method made ready for one problem, to unfold one data set in full or many in brief."""

from collections import Counter

import numpy as np

from gpunfold import source_names
from gpunfold.arrays import Array, Mask, floats
from gpunfold.errors import FitError
from gpunfold.methods.base import Fit, Method
from gpunfold.model.noise import chi_squared
from gpunfold.model.observation import Observation
from gpunfold.model.problem import Problem
from gpunfold.model.system import System
from gpunfold.unfolding.budget import Budget
from gpunfold.unfolding.chi_squared import ChiSquared, p_value
from gpunfold.unfolding.intervals import interval
from gpunfold.unfolding.result import Batch, Pull, Result

# Toys are fitted in blocks of about this many matrix cells, which bounds the memory.
_BLOCK_CELLS = 250_000
_POOR_FIT = 1e-3


class Unfolder:
    """It covers all uncertainties but the systematics that stay outside the fit."""

    def __init__(self, problem: Problem, method: Method, covariance: Array | None) -> None:
        self.method = method
        self.system = System(
            problem if method._bayesian else problem._without_nuisances(),
            covariance,
            fits_flow=method._fits_flow,
            extrapolates=method._extrapolates,
        )
        self._fitter = method._prepare(self.system)
        self.block_size = max(1, _BLOCK_CELLS // max(self.system.response.shape) ** 2)

    def budget(self, data: Array, detailed: bool = False) -> Budget:
        used = np.ascontiguousarray(data[:, self.system.used])
        try:
            return Budget.of(self.system, self._fitter(used, detailed), used)
        except np.linalg.LinAlgError as error:
            raise FitError(
                f"{self.method.name} met a numerically singular matrix ({error}). Check that "
                "data, errors and simulation have sensible sizes, or merge bins."
            ) from None

    def batch(self, data: Array, level: float) -> Batch:
        values, sigmas, hyperparameters, converged = [], [], [], []
        warnings: Counter[str] = Counter()
        for first in range(0, len(data), self.block_size):
            budget = self.budget(data[first : first + self.block_size])
            values.append(self.system.reported(budget.values))
            sigmas.append(self.system.reported(np.sqrt(np.maximum(budget.variances(), 0))))
            hyperparameters.append(budget.fit.hyperparameters)
            converged.append(_converged(budget.fit))
            for text, toys in (budget.fit.failures | budget.fit.warnings).items():
                warnings[text] += int(toys.sum())
        estimates, errors = np.concatenate(values), np.concatenate(sigmas)
        lower, upper = interval(estimates, errors, level, self.method._positive)
        return Batch(
            values=estimates,
            errors=errors,
            lower=lower,
            upper=upper,
            hyperparameters={
                name: np.concatenate([block[name] for block in hyperparameters])
                for name in hyperparameters[0]
            },
            converged=np.concatenate(converged),
            warnings=dict(+warnings),
        )

    def result(self, observation: Observation, level: float) -> Result:
        system, data = self.system, observation.values
        problem, reported = system.problem, system.reported
        budget = self.budget(data, detailed=True)
        fit, inside = budget.fit, ~problem._truth.outside
        matrices = {n: reported(reported(m[0]), axis=0) for n, m in budget.matrices().items()}
        shifts = {name: reported(shift[0]) for name, shift in budget.shifts().items()}
        if not all(np.isfinite(a).all() for a in (budget.values, *matrices.values())):
            raise FitError(f"{self.method.name} gave no finite result. Check the inputs' sizes.")
        refolded = np.zeros(data.shape[1])
        refolded[system.used] = system.fold(fit.values)[0]
        effective_dof = float((fit.jacobian[0] * system.response.T).sum())
        goodness = self._goodness_of_fit(fit, data[:, system.used], effective_dof)
        raised = [text for text, toys in (fit.failures | fit.warnings).items() if toys[0]]
        first = [source_names.DATA, source_names.SIMULATION, *problem._backgrounds]
        return Result(
            values=reported(budget.values[0]),
            sources=tuple(dict.fromkeys([*first, *shifts, *matrices])),
            shifts=shifts,
            level=level,
            method=self.method.name,
            hyperparameters={name: v[0].item() for name, v in fit.hyperparameters.items()},
            converged=bool(_converged(fit)[0]),
            warnings=(
                *raised,
                *self._notes(data[0], goodness),
                *observation.notes,
                *problem._notes,
            ),
            resolution=reported(budget.jacobian[0], 0) @ problem._folding()[system.used][:, inside],
            effective_dof=effective_dof,
            refolded=refolded,
            goodness_of_fit=goodness,
            nuisances={
                name: Pull(float(pull[0]), float(budget.constraints[name][0]))
                for name, pull in budget.pulls.items()
            },
            unmeasured=system.unmeasured[inside],
            _bins=problem._truth.inside,
            _matrices=matrices,
            _positive=self.method._positive,
            _scan=fit.scan,
        )

    def _goodness_of_fit(self, fit: Fit, data: Array, effective_dof: float) -> ChiSquared:
        """Pearson's χ². A bin that expects under one event counts as that much of a bin."""
        system = self.system
        expected = system.fold(fit.values)
        chi2 = float(chi_squared(system.noise(fit.values), data - expected)[0])
        counted = np.clip(expected, 0, 1) if system.covariance is None else np.ones(data.shape)
        ndf = max(float(floats(counted).sum()) - effective_dof, 0.0)
        return ChiSquared(chi2, ndf, p_value(chi2, ndf))

    def _notes(self, data: Array, goodness: ChiSquared) -> list[str]:
        system = self.system
        truth, reco = system.problem._truth, system.problem._reco_bins()
        blind = system.unmeasured & ~truth.outside
        notes = []
        if goodness.p_value < _POOR_FIT:
            notes.append(
                f"The refolded result does not describe the data: χ² is {goodness.chi2:.4g} for "
                f"{goodness.ndf:.3g} degrees of freedom. The regularisation is too strong, or the "
                "response, backgrounds or errors are wrong."
            )
        for bins, which, text in (
            (truth, blind & system.fitted, "Truth bins without efficiency are extrapolated"),
            (truth, blind & ~system.fitted, "Empty truth bins are left out of the fit, and zero"),
            (reco, ~system.used & (data == 0), "Empty reco bins are left out of the fit"),
            (reco, ~system.used & (data != 0), "Data that no simulation reaches are left out"),
        ):
            if which.any():
                notes.append(f"{text}: {bins.name_bins(which)}.")
        if (feeding := truth.outside & ~system.unmeasured).any():
            how = (
                "fitted as further bins, which are not reported"
                if (feeding & system.fitted).any()
                else "assumed to keep their simulated ratio to the nearest bin in range"
            )
            notes.append(
                f"Events feed in from outside the truth range, from {truth.name_bins(feeding)}. "
                f"They are {how}."
            )
        return notes


def _converged(fit: Fit) -> Mask:
    failed = [~np.isfinite(fit.values).all(axis=1), *fit.failures.values()]
    return np.asarray(~np.any(failed, axis=0))
