"""Regularisation by the cross-entropy to the reference (Cowan, Statistical Data Analysis, 11)."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from gpunfold.basics.arrays import Array, Mask, add_to_diagonal, floats, matvec, outer, ratio, solve
from gpunfold.basics.checks import check_choice, check_number
from gpunfold.errors import FitError
from gpunfold.methods.base import Fitter, Method, Traits, setting
from gpunfold.methods.least_squares import reference_noise
from gpunfold.system.fit import Fit, Scan, Skew
from gpunfold.system.likelihood import likelihood_of
from gpunfold.system.noise import propagate_variances
from gpunfold.system.starts import starting_shape
from gpunfold.system.system import System

# Of α times the signal's effective events. At 1, data and entropy weigh about the same.
_STRENGTHS = np.geomspace(1e-2, 1e6, 33)
_MOST_STEPS, _MOST_HALVINGS = 200, 30
# Of ln L.
_TOLERANCE = 1e-10
_LEAST_SHARE = 1e-40
# Of the scaled reference.
_VANISHED = 1e-3
_CRITERIA = {"bias": "Σ b² / W over the truth bins", "chi2": "2 Δ ln L over the reco bins"}


@dataclass(frozen=True, kw_only=True)
class MaximumEntropy(Method):
    """Maximises α ln L plus the cross-entropy to the reference, and keeps the number of events.

    Parameters
    ----------
    alpha
        The weight of the likelihood. By default the `rule` chooses it.
    rule
        The smallest α at which the estimated biases are compatible with zero ("bias"), or at
        which 2 Δ ln L is the number of reco bins ("chi2").

    Raises
    ------
    InputError
        For an unknown choice, or a number out of range.

    Examples
    --------
    >>> MaximumEntropy(alpha=0.01).name
    'maximum_entropy'
    """

    name: ClassVar[str] = "maximum_entropy"
    traits: ClassVar[Traits] = Traits(extrapolates=True)

    alpha: float | None = setting(None, "The weight α of ln L. By default the `rule` chooses it.")
    rule: str = setting(
        "bias",
        "The smallest α whose estimated biases are compatible with zero (`bias`), or whose "
        "2 Δ ln L is the number of reco bins (`chi2`).",
    )

    def __post_init__(self) -> None:
        if self.alpha is not None:
            check_number("alpha", self.alpha)
        check_choice("rule", self.rule, _CRITERIA)

    @property
    def skew(self) -> Skew:
        return "log"

    def prepare(self, system: System) -> Fitter:
        return partial(self._fit, _Objective(system))

    def _fit(self, objective: "_Objective", data: Array, detailed: bool) -> Fit:
        system, scan, warnings = objective.system, None, {}
        truth, possible = objective.start(data)
        if not possible.any():
            raise FitError("Maximum entropy needs more events in the data than in the background.")
        data = np.where(possible[:, None], data, system.fold(truth))
        alpha = np.full(len(data), self.alpha or 0.0)
        if self.alpha is None:
            alphas, criteria, truth = _scanned(objective, self.rule, data, truth, detailed)
            alpha, met = _crossing(alphas, criteria)
            axes = {"alpha": alphas[0]}
            scan = Scan(_CRITERIA[self.rule], axes, criteria[:1, :, None], [alpha[0]])
            warnings = {
                "α is at the lower bound of its scan: the reference already meets the rule. The "
                "result is the scaled reference, with far too small errors. A variation that ends "
                "there has too large an effect. Give alpha.": (criteria[:, 0] <= 1),
                "No α meets the rule, so it is at the upper bound of its scan. The result is "
                "hardly regularised. Give alpha.": ~met,
            }
        truth, converged = objective.maximum(data, alpha, truth)
        text = "Some bins have all but vanished, and their errors with them. Give a smaller alpha."
        warnings[text] = np.asarray((truth < _VANISHED * objective.start(data)[0]).any(axis=1))
        jacobian, by_reference = objective.derivatives(data, alpha, truth)
        return Fit(
            values=truth,
            jacobian=jacobian,
            data_noise=system.data_noise(system.fold(truth)),
            reference_jacobian=by_reference,
            reference_covariance=reference_noise(system),
            hyperparameters={"alpha": alpha},
            warnings=warnings,
            failures={
                "The fit did not converge: the result is its last iterate.": ~converged,
                "The data have no more events than the background.": ~possible,
            },
            scan=scan,
        )


class _Objective:
    """ln L + S / α, among the spectra whose expectation has the data's total."""

    def __init__(self, system: System) -> None:
        self.system, self.likelihood = system, likelihood_of(system)
        self._reference, self._efficiency = starting_shape(system), system.response.sum(axis=0)

    def start(self, data: Array) -> tuple[Array, Mask]:
        """The scaled reference, and whether there is any signal to scale it to."""
        signal = (data - self.system.background).sum(axis=1)
        truth = np.tile(self._reference, (len(data), 1))
        return self._scaled(truth, np.where(signal > 0, signal, 1)), signal > 0

    def _scaled(self, truth: Array, signal: Array) -> Array:
        return floats(truth * (signal / (truth * self._efficiency).sum(axis=1))[:, None])

    def _entropy(self, truth: Array) -> tuple[Array, Array]:
        """S as [toy, 1], and minus its gradient times the total."""
        shares = truth / truth.sum(axis=1, keepdims=True)
        logs = np.log(shares * self._reference.sum() / self._reference)
        entropy = -(shares * logs).sum(axis=1, keepdims=True)
        return entropy, logs + entropy

    def _value(self, data: Array, alpha: Array, truth: Array) -> Array:
        log = self.likelihood.log(data, self.system.fold(truth))
        return log + self._entropy(truth)[0][:, 0] / alpha

    def _solved(
        self, data: Array, alpha: Array, truth: Array, right: Array, totals: Array, exact: bool
    ) -> Array:
        """The changes of μ for these of the gradient, and of the signal's `totals` [toy, 1, k]."""
        system, total = self.system, truth.sum(axis=1)[:, None, None]
        bend = self.likelihood.curvatures(data, system.fold(truth), system.response)[0]
        slopes, root = self._entropy(truth)[1], np.sqrt(truth)
        # Without these terms the entropy is concave, which the search needs.
        twist = exact * (slopes[:, :, None] + slopes[:, None, :])
        entropy = add_to_diagonal(-(1 + twist) * outer(root, root) / total, 1.0)
        hessian = (system.response.T @ bend) * outer(root, root)
        hessian += entropy / (total * alpha[:, None, None])
        border = root * self._efficiency
        bordered = np.pad(hessian, [(0, 0), (0, 1), (0, 1)])
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = border
        sides = np.concatenate([root[..., None] * right, totals], axis=1)
        return root[..., None] * solve(bordered, sides)[:, :-1]

    def maximum(self, data: Array, alpha: Array, start: Array) -> tuple[Array, Mask]:
        """By Newton's method. The `start` must have the right total."""
        truth, converged = start.copy(), np.zeros(len(data), bool)
        for _ in range(_MOST_STEPS):
            if not len(toys := np.flatnonzero(~converged)):
                break
            truth[toys], gain = self._stepped(data[toys], alpha[toys], truth[toys])
            converged[toys] = gain < _TOLERANCE
        return truth, converged

    def _stepped(self, data: Array, alpha: Array, truth: Array) -> tuple[Array, Array]:
        """Uphill, and the gain that the full step promised."""
        system, total = self.system, truth.sum(axis=1, keepdims=True)
        gradient = matvec(system.response.T, self.likelihood.score(data, system.fold(truth)))
        gradient -= self._entropy(truth)[1] / (total * alpha[:, None])
        kept = np.zeros((len(data), 1, 1))
        step = self._solved(data, alpha, truth, gradient[..., None], kept, exact=False)[..., 0]
        gain, before = (gradient * step).sum(axis=1), self._value(data, alpha, truth)
        signal, found = (truth * self._efficiency).sum(axis=1), truth.copy()
        waiting, relative = np.ones(len(data), bool), step / truth
        for _ in range(_MOST_HALVINGS):
            # Straight, except where that would come near zero.
            bent = np.exp(2 * np.minimum(relative, -0.5) + 1) / 2
            moved = truth * np.where(relative > -0.5, 1 + relative, bent)
            moved = self._scaled(np.maximum(moved, _LEAST_SHARE * total), signal)
            slack = 1e-9 + 1e-14 * (1 / alpha + np.abs(data).sum(axis=1))
            better = waiting & (self._value(data, alpha, moved) >= before - slack)
            found[better], waiting = moved[better], waiting & ~better
            if not waiting.any():
                break
            relative /= 2
        # A bin on its way to zero, or back, promises little.
        settled = (np.abs(step) < 1e-5 * truth) | ((step < 0) & (truth < 1e-12 * total))
        return found, np.where(settled.all(axis=1), gain, np.maximum(gain, 1))

    def derivatives(self, data: Array, alpha: Array, truth: Array) -> tuple[Array, Array]:
        """Of the maximum by the data, and by the reference."""
        system, total = self.system, truth.sum(axis=1)[:, None, None]
        mixed = self.likelihood.curvatures(data, system.fold(truth), system.response)[1].mT
        by_reference = np.eye(len(self._reference)) - truth[:, None, :] / total
        by_reference /= total * alpha[:, None, None] * self._reference
        right = np.concatenate([mixed, by_reference], axis=2)
        totals = np.zeros((len(data), 1, right.shape[2]))
        totals[..., : data.shape[1]] = 1
        both = self._solved(data, alpha, truth, right, totals, exact=True)
        return both[..., : data.shape[1]], both[..., data.shape[1] :]

    def criterion(self, rule: str, data: Array, alpha: Array, truth: Array) -> Array:
        """The rule is met where it is at most 1."""
        system, expected = self.system, self.system.fold(truth)
        if rule == "chi2":
            return floats(-2 * self.likelihood.log(data, expected) / data.shape[1])
        jacobian = self.derivatives(data, alpha, truth)[0]
        bias_slopes = jacobian @ add_to_diagonal(system.response @ jacobian, -1.0)
        variances = propagate_variances(bias_slopes, system.data_noise(expected))
        return floats(ratio(matvec(jacobian, expected - data) ** 2, variances).mean(axis=1))


