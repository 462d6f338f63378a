"""Systematic uncertainties, as frozen records. Each kind may be a nuisance parameter of the fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from gpunfold.basics.arrays import Array

if TYPE_CHECKING:
    from gpunfold.model.measurement import Measurement

# Stands among the backgrounds for a change of the expectation that belongs to none of them.
OFFSET = ""


@dataclass(frozen=True)
class Scaling:
    """Relative changes of a background, or for None the signal, in one channel or for None all."""

    process: str | None
    channel: str | None
    up: float
    down: float


@dataclass(frozen=True, eq=False)
class Normalisation:
    """Either `scalings`, or the `size` of a linear one of the whole signal.

    No data constrain that plain kind, so it is never part of a fit.
    """

    size: float
    marginalise: bool = False
    scalings: tuple[Scaling, ...] = ()
    interpolation: str = "linear"


@dataclass(frozen=True, eq=False)
class Side:
    """A measurement moved by one standard deviation, and what that does to its data."""

    measurement: Measurement
    data_shift: Array | None = None
    # The data's variances or covariance then, if `changes_covariance`. None means counts.
    covariance: Array | None = None
    changes_covariance: bool = False
    # What the user should know about it, beyond what holds for the nominal measurement too.
    remarks: tuple[str, ...] = ()

    @property
    def changes_data(self) -> bool:
        return self.data_shift is not None or self.changes_covariance


@dataclass(frozen=True, eq=False)
class Variation:
    """`sides` has "up", "down" or both, as changes of `nominal`."""

    nominal: Measurement
    sides: Mapping[str, Side]
    marginalise: bool = False
    interpolation: str = "linear"


@dataclass(frozen=True, eq=False)
class EnsembleModes:
    """Independent changes of one standard deviation each, along the first axis.

    They change the `response`, the `backgrounds` by name, or the whole expectation by a `relative`
    amount. Mode k is the sum over universes u of `weights[k, u]` times their change over √N,
    which lets two results find their correlation.
    """

    weights: Array
    response: Array | None = None
    backgrounds: Mapping[str, Array] = field(default_factory=dict)
    relative: Array | None = None


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Many joint draws about `nominal`, or a covariance, which has only `modes`.

    Outside a fit the `universes` are refitted. Without any, the modes are propagated linearly.
    Those of a `bootstrap` replace the data's statistical covariance.
    """

    nominal: Measurement
    modes: EnsembleModes
    universes: Sequence[Side] = ()
    about_mean: bool = False
    marginalise: bool = False
    bootstrap: bool = False
    changes_data: bool = False
    remarks: tuple[str, ...] = ()


Source = Normalisation | Variation | Ensemble


def is_plain(source: Source) -> bool:
    return isinstance(source, Normalisation) and not source.scalings
