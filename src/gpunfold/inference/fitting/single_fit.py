"""A single fit: of one data set in full, or of many in brief."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpunfold.basics.arrays import Array, Mask, floats, ratio
from gpunfold.errors import FitError
from gpunfold.inference.fitting.budget import Budget
from gpunfold.inference.fitting.diagnosis import Diagnosis, effective_dof
from gpunfold.inference.fitting.parameters import fitted_model, parameter_notes, pulls_and_rates
from gpunfold.inference.fitting.treatment import seen_by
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
    """As [toy, reported bin]. `warnings` gives the number of toys to which each applies."""

    values: Array
    variances: Array
    fitted_shifts: dict[str, Array]
    hyperparameters: dict[str, NDArray[Any]]
    converged: Mask
    warnings: dict[str, int]
    # [toy, draw, bin], with these variances.
    samples: Array | None


class Unfolder:
    """It covers all uncertainties but the systematics that stay outside the fit."""

    def __init__(self, measurement: Measurement, method: Method, covariance: Array | None) -> None:
        self.method, traits = method, method.traits
        backgrounds = measurement.backgrounds.items()
        if not traits.joint and (names := [n for n, b in backgrounds if b.free or b.controlled]):
            raise FitError(
                f"{method.name} cannot fit a background, as {', '.join(names)} would need: it is "
                "free, or in a control region. Use a method such as log_gp or maximum_likelihood."
            )
        self.system = System(
            seen_by(method, measurement),
            covariance,
            fits_flow=traits.fits_flow,
            extrapolates=traits.extrapolates,
        )
        self._fitter = method.prepare(self.system)
        parameters = len(self.system.nuisances) if self.system.has_nuisances else 0
        self.block_size = max(1, _BLOCK_CELLS // max(*self.system.response.shape, parameters) ** 2)

    def _budget(self, data: Array, detailed: bool = False) -> Budget:
        used = np.ascontiguousarray(data[:, self.system.selection.used])
        try:
            return Budget(self.system, self._fitter(used, detailed), used)
        except np.linalg.LinAlgError as error:
            raise FitError(
                f"{self.method.name} met a numerically singular matrix ({error}). Check that "
                "data, errors and simulation have sensible sizes, or merge bins."
            ) from None

    def loadings(self, data: Array, ensemble: Ensemble) -> Array:
        """L[draw, bin] for one data set, such that the ensemble's covariance is about LᵀL."""
        (modes,) = self._budget(data).propagated({"ensemble": ensemble}).values()
        return self._by_draw(modes, ensemble)

    def _by_draw(self, modes: Array, ensemble: Source) -> Array:
        assert ensemble.mode_weights is not None
        return ensemble.mode_weights.T @ self.system.selection.reported(modes[0].T)

    def estimates(
        self, data: Array, diagnose: bool = False, ensembles: Mapping[str, Ensemble] | None = None
    ) -> Estimates:
        """With `diagnose`, the one data set gets all the warnings that `result` would give.

        The variances include the linear effect of the `ensembles`.
        """
        reported = self.system.selection.reported
        values, variances, shifts, hyperparameters, converged = [], [], [], [], []
        warnings: Counter[str] = Counter()
        samples: list[Array] = []
        for first in range(0, len(data), self.block_size):
            budget = self._budget(data[first : first + self.block_size])
            values.append(reported(budget.values))
            variances.append(budget.variances(ensembles))
            if budget.fit.samples is not None and budget.fit.posterior is not None:
                extra = variances[-1] - self.system.selection.reported_variances(
                    budget.fit.posterior
                )
                samples += map(widened, reported(budget.fit.samples), extra)
            shifts.append({name: reported(s) for name, s in budget.fitted_shifts.items()})
            hyperparameters.append(budget.fit.hyperparameters)
            converged.append(_converged(budget.fit))
            for text, toys in (budget.fit.failures | budget.fit.warnings).items():
                warnings[text] += int(toys.sum())
            if diagnose:
                warnings.update(Diagnosis(budget, data[0]).notes())
        return Estimates(
            np.concatenate(values),
            np.concatenate(variances),
            _joined(shifts),
            _joined(hyperparameters),
            np.concatenate(converged),
            dict(+warnings),
            np.array(samples) if samples else None,
        )

    def result(self, observation: Observation, level: float) -> tuple[Result, Array]:
        """Also ∂values/∂data."""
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
        diagnosis = Diagnosis(budget, data[0])
        raised = [text for text, toys in (fit.failures | fit.warnings).items() if toys[0]]
        first = [source_names.DATA, source_names.SIMULATION, *measurement.backgrounds]
        resolution = self._resolution(budget)
        gain = np.zeros((len(resolution), len(used)))
        gain[:, used] = reported(budget.jacobian[0], 0)
        pulls, rates = pulls_and_rates(budget)
        loadings = {name: reported(shift[:1]) for name, shift in budget.common_shifts.items()}
        for name, modes in budget.fitted_modes.items():
            loadings[name] = self._by_draw(modes, measurement.systematics[name])
        result = Result(
            values=reported(budget.values[0]),
            sources=tuple(dict.fromkeys([*first, *shifts, *budget.fitted_modes, *matrices])),
            shifts=shifts,
            level=level,
            method=self.method.name,
            hyperparameters={name: v[0].item() for name, v in fit.hyperparameters.items()},
            converged=bool(_converged(fit)[0]),
            warnings=(
                *raised,
                *map(str, fit.features),
                *self._curvature_notes(budget),
                *parameter_notes(budget, pulls, rates),
                *diagnosis.notes(),
                *observation.notes,
                *measurement.notes,
            ),
            resolution=resolution,
            effective_dof=effective_dof(system, fit)
            if selection.parents is None
            else float(np.trace(resolution)),
            refolded=refolded,
            goodness_of_fit=diagnosis.goodness_of_fit(),
            nuisances=pulls,
            rates=rates,
            unmeasured=selection.summed(floats(~selection.unmeasured[inside])) == 0,
            features=fit.features,
            internal=Internal(
                measurement.reported,
                matrices,
                self.method.skew,
                scan=fit.scan,
                loadings=loadings,
                fitted=fitted_model(budget),
            ),
        )
        if fit.samples is not None and fit.posterior is not None:
            extra = result.covariance - reported(reported(fit.posterior[0]), axis=0)
            result = with_samples(result, widened(reported(fit.samples[0]), extra))
        return result, gain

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
        columns = measurement.folding[selection.used][:, ~selection.outside]
        if selection.parents is not None:
            values = selection.expanded(budget.values[0])[~selection.outside]
            columns = ratio(selection.summed(columns * values), selection.summed(values))
        return selection.reported(budget.jacobian[0], 0) @ columns


def _joined(blocks: list[dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def _converged(fit: Fit) -> Mask:
    failed = [~np.isfinite(fit.values).all(axis=1), *fit.failures.values()]
    return np.asarray(~np.any(failed, axis=0))