def _scanned(
    objective: _Objective, rule: str, data: Array, truth: Array, whole: bool
) -> tuple[Array, Array, Array]:
    """α and the criterion as [toy, point], and the fit at which each toy first meets its rule."""
    system = objective.system
    signal, noise = system.fold(truth) - system.background, system.data_noise(system.fold(truth))
    spread = noise.reshape(len(data), -1).sum(axis=1)
    alphas = _STRENGTHS * (spread / signal.sum(axis=1) ** 2)[:, None]
    criteria, first, truth = np.full(alphas.shape, np.nan), truth.copy(), truth.copy()
    for point in range(len(_STRENGTHS)):
        waiting = ~(criteria <= 1).any(axis=1)
        if not len(toys := np.flatnonzero(waiting | whole)):
            break
        own = data[toys], alphas[toys, point]
        truth[toys] = objective.maximum(*own, truth[toys])[0]
        criteria[toys, point] = objective.criterion(rule, *own, truth[toys])
        first[waiting] = truth[waiting]
    return alphas, criteria, first


def _crossing(alphas: Array, criteria: Array) -> tuple[Array, Mask]:
    """Where the criterion first falls to 1, interpolated in the logarithms; and whether it does."""
    met, toys = np.asarray((criteria <= 1).any(axis=1)), np.arange(len(alphas))
    after = np.where(met, (criteria <= 1).argmax(axis=1), alphas.shape[1] - 1)
    before = np.where(met, np.maximum(after - 1, 0), after)
    high, low = (np.log(np.clip(criteria[toys, at], 1e-300, 1e300)) for at in (before, after))
    step = alphas[toys, after] / alphas[toys, before]
    return alphas[toys, before] * step ** ratio(high, high - low), met
