"""The public way to describe a systematic uncertainty."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, Protocol

import numpy as np

from gpunfold.basics.checks import check_choice, check_number
from gpunfold.errors import InputError
from gpunfold.model.interpolation import INTERPOLATIONS, Interpolation
from gpunfold.model.systematics.flux import check_flux
from gpunfold.model.systematics.universes import CENTRES
from gpunfold.model.systematics.varying import ChannelInput

# The options that each kind takes, beside `marginalise` and `group`.
_OPTIONS = {
    "normalisation": ("normalisation", "applies_to", "interpolation"),
    "variation": ("up", "down", "interpolation", "smooth"),
    "universes": ("universes", "centre", "flux", "flux_ratios"),
    "covariance": ("covariance", "block", "relative"),
}


class VariedProblem(Protocol):
    """A `Problem`. That class has systematics, so this module cannot name it."""

    channel_inputs: Mapping[str, ChannelInput]


@dataclass(frozen=True, eq=False, kw_only=True)
class Systematic:
    """A systematic uncertainty: a `normalisation`, varied problems, `universes` or a `covariance`.

    With several channels, a varied problem may be a mapping with only the channels that change.

    Parameters
    ----------
    normalisation
        A relative uncertainty, 0.02 for 2 %; or the relative changes up and down, (0.2, -0.1).
    applies_to
        The names of what `normalisation` scales: "signal", which is the default, and backgrounds.
    up, down
        The whole problem, backgrounds included, moved by one standard deviation. Give either or
        both.
    interpolation
        The dependence on the nuisance parameter: "quadratic" is the parabola through `down`, the
        nominal and `up`. "linear" has only its slope. "histfactory" is that of HistFactory, with
        log-normal normalisations.
    smooth
        Whether to take the simulation's noise out of `up` and `down`.
    universes
        Problems that are joint draws of the uncertain parameters. Together they make one source
        of uncertainty.
    centre
        The point about which the universes' covariance is taken: the "nominal" or their "mean".
        The divisor is their number.
    flux
        The convention for universes of a beam's flux. "reference" divides each migration by the
        nominal generated events. "real" divides each result by its entry of `flux_ratios`.
    flux_ratios
        The integrated flux of each universe over the nominal one.
    covariance
        The covariance matrix of the expected events in the reco bins.
    block
        The part of `covariance` to use: its first row, counted from 0, and the row after its last.
    relative
        Whether `covariance` is that of the relative changes of the expected events.
    marginalise
        Whether a GP method fits it as a nuisance parameter. Otherwise, and with any other method,
        the data are unfolded again with each varied problem.
    group
        The name of a group of sources, whose uncertainties are also reported together.

    Raises
    ------
    InputError
        Unless it is of exactly one kind, with only that kind's options.

    Examples
    --------
    >>> from gpunfold import Problem
    >>> efficiency = Systematic(up=Problem([[0.52]], [0, 1]), down=Problem([[0.48]], [0, 1]))
    >>> problem = Problem([[0.5]], [0, 1], systematics={"efficiency": efficiency})
    """

    normalisation: float | tuple[float, float] | None = None
    up: VariedProblem | Mapping[str, VariedProblem] | None = None
    down: VariedProblem | Mapping[str, VariedProblem] | None = None
    marginalise: bool = False
    applies_to: Sequence[str] | None = None
    interpolation: Interpolation = "quadratic"
    smooth: bool = False
    universes: Iterable[VariedProblem | Mapping[str, VariedProblem]] | None = None
    centre: Literal["nominal", "mean"] = "nominal"
    flux: Literal["reference", "real"] | None = None
    flux_ratios: Any = None
    covariance: Any = None
    block: tuple[int, int] | None = None
    relative: bool = False
    group: str | None = None

    def __post_init__(self) -> None:
        kind = kind_of(self)
        allowed = (*_OPTIONS[kind], "marginalise", "group")
        for field in fields(self):
            value = getattr(self, field.name)
            unchanged = value is None if field.default is None else value == field.default
            # Universes and covariances are linear, so it does no harm to say so.
            unchanged |= field.name == "interpolation" and value == "linear"
            if field.name not in allowed and not unchanged:
                raise InputError(f"{field.name} does not apply to a systematic's {kind}.")
        check_choice("interpolation", self.interpolation, INTERPOLATIONS)
        check_choice("centre", self.centre, CENTRES)
        if self.normalisation is not None:
            sizes_of(self)  # refuses sizes that are not valid
        if isinstance(self.applies_to, str):
            object.__setattr__(self, "applies_to", [self.applies_to])
        if self.universes is not None:
            if not isinstance(self.universes, Iterable) or isinstance(self.universes, Mapping):
                raise InputError("universes must be a list of problems.")
            universes = list(self.universes)
            object.__setattr__(self, "universes", universes)
            check_flux(self.flux, self.flux_ratios, len(universes))


def kind_of(systematic: Systematic) -> str:
    """Return the systematic's kind, as a key of `_OPTIONS`. Refuse one that has none or several."""
    given = {
        "normalisation": systematic.normalisation,
        "variation": systematic.down if systematic.up is None else systematic.up,
        "universes": systematic.universes,
        "covariance": systematic.covariance,
    }
    kinds = [kind for kind, value in given.items() if value is not None]
    if len(kinds) != 1:
        raise InputError(
            "A systematic takes either normalisation, or up and/or down, or universes, or "
            "covariance."
        )
    return kinds[0]


def sizes_of(systematic: Systematic) -> tuple[float, float | None]:
    """Return a normalisation's checked relative changes up and down. Down is None if not given."""
    sizes: Any = systematic.normalisation
    if np.ndim(sizes) == 0:
        if isinstance(sizes, Real) and float(sizes) < 0:
            raise InputError(f"normalisation must not be negative, but is {sizes}.")
        check_number("normalisation", np.asarray(sizes).item(), inclusive=True)
        return float(sizes), None
    if len(sizes) != 2:
        raise InputError("normalisation is one number, or the changes up and down.")
    for size in sizes:
        check_number("A change of normalisation", size, above=-1)
    return float(sizes[0]), float(sizes[1])
