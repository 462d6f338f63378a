"""The `binning` and `flow` sections."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from gpunfold.basics import limits
from gpunfold.config.sections.base import Edge, Section, Several, SubkeyError, key
from gpunfold.histograms.binning import Binning

# Computed edges keep this many digits of the axis's span: nearly all that a float holds, without
# the last ones, which are rounding noise.
_EDGE_DIGITS = 14


class Axis(Section):
    """One axis: `bins` and `range`, or `edges`, or `slices`."""

    bins: int | None = key(None, "The number of bins.", ge=1, le=limits.MAX_RECO_BINS)
    range: tuple[float, float] | None = key(None, "The lowest and the highest edge.")
    log: bool = key(False, "Make the bins equal in ln x.")
    edges: list[Edge] | None = key(None, "All edges. An outer `.inf` or `-.inf` makes a flow bin.")
    slices: list[Axis] | None = key(
        None, "For the last axis: other bins in each slice of the axes before it."
    )

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        """Require exactly one of the three ways to give an axis, complete and valid."""
        regular = self.bins is not None or self.range is not None
        if [regular, self.edges is not None, self.slices is not None].count(True) != 1:
            raise ValueError("Give either bins and range, or edges, or slices.")
        if regular and (self.bins is None or self.range is None):
            raise ValueError("Give both bins and range.")
        if self.log and (self.range is None or self.range[0] <= 0):
            raise SubkeyError("log", "Logarithmic bins need a range above zero.")
        if self.range is not None:
            _check_edges("range", self.range)
        elif self.edges is not None:
            _check_edges("edges", self.edges)
        elif not self.slices or any(axis.slices for axis in self.slices):
            raise SubkeyError("slices", "Give bins and range, or edges, for each slice.")
        return self

    def edge_list(self) -> list[Any]:
        """Return the edges, or for an axis with slices a list of edges for each slice."""
        if self.slices is not None:
            return [axis.edge_list() for axis in self.slices]
        if self.bins is None or self.range is None:
            return list(self.edges or [])
        low, high = self.range
        steps = range(1, self.bins)
        if self.log:
            return [low, *(low * (high / low) ** (i / self.bins) for i in steps), high]
        return [low, *(_tidy(low + (high - low) * i / self.bins, high - low) for i in steps), high]

    @property
    def count(self) -> int:
        """The number of bins of an axis without slices."""
        return self.bins or len(self.edges or [0]) - 1


def _check_edges(place: str, edges: Sequence[float]) -> None:
    """Require increasing edges, at least two of them finite. `place` is the key that gave them."""
    if sum(map(math.isfinite, edges)) < 2:
        raise SubkeyError(place, "Give at least two finite edges.")
    for low, high in pairwise(edges):
        if not high > low:
            raise SubkeyError(place, f"Edges must increase, but {high:g} follows {low:g}.")


def _tidy(edge: float, span: float) -> float:
    """Round an edge to what the user means: 0.3, not 0.30000000000000004."""
    return round(edge, _EDGE_DIGITS - math.ceil(math.log10(span)))


def count_bins(axes: list[Axis]) -> int:
    """Return the total number of bins that these axes make."""
    if slices := axes[-1].slices:
        return sum(axis.count for axis in slices)
    return math.prod(axis.count for axis in axes)


def _as_axes(raw: Any) -> Any:
    """Return a bare list of edges as a list of one axis, and any other value unchanged."""
    are_edges = isinstance(raw, list) and not any(isinstance(item, dict | Axis) for item in raw)
    return [{"edges": raw}] if are_edges else raw


# Axes as in `binning`, or the bare edges of one.
Edges = Annotated[Several[Axis], BeforeValidator(_as_axes)]


class Binnings(Section):
    """The analysis's bins. They supply edges to files that have none, or merge the files' bins."""

    truth: Several[Axis] | None = key(None, "The truth axis, or a list of up to three.")
    reco: Several[Axis] | None = key(
        None, "The axis of the measured quantity, or a list of up to three."
    )

    @field_validator("truth", "reco", mode="before")
    @classmethod
    def _not_bare(cls, axes: Any) -> Any:
        if isinstance(axes, list) and not any(isinstance(axis, dict) for axis in axes):
            raise ValueError("Write {edges: [0, 1, 2]}, or {bins: 2, range: [0, 2]}.")
        return axes

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        """Check the numbers of axes and bins, and that slices match the axes before them."""
        for side, axes, limit in (
            ("truth", self.truth, limits.MAX_TRUTH_BINS),
            ("reco", self.reco, limits.MAX_RECO_BINS),
        ):
            if axes is None:
                continue
            if len(axes) > limits.MAX_AXES:
                raise SubkeyError(side, f"Give at most {limits.MAX_AXES} axes.")
            if any(axis.slices for axis in axes[:-1]) or axes[0].slices:
                raise SubkeyError(side, "Only the last of several axes can have slices.")
            slices = math.prod(axis.count for axis in axes[:-1])
            if axes[-1].slices and len(axes[-1].slices) != slices:
                raise SubkeyError(side, f"Give bins for each of the {slices} slices.")
            limits.check_bins(count_bins(axes), limit, side)
        return self


Ends = Literal["underflow", "overflow", "both"]


class Flow(Section):
    """What happens outside the ranges."""

    truth: Literal["fit", "fakes"] = key(
        "fit", "Matched events from outside the truth range: part of the `fit`, or `fakes`."
    )
    reco: Literal["misses"] | Ends = key(
        "misses", "Events outside the reco range are `misses`, unless named here as bins to use."
    )
    truth_includes: Ends | None = key(None, "Flow bins that pose as the files' outer truth bins.")
    reco_includes: Ends | None = key(None, "Flow bins that pose as the files' outer reco bins.")


def configured_bins(axes: Sequence[Axis] | None) -> Binning | None:
    """Return the `Binning` that these axes describe, or None if the config gives none."""
    return None if axes is None else Binning.from_edges([axis.edge_list() for axis in axes])
