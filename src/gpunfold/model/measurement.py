"""The one model of a measurement, ν = R μ + β, as frozen records."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, floats
from gpunfold.histograms.binning import Binning
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.response import Response
from gpunfold.model.scaled_counts import ScaledCounts
from gpunfold.model.sources import Source, is_plain

FIXED_FAKES = "fakes"


@dataclass(frozen=True, eq=False)
class BackgroundTemplate:
    """A background. The relative `uncertainty` of its normalisation may differ by bin.

    That normalisation is fitted if it is `free`, or `controlled` by a control region, or if the
    user asked to `marginalise` it.
    """

    values: Array
    variances: Array
    uncertainty: Array | float = 0.0
    free: bool = False
    marginalise: bool = False
    controlled: bool = False
    # None leaves it to the analysis.
    interpolation: str | None = None

    @property
    def shift(self) -> Array:
        return self.uncertainty * self.values

    @property
    def is_fitted(self) -> bool:
        return self.free or self.controlled or (self.marginalise and bool(self.shift.any()))

    def scaled(self, factor: Array | float) -> BackgroundTemplate:
        return replace(self, values=factor * self.values, variances=factor**2 * self.variances)

    def with_values(self, values: Array) -> BackgroundTemplate:
        return replace(self, values=values)


@dataclass(frozen=True, eq=False)
class Part:
    """The bins and the signal of one of several channels. See `Measurement` for the fields."""

    name: str
    edges: Binning | None
    response: Response
    generated: Array | None = None
    detail: FineCounts | None = None
    simulated_reco: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Channel:
    """The reco bins, and all that fills them: of one data set, or of several `parts` in a row."""

    # None where the reco bins have no edges.
    edges: Binning | None
    response: Response
    backgrounds: Mapping[str, BackgroundTemplate] = field(default_factory=dict)
    # Whether the background `FIXED_FAKES` comes from the signal's own simulation.
    fixed_fakes: bool = False
    simulated_reco: Array | None = None
    # Set with the data, if their variance follows the expectation though they are not counts.
    scaling: ScaledCounts | None = None
    parts: tuple[Part, ...] = ()
    # The part that gives the reference.
    lead: str | None = None

    def __len__(self) -> int:
        return len(self.response.matrix)

    @property
    def bins(self) -> Binning:
        return Binning.numbered(len(self)) if self.edges is None else self.edges

    @property
    def background(self) -> Array:
        parts = (entry.values for entry in self.backgrounds.values())
        return floats(sum(parts, np.zeros(len(self))))

    @property
    def free(self) -> list[str]:
        return [name for name, entry in self.backgrounds.items() if entry.free]

    @cached_property
    def rows(self) -> dict[str, slice]:
        """Of each part."""
        ends = pairwise(accumulate((len(part.response.matrix) for part in self.parts), initial=0))
        return {part.name: slice(*span) for part, span in zip(self.parts, ends, strict=True)}

    @property
    def layout(self) -> list[tuple[slice, Binning]]:
        """The rows and the bins of each data set."""
        if not self.parts:
            return [(slice(0, len(self)), self.bins)]
        sizes = [len(part.response.matrix) for part in self.parts]
        bins = [p.edges or Binning.numbered(n) for p, n in zip(self.parts, sizes, strict=True)]
        return list(zip(self.rows.values(), bins, strict=True))

    def name_bins(self, which: Mask) -> str:
        if not self.parts:
            return self.bins.name_bins(which)
        return "; ".join(
            f"{bins.name_bins(which[rows])} of {name}"
            for name, (rows, bins) in zip(self.rows, self.layout, strict=True)
            if which[rows].any()
        )

    def with_parts(self, parts: Sequence[Part]) -> Channel:
        response = Response.stacked([part.response for part in parts])
        return replace(self, parts=tuple(parts), response=response)

    def part(self, name: str) -> Channel:
        own, rows = self.parts[list(self.rows).index(name)], self.rows[name]
        backgrounds = {
            key: replace(
                entry,
                values=entry.values[rows],
                variances=entry.variances[rows],
                uncertainty=float(np.broadcast_to(entry.uncertainty, len(self))[rows].max()),
            )
            for key, entry in self.backgrounds.items()
            if entry.values[rows].any()
        }
        return Channel(
            edges=own.edges,
            response=own.response,
            backgrounds=backgrounds,
            fixed_fakes=self.fixed_fakes and FIXED_FAKES in backgrounds,
            simulated_reco=own.simulated_reco,
        )


@dataclass(frozen=True, eq=False)
class Refinement:
    """How a measurement on sub-bins belongs to the one on the `coarse` bins.

    Sub-bin s lies in `parents[s]`. Its reference is already smooth, with this covariance of its
    logarithm. Each of the `errors` is a plausible fault δR of its response.
    """

    coarse: Binning
    parents: Indices
    reference_log_covariance: Array | None
    errors: tuple[Array, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement:
    """Everything but the data. `truth` has the flow bins that feed in, which are not reported."""

    truth: Binning
    channel: Channel
    reference: Array | None = None
    reference_variances: Array | None = None
    # The simulated truth behind the response; None for a response that is exact.
    generated: Array | None = None
    # The simulation on its own truth bins, where those are finer or reach further.
    detail: FineCounts | None = None
    # Whether the simulated truth lacks a flow bin that feeds in, whose size is then arbitrary.
    unrecorded_flow: bool = False
    refinement: Refinement | None = None
    systematics: Mapping[str, Source] = field(default_factory=dict)
    # The group of each background and systematic that has one.
    groups: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def reported(self) -> Binning:
        return (self.truth if self.refinement is None else self.refinement.coarse).inside

    @property
    def response(self) -> Response:
        return self.channel.response

    def fold(self, truth: Array) -> Array:
        return self.response.folding @ truth + self.channel.background

    def with_flow_content(self, truth: Array) -> Array:
        """A spectrum whose empty flow bins follow their neighbours, as the reference's do."""
        if self.reference is None:
            return truth
        nearest = self.truth.nearest(~self.truth.outside & (self.reference > 0))
        followed = self.reference * truth[nearest] / self.reference[nearest]
        return np.where(self.truth.outside & (truth == 0), followed, truth)

    def with_scaling(self, scaling: ScaledCounts | None) -> Measurement:
        if scaling is self.channel.scaling:
            return self
        return replace(self, channel=replace(self.channel, scaling=scaling))

    def with_backgrounds(self, backgrounds: Mapping[str, BackgroundTemplate]) -> Measurement:
        return replace(self, channel=replace(self.channel, backgrounds=backgrounds))

    def marginalising_backgrounds(self, marginalise: bool) -> Measurement:
        entries = self.channel.backgrounds.items()
        return self.with_backgrounds({n: replace(b, marginalise=marginalise) for n, b in entries})

    def with_rates(self, rates: Mapping[str, float]) -> Measurement:
        entries = self.channel.backgrounds.items()
        return self.with_backgrounds({n: b.scaled(rates.get(n, 1.0)) for n, b in entries})

    @property
    def marginalised(self) -> dict[str, Source]:
        """The systematics that a method fits as nuisance parameters, if it can."""
        entries = self.systematics.items()
        return {name: source for name, source in entries if source.marginalise > is_plain(source)}

    def unmarginalised(self) -> Measurement:
        """With only the parameters that every fit must have."""
        return replace(self.marginalising_backgrounds(False), systematics={})

    def without_nuisances(self) -> Measurement:
        fixed = {
            name: replace(entry, free=False, marginalise=False, controlled=False)
            for name, entry in self.channel.backgrounds.items()
        }
        return replace(self.with_backgrounds(fixed), systematics={})

    def part(self, name: str) -> Measurement:
        """One of its channels alone, without systematics."""
        own = self.channel.parts[list(self.channel.rows).index(name)]
        follows = name == self.channel.lead or own.generated is None
        return Measurement(
            truth=self.truth,
            channel=self.channel.part(name),
            reference=self.reference if follows else own.generated,
            reference_variances=self.reference_variances if follows else None,
            generated=own.generated,
            detail=own.detail,
        )
