"""The one model of a measurement, ν = R μ + β, as frozen records."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, floats
from gpunfold.basics.findings import Finding
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import AxisNames
from gpunfold.model.backgrounds import FIXED_FAKES, BackgroundTemplate
from gpunfold.model.channel import SINGLE, Channel
from gpunfold.model.response import Response
from gpunfold.model.scaled_counts import ScaledCounts


@dataclass(frozen=True, eq=False)
class Refinement:
    """The link between a measurement on sub-bins and the one on the `coarse` truth bins.

    Sub-bins are the narrower bins that a fit works on. Sub-bin s lies in `parents[s]`. The
    reference on the sub-bins is already smooth, with this covariance of its logarithm. Each of the
    `errors` is a plausible fault δR of their response.
    """

    coarse: Binning
    parents: Indices
    reference_log_covariance: Array | None
    errors: tuple[Array, ...]
    # The change of ln reference that would undo its smoothing.
    removed_noise: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement:
    """The response, backgrounds and systematics of a measurement: everything but the data.

    `truth` includes the flow bins that feed in: bins outside the reported range whose events
    reach the reco bins. An array over reco bins has those of all channels in a row.
    """

    truth: Binning
    # Never empty. The only channel has the name `SINGLE`, unless the user gave it one.
    channels: Mapping[str, Channel]
    # The channel that gives the reference.
    lead: str = SINGLE
    backgrounds: Mapping[str, BackgroundTemplate] = field(default_factory=dict)
    # Whether the background `FIXED_FAKES` comes from the signal's own simulation.
    fixed_fakes: bool = False
    # Set with the data, if their variance follows the expectation though they are not counts.
    scaling: ScaledCounts | None = None
    # The truth that a prior is centred on: by default the simulated one.
    reference: Array | None = None
    reference_variances: Array | None = None
    # Whether the simulated truth lacks a flow bin that feeds in, whose size is then arbitrary.
    unrecorded_flow: bool = False
    refinement: Refinement | None = None
    systematics: Mapping[str, Source] = field(default_factory=dict)
    # The group of each background and systematic that has one.
    groups: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[Finding, ...] = ()
    # Those in each channel's files. Files that are read later have their axes put in this order.
    axis_names: Mapping[str, AxisNames] = field(default_factory=dict)

    @property
    def truth_names(self) -> tuple[str, ...]:
        return next((truth for _, truth in self.axis_names.values() if truth), ())

    @classmethod
    def of_exact_response(
        cls, matrix: Array, truth: Binning, reference: Array | None = None
    ) -> Measurement:
        """Return the simplest measurement: one channel without edges, fakes or backgrounds."""
        channel = Channel(None, Response.exact(matrix))
        return cls(truth=truth, channels={SINGLE: channel}, reference=reference)

    # Channels and reco bins

    @property
    def channel_names(self) -> list[str]:
        """The names that the user gave: none for a `SINGLE` channel."""
        return [name for name in self.channels if name != SINGLE]

    @property
    def has_named_channels(self) -> bool:
        """Whether the user gave channels, even if only one."""
        return SINGLE not in self.channels

    @property
    def lead_channel(self) -> Channel:
        return self.channels[self.lead]

    @cached_property
    def rows(self) -> dict[str, slice]:
        """The place of each channel among all reco bins."""
        ends = accumulate((channel.n_reco for channel in self.channels.values()), initial=0)
        spans = zip(self.channels, pairwise(ends), strict=True)
        return {name: slice(*span) for name, span in spans}

    @cached_property
    def n_reco(self) -> int:
        return sum(channel.n_reco for channel in self.channels.values())

    @property
    def reco_edges(self) -> Binning | None:
        """The reco bins, if they have edges. Those of named channels in a row have none."""
        return None if self.has_named_channels else self.lead_channel.edges

    @property
    def reco_bins(self) -> Binning:
        """The reco bins, numbered if they have no edges."""
        return Binning.numbered(self.n_reco) if self.reco_edges is None else self.reco_edges

    def name_reco_bins(self, which: Mask) -> str:
        """Describe some reco bins for a message."""
        if not self.has_named_channels:
            return self.reco_bins.name_bins(which)
        return "; ".join(
            f"{self.channels[name].bins.name_bins(which[rows])} of {name}"
            for name, rows in self.rows.items()
            if which[rows].any()
        )

    def alone(self, name: str) -> Measurement:
        """Return a named channel as a measurement of its own, without systematics.

        The `SINGLE` channel is the whole measurement.
        """
        if name == SINGLE:
            return self
        channel, rows = self.channels[name], self.rows[name]
        backgrounds = {
            key: background.in_rows(rows)
            for key, background in self.backgrounds.items()
            if background.values[rows].any()
        }
        shares_reference = name == self.lead or channel.generated is None
        return Measurement(
            truth=self.truth,
            channels={SINGLE: channel},
            backgrounds=backgrounds,
            fixed_fakes=self.fixed_fakes and FIXED_FAKES in backgrounds,
            reference=self.reference if shares_reference else channel.generated,
            reference_variances=self.reference_variances if shares_reference else None,
        )

    # The expectation

    @property
    def reported(self) -> Binning:
        """The truth bins of the result."""
        return (self.truth if self.refinement is None else self.refinement.coarse).inside

    @property
    def responses(self) -> list[Response]:
        """The response of each channel. Their fakes and their noise are independent."""
        return [channel.response for channel in self.channels.values()]

    @cached_property
    def response_matrix(self) -> Array:
        """R[reco, truth], without fakes."""
        return _in_a_row([response.matrix for response in self.responses])

    @cached_property
    def fake_rate(self) -> Array:
        """The fakes in each reco bin, for each reconstructed signal event of its channel."""
        return _in_a_row([response.fake_rate for response in self.responses])

    @property
    def folding(self) -> Array:
        """R[reco, truth], with the fakes that grow with the signal."""
        if not self.fake_rate.any():
            return self.response_matrix
        return _in_a_row([response.folding for response in self.responses])

    @property
    def has_signal(self) -> bool:
        return any(channel.has_signal for channel in self.channels.values())

    @cached_property
    def generated(self) -> Array | None:
        """The lead channel's simulated truth; None if any channel has an exact response."""
        channels = self.channels.values()
        if any(channel.generated is None and channel.has_signal for channel in channels):
            return None
        return self.lead_channel.generated

    @property
    def background(self) -> Array:
        """The sum of all backgrounds."""
        values = (background.values for background in self.backgrounds.values())
        return floats(sum(values, np.zeros(self.n_reco)))

    @property
    def free_backgrounds(self) -> list[str]:
        """The backgrounds whose normalisation is left to the fit."""
        return [name for name, background in self.backgrounds.items() if background.free]

    @property
    def unfitted_backgrounds(self) -> list[str]:
        """The backgrounds whose normalisation is uncertain, but is not fitted."""
        entries = self.backgrounds.items()
        return [name for name, b in entries if np.any(b.uncertainty) and not b.is_fitted]

    def fold(self, truth: Array) -> Array:
        return self.folding @ truth + self.background

    def with_flow_content(self, truth: Array) -> Array:
        """Fill a spectrum's empty flow bins: they follow their neighbours as the reference's do."""
        if self.reference is None:
            return truth
        nearest = self.truth.nearest(~self.truth.outside & (self.reference > 0))
        followed = self.reference * truth[nearest] / self.reference[nearest]
        return np.where(self.truth.outside & (truth == 0), followed, truth)

    # Changed copies

    def with_channel(self, **changes: Any) -> Measurement:
        """Return a copy in which the `SINGLE` channel has other fields."""
        return replace(self, channels={SINGLE: replace(self.channels[SINGLE], **changes)})

    def with_scaling(self, scaling: ScaledCounts | None) -> Measurement:
        return self if scaling is self.scaling else replace(self, scaling=scaling)

    def with_backgrounds(self, backgrounds: Mapping[str, BackgroundTemplate]) -> Measurement:
        return replace(self, backgrounds=backgrounds)

    def marginalising_backgrounds(self, marginalise: bool) -> Measurement:
        entries = self.backgrounds.items()
        return self.with_backgrounds({n: replace(b, marginalise=marginalise) for n, b in entries})

    def with_rates(self, rates: Mapping[str, float]) -> Measurement:
        """Return a copy in which the named backgrounds are multiplied by these factors."""
        entries = self.backgrounds.items()
        return self.with_backgrounds({n: b.scaled(rates.get(n, 1.0)) for n, b in entries})

    @property
    def marginalised(self) -> dict[str, Source]:
        """The systematics that are marked as nuisance parameters, for a method that has any."""
        entries = self.systematics.items()
        return {name: s for name, s in entries if s.marginalise and s.data_constrain_it}

    def unmarginalised(self) -> Measurement:
        """Return a copy with only the parameters of free backgrounds and control regions."""
        return replace(self.marginalising_backgrounds(False), systematics={})

    def without_nuisances(self) -> Measurement:
        """Return a copy without systematics, and with every background fixed."""
        fixed = {
            name: replace(background, free=False, marginalise=False, controlled=False)
            for name, background in self.backgrounds.items()
        }
        return replace(self, backgrounds=fixed, systematics={})


