"""A single fit: of one data set in full, or of many in brief."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpunfold import source_names
from gpunfold.arrays import Array, Mask, floats, ratio, sums_by
from gpunfold.errors import FitError
from gpunfold.inference.budget import Budget
from gpunfold.inference.chi_squared import ChiSquared, p_value
from gpunfold.inference.result import Pull, Result
from gpunfold.inference.spectrum import Internal
from gpunfold.methods.base import Fit, Method
from gpunfold.model.measurement import Measurement
from gpunfold.model.noise import chi_squared
from gpunfold.model.observation import Observation
from gpunfold.model.system import System

# Toys are fitted in blocks of about this many matrix cells, which bounds the memory.
_BLOCK_CELLS = 250_000
_POOR_FIT = 1e-3


@dataclass(frozen=True, eq=False)
class Estimates:
    """As [toy, reported bin]. `warnings` gives the number of toys to which each applies."""

    values: Array
    variances: Array
    fitted_shifts: dict[str, Array]
    hyperparameters: dict[str, NDArray[Any]]
    converged: Mask
    warnings: dict[str, int]


class Unfolder:
    """It covers all uncertainties but the systematics that stay outside the fit."""

    def __init__(self, measurement: Measurement, method: Method, covariance: Array | None) -> None:
        self.method, traits = method, method.traits
        self.system = System(
            measurement if traits.bayesian else measurement.without_nuisances(),
            covariance,
            fits_flow=traits.fits_flow,
            extrapolates=traits.extrapolates,
        )
        self._fitter = method.prepare(self.system)
        self.block_size = max(1, _BLOCK_CELLS // max(self.system.response.shape) ** 2)

    def _budget(self, data: Array, detailed: bool = False) -> Budget:
        used = np.ascontiguousarray(data[:, self.system.selection.used])
        try:
            return Budget.of(self.system, self._fitter(used, detailed), used)
        except np.linalg.LinAlgError as error:
            raise FitError(
                f"{self.method.name} met a numerically singular matrix ({error}). Check that "
                "data, errors and simulation have sensible sizes, or merge bins."
            ) from None

    def estimates(self, data: Array, diagnose: bool = False) -> Estimates:
        """With `diagnose`, the one data set gets all the warnings that `result` would give."""
        reported = self.system.selection.reported
        values, variances, shifts, hyperparameters, converged = [], [], [], [], []
        warnings: Counter[str] = Counter()
        for first in range(0, len(data), self.block_size):
            budget = self._budget(data[first : first + self.block_size])
            values.append(reported(budget.values))
            variances.append(budget.variances())
            shifts.append({name: reported(s) for name, s in budget.fitted_shifts.items()})
            hyperparameters.append(budget.fit.hyperparameters)
            converged.append(_converged(budget.fit))
            for text, toys in (budget.fit.failures | budget.fit.warnings).items():
                warnings[text] += int(toys.sum())
            if diagnose:
                warnings.update(self._notes(data[0], self._goodness_of_fit(budget.fit, data)))
        return Estimates(
            np.concatenate(values),
            np.concatenate(variances),
            _joined(shifts),
            _joined(hyperparameters),
            np.concatenate(converged),
            dict(+warnings),
        )

    def result(self, observation: Observation, level: float) -> Result:
        system, data = self.system, observation.values
        measurement, selection = system.measurement, system.selection
        reported, used = selection.reported, selection.used
        budget = self._budget(data, detailed=True)
        fit, inside = budget.fit, ~measurement.truth.outside
        matrices = {n: reported(reported(m[0]), axis=0) for n, m in budget.matrices().items()}
        shifts = {name: reported(shift[0]) for name, shift in budget.shifts().items()}
        if not all(np.isfinite(a).all() for a in (budget.values, *matrices.values())):
            raise FitError(f"{self.method.name} gave no finite result. Check the inputs' sizes.")
        refolded = np.zeros(data.shape[1])
        refolded[used] = budget.expected[0]
        goodness = self._goodness_of_fit(fit, data)
        raised = [text for text, toys in (fit.failures | fit.warnings).items() if toys[0]]
        first = [source_names.DATA, source_names.SIMULATION, *measurement.channel.backgrounds]
        resolution = self._resolution(budget)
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
                *map(str, fit.features),
                *self._curvature_notes(budget),
                *self._notes(data[0], goodness),
                *observation.notes,
                *measurement.notes,
            ),
            resolution=resolution,
            effective_dof=self._effective_dof(fit)
            if selection.parents is None
            else float(np.trace(resolution)),
            refolded=refolded,
            goodness_of_fit=goodness,
            nuisances={
                name: Pull(float(pull[0]), float(budget.constraints[name][0]))
                for name, pull in budget.pulls.items()
            },
            unmeasured=selection.summed(floats(~selection.unmeasured[inside])) == 0,
            features=fit.features,
            internal=Internal(
                measurement.reported, matrices, self.method.traits.positive, scan=fit.scan
            ),
        )

    def _curvature_notes(self, budget: Budget) -> list[str]:
        size, values = (
            float(np.max(budget.curvature)),
            self.system.selection.reported(budget.values),
        )
        if not size or not ((size * values) ** 2 > 0.1 * budget.variances()).any():
            return []
        return [
            "The fitted nuisances change the yield so much that the result depends, by about "
            f"{size:.2%}, on how their effect is interpolated. Its errors do not include that."
        ]

    def _resolution(self, budget: Budget) -> Array:
        """A reported bin changes with the shape within it that the fit has found."""
        measurement, selection = self.system.measurement, self.system.selection
        columns = measurement.response.folding[selection.used][:, ~selection.outside]
        if selection.parents is not None:
            values = selection.expanded(budget.values[0])[~selection.outside]
            columns = ratio(selection.summed(columns * values), selection.summed(values))
        return selection.reported(budget.jacobian[0], 0) @ columns

    def _effective_dof(self, fit: Fit) -> float:
        return float((fit.jacobian[0] * self.system.response.T).sum())

    def _goodness_of_fit(self, fit: Fit, data: Array) -> ChiSquared:
        """Pearson's χ². A bin that expects under one event counts as that much of a bin."""
        system = self.system
        expected = system.fold(fit.values)
        residual = data[:, system.selection.used] - expected
        chi2 = float(chi_squared(system.noise(fit.values), residual)[0])
        counted = np.clip(expected, 0, 1) if system.covariance is None else np.ones(residual.shape)
        ndf = max(float(floats(counted).sum()) - self._effective_dof(fit), 0.0)
        return ChiSquared(chi2, ndf, p_value(chi2, ndf))

    def _notes(self, data: Array, goodness: ChiSquared) -> list[str]:
        measurement, selection = self.system.measurement, self.system.selection
        truth, reco = measurement.truth, measurement.channel.bins
        fitted, used, unmeasured = selection.fitted, selection.used, selection.unmeasured
        if (refinement := measurement.refinement) is not None:
            truth = refinement.coarse
            fitted, seen = (
                sums_by(refinement.parents, m, len(truth)) > 0 for m in (fitted, ~unmeasured)
            )
            unmeasured = ~seen
        blind = unmeasured & ~truth.outside
        notes = []
        if goodness.p_value < _POOR_FIT:
            notes.append(
                f"The refolded result does not describe the data: χ² is {goodness.chi2:.4g} for "
                f"{goodness.ndf:.3g} degrees of freedom. The regularisation is too strong, or the "
                "response, backgrounds or errors are wrong."
            )
        for bins, which, text in (
            (truth, blind & fitted, "Truth bins without efficiency are extrapolated"),
            (truth, blind & ~fitted, "Empty truth bins are left out of the fit, and zero"),
            (reco, ~used & (data == 0), "Empty reco bins are left out of the fit"),
            (reco, ~used & (data != 0), "Data that no simulation reaches are left out"),
        ):
            if which.any():
                notes.append(f"{text}: {bins.name_bins(which)}.")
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


def _joined(blocks: list[dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def _converged(fit: Fit) -> Mask:
    failed = [~np.isfinite(fit.values).all(axis=1), *fit.failures.values()]
    return np.asarray(~np.any(failed, axis=0))
