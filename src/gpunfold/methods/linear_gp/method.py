"""The settings of the paper's method."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpunfold.basics.checks import check_choice, check_number
from gpunfold.errors import InputError
from gpunfold.kernels.registry import KERNELS
from gpunfold.methods.base import Fitter, Method, Traits, setting
from gpunfold.methods.linear_gp.estimator import Estimator
from gpunfold.methods.linear_gp.prior import Prior
from gpunfold.system.system import System

TUNINGS = ("marginal_likelihood", "leave_one_out", "closure", "fixed")


@dataclass(frozen=True, kw_only=True)
class LinearGP(Method):
    """The paper's method: a Gaussian process on the bin contents, with a Gaussian likelihood.

    Parameters
    ----------
    kernel
        "squared_exponential", "matern32", "matern52", "gibbs" or "thin_plate".
    tune
        "marginal_likelihood", "leave_one_out", "closure" or "fixed".
    amplitude, length_scale
        Hold these hyperparameters. Lengths are in the axis's units.
    mean
        Of the prior: "zero" or "reference".
    relative
        Multiply the kernel by the reference in both indices.
    student_t
        Use a Student-t process with this many degrees of freedom.
    route
        "reco" works for any response; "ml" conditions on the ML estimate, as the paper does.

    Raises
    ------
    InputError
        For an unknown choice, or a number out of range.

    Examples
    --------
    >>> LinearGP(kernel="matern52", mean="reference", relative=True).name
    'linear_gp'
    """

    name: ClassVar[str] = "linear_gp"
    traits: ClassVar[Traits] = Traits(bayesian=True, fits_free_backgrounds=True, extrapolates=True)

    kernel: str = setting("squared_exponential", f"One of {', '.join(f'`{k}`' for k in KERNELS)}.")
    tune: str = setting(TUNINGS[0], f"One of {', '.join(f'`{t}`' for t in TUNINGS)}.")
    amplitude: float | None = setting(
        None, "Holds A, the prior variance of a bin of mean size (or of the ratio, if relative)."
    )
    length_scale: float | tuple[float, ...] | None = setting(
        None, "Holds the length scale, in the axis's units; one for each axis, or each Gibbs end."
    )
    mean: str = setting("zero", "The prior mean: `zero` or `reference`.")
    relative: bool = setting(False, "Multiply the kernel by the reference in both indices.")
    student_t: float | None = setting(
        None, "Use a Student-t process with this many degrees of freedom (above 2)."
    )
    route: str = setting(
        "reco", "`reco` works for any response; `ml` conditions on the ML estimate, as the paper."
    )

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, KERNELS)
        check_choice("tune", self.tune, TUNINGS)
        check_choice("mean", self.mean, ("zero", "reference"))
        check_choice("route", self.route, ("reco", "ml"))
        self._check_held_hyperparameters()
        if self.student_t is not None:
            check_number("student_t", self.student_t, above=2)
            if self.tune in ("leave_one_out", "closure"):
                raise InputError("A Student-t process is tuned by marginal_likelihood, or fixed.")
        if self.route == "ml" and self.tune == "leave_one_out":
            raise InputError("leave_one_out leaves out reco bins, so it needs `route: reco`.")

    def _check_held_hyperparameters(self) -> None:
        """Refuse an amplitude or lengths that are out of range, superfluous or missing."""
        if self.amplitude is not None:
            check_number("amplitude", self.amplitude)
        lengths = _held_lengths(self)
        for length in lengths:
            check_number("length_scale", length)
        kernel_has_lengths = bool(KERNELS[self.kernel].length_names(1))
        if lengths and not kernel_has_lengths:
            raise InputError(f"The kernel {self.kernel} has no length_scale. Remove it.")
        lacks_lengths = kernel_has_lengths and not lengths
        if self.tune == "fixed" and (self.amplitude is None or lacks_lengths):
            needed = "amplitude and length_scale" if kernel_has_lengths else "amplitude"
            raise InputError(f"`tune: fixed` needs {needed}.")

    def prepare(self, system: System) -> Fitter:
        return estimator_for(self, system).fit


def _held_lengths(method: LinearGP) -> list[float]:
    """Return the `length_scale` as a list, which is empty if the lengths are to be tuned."""
    return [] if method.length_scale is None else np.atleast_1d(method.length_scale).tolist()


def estimator_for(method: LinearGP, system: System) -> Estimator:
    """Build the prior and the estimator that the method's settings describe."""
    centred = method.mean == "reference"
    prior = Prior.of(
        system,
        KERNELS[method.kernel],
        centred=centred,
        relative=method.relative,
        held=method.tune == "fixed",
    )
    units, lengths = prior.length_units, _held_lengths(method)
    if len(lengths) not in (0, 1, len(units)):
        raise InputError(f"length_scale needs one value, or {len(units)}.")
    # NaN marks a hyperparameter that is to be tuned. A single length serves for all.
    held_lengths = np.resize(lengths or [np.nan], len(units)) / units
    held_point = np.log([method.amplitude or np.nan, *held_lengths])
    through_ml = method.route == "ml"
    return Estimator(system, prior, method.tune, held_point, method.student_t, through_ml)
