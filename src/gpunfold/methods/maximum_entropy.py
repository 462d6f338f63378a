"""Regularisation by the cross-entropy to the reference (Cowan, Statistical Data Analysis, 11)."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from gpunfold.basics.arrays import (
    TINY,
    Array,
    Mask,
    add_to_diagonal,
    floats,
    matvec,
    outer,
    ratio,
    solve,
)
from gpunfold.basics.checks import check_choice, check_number
from gpunfold.basics.findings import finding
from gpunfold.errors import FitError
from gpunfold.methods.base import Fitter, Method, Traits, setting
from gpunfold.methods.least_squares import reference_noise
from gpunfold.system.fit import Fit, Scan, Skew
from gpunfold.system.likelihood import likelihood_of
from gpunfold.system.noise import propagate_variances
from gpunfold.system.starts import starting_shape
from gpunfold.system.system import System

# The scanned values of α times the signal's effective events. At 1, data and entropy weigh about
# the same.
_STRENGTHS = np.geomspace(1e-2, 1e6, 33)
# Newton steps after which a fit counts as failed. Only fits that do not settle take them all.
_MOST_STEPS = 200
# Halvings of a step that does not lead uphill. After these, about 1e-9 of it is left.
_MOST_HALVINGS = 30
# A fit has converged when its next step promises less than this gain in ln L.
_TOLERANCE = 1e-10
# The step must also change each bin by less than this share, since small bins promise little.
_SETTLED_CHANGE = 1e-5
# A bin below this share of the total may go on falling, which would otherwise never end.
_NEGLIGIBLE_SHARE = 1e-12
# No bin falls below this share of the total, so that its logarithm stays finite.
_LEAST_SHARE = 1e-40
# A step may lower the objective by this much, so that rounding does not block it at the maximum.
_ABSOLUTE_SLACK = 1e-9
# Rounding grows with the objective's terms, so this share of their size is allowed as well.
_RELATIVE_SLACK = 1e-14
# A bin below this share of the scaled reference is reported: its error has shrunk with it.
_VANISHED = 1e-3
_AT_LOWER_BOUND = finding(
    "strength_at_bound",
    "α is at the lower bound of its scan: the reference already meets the rule. The "
    "result is the scaled reference, with far too small errors. A variation that ends "
    "there has too large an effect. Give alpha.",
)
_AT_UPPER_BOUND = finding(
    "strength_at_bound",
    "No α meets the rule, so it is at the upper bound of its scan. The result is "
    "hardly regularised. Give alpha.",
)
# The rules that choose α, each with the label of its scan.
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
        """Choose α unless it is given, and maximise the objective there."""
        system, scan, warnings = objective.system, None, {}
        truth, has_signal = objective.start(data)
        if not has_signal.any():
            raise FitError("Maximum entropy needs more events in the data than in the background.")
        # A toy without signal is reported as failed. Stand-in data let the others go on.
        data = np.where(has_signal[:, None], data, system.fold(truth))
        alpha = np.full(len(data), self.alpha or 0.0)
        if self.alpha is None:
            alphas, criteria, truth = _scan_alpha(objective, self.rule, data, truth, detailed)
            alpha, rule_met = _crossing(alphas, criteria)
            axes = {"alpha": alphas[0]}
            scan = Scan(_CRITERIA[self.rule], axes, criteria[:1, :, None], [alpha[0]])
            warnings = {_AT_LOWER_BOUND: criteria[:, 0] <= 1, _AT_UPPER_BOUND: ~rule_met}
        truth, converged = objective.maximum(data, alpha, truth)
        text = finding(
            "vanished_bins",
            "Some bins have all but vanished, and their errors with them. Give a smaller alpha.",
        )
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
                finding(
                    "not_converged", "The fit did not converge: the result is its last iterate."
                ): ~converged,
                finding(
                    "not_converged", "The data have no more events than the background."
                ): ~has_signal,
            },
            scan=scan,
        )


class _Objective:
    """The objective ln L + S / α, among the spectra whose expectation has the data's total.

    S = −Σ p ln(p / q) is the cross-entropy, for the shares p of the truth μ and q of the reference.
    Arrays have a leading axis of toys.
    """

    def __init__(self, system: System) -> None:
        self.system, self.likelihood = system, likelihood_of(system)
        self._reference, self._efficiency = starting_shape(system), system.response.sum(axis=0)

    def start(self, data: Array) -> tuple[Array, Mask]:
        """Return the reference scaled to the data, and whether there is a signal to scale to."""
        signal = (data - self.system.background).sum(axis=1)
        truth = np.tile(self._reference, (len(data), 1))
        return self._scaled(truth, np.where(signal > 0, signal, 1)), signal > 0

    def _scaled(self, truth: Array, signal: Array) -> Array:
        """Return the truth, scaled so that it folds to `signal` events in all."""
        return floats(truth * (signal / (truth * self._efficiency).sum(axis=1))[:, None])

    def _entropy(self, truth: Array) -> tuple[Array, Array]:
        """Return S as [toy, 1], and −∂S/∂μ times the total of μ."""
        shares = truth / truth.sum(axis=1, keepdims=True)
        logs = np.log(shares * self._reference.sum() / self._reference)
        entropy = -(shares * logs).sum(axis=1, keepdims=True)
        return entropy, logs + entropy

    def _value(self, data: Array, alpha: Array, truth: Array) -> Array:
        log_likelihood = self.likelihood.log(data, self.system.fold(truth))
        return log_likelihood + self._entropy(truth)[0][:, 0] / alpha

    def _truth_changes(
        self,
        data: Array,
        alpha: Array,
        truth: Array,
        gradients: Array,
        totals: Array,
        exact: bool,
    ) -> Array:
        """Solve Newton's equations for k changes of μ, as [toy, truth, k].

        Each answers a column of `gradients` [toy, truth, k], and changes the signal's total by its
        entry of `totals` [toy, 1, k]. A Lagrange multiplier borders the Hessian for that, and the
        unknowns are in units of √μ. Unless `exact`, the Hessian lacks the terms that can keep the
        entropy from being concave, as the search for the maximum needs it to be.
        """
        system, total = self.system, truth.sum(axis=1)[:, None, None]
        weighted_response = self.likelihood.curvatures(data, system.fold(truth), system.response)[0]
        slopes, root = self._entropy(truth)[1], np.sqrt(truth)
        slope_terms = slopes[:, :, None] + slopes[:, None, :] if exact else 0.0
        entropy_hessian = add_to_diagonal(-(1 + slope_terms) * outer(root, root) / total, 1.0)
        hessian = (system.response.T @ weighted_response) * outer(root, root)
        hessian += entropy_hessian / (total * alpha[:, None, None])
        border = root * self._efficiency
        bordered = np.pad(hessian, [(0, 0), (0, 1), (0, 1)])
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = border
        right_sides = np.concatenate([root[..., None] * gradients, totals], axis=1)
        return root[..., None] * solve(bordered, right_sides)[:, :-1]

    def maximum(self, data: Array, alpha: Array, start: Array) -> tuple[Array, Mask]:
        """Return the best truth by Newton's method, and whether each toy converged.

        The `start` must fold to the data's total, since the steps keep it.
        """
        truth, converged = start.copy(), np.zeros(len(data), bool)
        for _ in range(_MOST_STEPS):
            toys = np.flatnonzero(~converged)
            if not len(toys):
                break
            truth[toys], gain = self._newton_step(data[toys], alpha[toys], truth[toys])
            converged[toys] = gain < _TOLERANCE
        return truth, converged

    def _newton_step(self, data: Array, alpha: Array, truth: Array) -> tuple[Array, Array]:
        """Return the truth after one step uphill, and the gain that the full step promised.

        The gain is reported as at least 1 while any bin is still moving.
        """
        system, total = self.system, truth.sum(axis=1, keepdims=True)
        gradient = matvec(system.response.T, self.likelihood.score(data, system.fold(truth)))
        gradient -= self._entropy(truth)[1] / (total * alpha[:, None])
        same_total = np.zeros((len(data), 1, 1))
        step = self._truth_changes(
            data, alpha, truth, gradient[..., None], same_total, exact=False
        )[..., 0]
        gain = (gradient * step).sum(axis=1)
        new_truth = self._line_search(data, alpha, truth, step)
        # A bin on its way to zero, or back, promises little, so the gain alone would stop too soon.
        vanishing = (step < 0) & (truth < _NEGLIGIBLE_SHARE * total)
        settled = (np.abs(step) < _SETTLED_CHANGE * truth) | vanishing
        return new_truth, np.where(settled.all(axis=1), gain, np.maximum(gain, 1))

    def _line_search(self, data: Array, alpha: Array, truth: Array, step: Array) -> Array:
        """Return the truth moved by the step, which is halved until the objective does not fall."""
        total, signal = truth.sum(axis=1, keepdims=True), (truth * self._efficiency).sum(axis=1)
        slack = _ABSOLUTE_SLACK + _RELATIVE_SLACK * (1 / alpha + np.abs(data).sum(axis=1))
        least_value = self._value(data, alpha, truth) - slack
        new_truth, waiting, relative_step = truth.copy(), np.ones(len(data), bool), step / truth
        for _ in range(_MOST_HALVINGS):
            moved = truth * _positive_factor(relative_step)
            moved = self._scaled(np.maximum(moved, _LEAST_SHARE * total), signal)
            accepted = waiting & (self._value(data, alpha, moved) >= least_value)
            new_truth[accepted] = moved[accepted]
            waiting = waiting & ~accepted
            if not waiting.any():
                break
            relative_step /= 2
        return new_truth

    def derivatives(self, data: Array, alpha: Array, truth: Array) -> tuple[Array, Array]:
        """Return ∂μ/∂data and ∂μ/∂reference, for a `truth` that is the maximum."""
        system, total, n_reco = self.system, truth.sum(axis=1)[:, None, None], data.shape[1]
        # The derivatives of the objective's gradient, which the maximum moves to cancel.
        by_data = self.likelihood.curvatures(data, system.fold(truth), system.response)[1].mT
        by_reference = np.eye(len(self._reference)) - truth[:, None, :] / total
        by_reference /= total * alpha[:, None, None] * self._reference
        gradients = np.concatenate([by_data, by_reference], axis=2)
        # One more event in the data is one more in the signal. The reference leaves that total.
        totals = np.zeros((len(data), 1, gradients.shape[2]))
        totals[..., :n_reco] = 1
        changes = self._truth_changes(data, alpha, truth, gradients, totals, exact=True)
        return changes[..., :n_reco], changes[..., n_reco:]

    def criterion(self, rule: str, data: Array, alpha: Array, truth: Array) -> Array:
        """Return the rule's statistic per bin. The rule is met where that is at most 1.

        For "bias" it is the mean of b² / W, for the estimated biases b and their variances W.
        """
        system, expected = self.system, self.system.fold(truth)
        if rule == "chi2":
            return floats(-2 * self.likelihood.log(data, expected) / data.shape[1])
        jacobian = self.derivatives(data, alpha, truth)[0]
        biases = matvec(jacobian, expected - data)
        bias_slopes = jacobian @ add_to_diagonal(system.response @ jacobian, -1.0)
        variances = propagate_variances(bias_slopes, system.data_noise(expected))
        return floats(ratio(biases**2, variances).mean(axis=1))


def _positive_factor(relative_step: Array) -> Array:
    """Return 1 + step down to one half, and below that an exponential that joins it smoothly."""
    tail = np.exp(2 * np.minimum(relative_step, -0.5) + 1) / 2
    return np.where(relative_step > -0.5, 1 + relative_step, tail)


def _scan_alpha(
    objective: _Objective, rule: str, data: Array, truth: Array, whole_range: bool
) -> tuple[Array, Array, Array]:
    """Return α and the criterion as [toy, point], and the fit where each toy first meets the rule.

    α rises, and each fit starts from the one before. Unless the `whole_range` is wanted, a toy
    stops once it meets the rule, and its further criteria are NaN.
    """
    system = objective.system
    signal, noise = system.fold(truth) - system.background, system.data_noise(system.fold(truth))
    variance_of_total = noise.reshape(len(data), -1).sum(axis=1)
    alphas = _STRENGTHS * (variance_of_total / signal.sum(axis=1) ** 2)[:, None]
    criteria = np.full(alphas.shape, np.nan)
    first_to_meet, truth = truth.copy(), truth.copy()
    for point in range(len(_STRENGTHS)):
        waiting = ~(criteria <= 1).any(axis=1)
        toys = np.flatnonzero(waiting | whole_range)
        if not len(toys):
            break
        toy_data, alpha = data[toys], alphas[toys, point]
        truth[toys] = objective.maximum(toy_data, alpha, truth[toys])[0]
        criteria[toys, point] = objective.criterion(rule, toy_data, alpha, truth[toys])
        first_to_meet[waiting] = truth[waiting]
    return alphas, criteria, first_to_meet


def _crossing(alphas: Array, criteria: Array) -> tuple[Array, Mask]:
    """Return the α at which the criterion first falls to 1, and whether it does.

    α is interpolated in the logarithms of both. A toy that never gets there has the largest α.
    """
    met, toys = np.asarray((criteria <= 1).any(axis=1)), np.arange(len(alphas))
    after = np.where(met, (criteria <= 1).argmax(axis=1), alphas.shape[1] - 1)
    before = np.where(met, np.maximum(after - 1, 0), after)
    log_before, log_after = (
        np.log(np.clip(criteria[toys, point], TINY, 1e300)) for point in (before, after)
    )
    step = alphas[toys, after] / alphas[toys, before]
    return alphas[toys, before] * step ** ratio(log_before, log_before - log_after), met