def _in_a_row(arrays: list[Array]) -> Array:
    """Join the channels' arrays along their reco axis. A single one is not copied."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


# A measurement holds its sources of uncertainty, and a source holds varied measurements.


@dataclass(frozen=True, eq=False)
class Side:
    """A measurement moved up or down by one standard deviation, and what that does to its data."""

    measurement: Measurement
    data_shift: Array | None = None
    # The data's variances or covariance then, if `changes_covariance`. None means counts.
    covariance: Array | None = None
    changes_covariance: bool = False
    # What the user should know about it, beyond what holds for the nominal measurement too.
    remarks: tuple[Finding, ...] = ()

    @property
    def changes_data(self) -> bool:
        return self.data_shift is not None or self.changes_covariance


class SideToRefit(NamedTuple):
    """The part of a side that stays outside the fit, if any, and the remarks on the whole side."""

    side: Side | None
    remarks: tuple[Finding, ...] = ()


class ParameterEffect(NamedTuple):
    """The change of one process when a nuisance parameter is at θ = +1 and at θ = −1.

    `up` and `down` are added to a background [reco], or to the signal's folding matrix
    [reco, truth]. If `relative`, the process is multiplied by 1 + them [reco].
    """

    # A background's name, or None for the signal.
    process: str | None
    up: Array
    down: Array
    relative: bool = False
    # Which of the source's own parameters, if it has several.
    parameter: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Source(ABC):
    """A systematic uncertainty. Each kind is a subclass in `systematics/kinds/`.

    A new kind needs `effects`, for fits and toys, and `sides_to_refit`, for when it stays outside
    a fit. The other rules have defaults.
    """

    # Whether the user wants it fitted as a nuisance parameter.
    marginalise: bool = False
    interpolation: str = "quadratic"
    # False if the truth can make up for all of its effect, so that a fit gains nothing from it.
    data_constrain_it: ClassVar[bool] = True

    @abstractmethod
    def effects(self, onto: Measurement) -> Iterator[ParameterEffect]:
        """Yield what its parameters do to the expectation, on the bins of `onto`."""

    def sides_to_refit(
        self, measurement: Measurement, fitted: bool, has_prior: bool
    ) -> dict[str, SideToRefit]:
        """Return "up", "down" or both: the measurements to unfold the data with once more.

        If the source is `fitted`, that is only what its parameter cannot express. `has_prior`
        says whether the method uses the reference as one.
        """
        raise NotImplementedError(f"{type(self).__name__} has no sides to refit.")

    @property
    def can_be_fitted(self) -> bool:
        """Whether a method that fits all it can should fit this, though the user did not ask."""
        return True

    @property
    def given_sides(self) -> tuple[str, ...]:
        """Which of "up" and "down" are templates to interpolate; none if a formula gives all θ."""
        return ()

    @property
    def mode_weights(self) -> Array | None:
        """The weights [parameter, universe] of an ensemble; None for a single parameter."""
        return None

    def check(self, measurement: Measurement) -> None:  # noqa: B027
        """Raise `InputError` if it names something that the measurement lacks."""

    def about(self, nominal: Measurement) -> Self:
        """Return it as a change of another nominal measurement."""
        return self

    def on_finer_bins(self, refined: Callable[[Measurement], Measurement]) -> Self:
        """Return it with the measurements that its `effects` need put through `refined`."""
        return self

    def in_toys(self) -> Self | None:
        """Return the form in which toys fluctuate and unfold it, or None if they leave it out."""
        return self
