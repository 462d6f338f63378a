"""The one model of a measurement, ν = R μ + β, as frozen records."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from gpunfold.arrays import Array, Indices, floats
from gpunfold.histograms.binning import Binning
from gpunfold.model.counts import Counts
from gpunfold.model.response import Response
from gpunfold.model.scaled_counts import ScaledCounts

FIXED_FAKES = "fakes"


@dataclass(frozen=True, eq=False)
class Background:
    """Expected background events in each reco bin.

    Parameters
    ----------
    values
        An array, or a histogram of hist, boost-histogram or uproot, normalised to the data.
    variances
        Its statistical variances. By default those of a histogram object, or none.
    uncertainty
        Of its normalisation: relative and fully correlated.
    marginalise
        Whether a GP method fits that normalisation as a nuisance parameter.

    Examples
    --------
    >>> Background([30, 20], uncertainty=0.1).uncertainty
    0.1
    """

    values: Any
    _: KW_ONLY
    variances: Any = None
    uncertainty: float = 0.0
    marginalise: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Channel:
    """One data set's bins, and all that fills them. Here backgrounds hold plain arrays."""

    # None where the reco bins have no edges.
    edges: Binning | None
    response: Response
    backgrounds: Mapping[str, Background] = field(default_factory=dict)
    # Whether the background `FIXED_FAKES` comes from the signal's own simulation.
    fixed_fakes: bool = False
    simulated_reco: Array | None = None
    # Set with the data, if their variance follows the expectation though they are not counts.
    scaling: ScaledCounts | None = None

    def __len__(self) -> int:
        return len(self.response.matrix)

    @property
    def bins(self) -> Binning:
        return Binning.numbered(len(self)) if self.edges is None else self.edges

    @property
    def background(self) -> Array:
        parts = (entry.values for entry in self.backgrounds.values())
        return floats(sum(parts, np.zeros(len(self))))


@dataclass(frozen=True, eq=False)
class Normalisation:
    """A relative uncertainty of the response. No data constrain it, marginalised or not."""

    size: float
    marginalise: bool = False


@dataclass(frozen=True, eq=False)
class Varied:
    """A measurement moved by one standard deviation, and what that does to its data."""

    measurement: Measurement
    data_shift: Array | None = None
    # The data's variances or covariance then, if `changes_covariance`. None means counts.
    covariance: Array | None = None
    changes_covariance: bool = False
    # What the user should know about it, beyond what holds for the nominal measurement too.
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Variation:
    """`sides` has "up", "down" or both, as changes of `nominal`."""

    nominal: Measurement
    sides: Mapping[str, Varied]
    marginalise: bool = False


Source = Normalisation | Variation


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
    detail: Counts | None = None
    refinement: Refinement | None = None
    systematics: Mapping[str, Source] = field(default_factory=dict)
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

    def with_backgrounds(self, backgrounds: Mapping[str, Background]) -> Measurement:
        return replace(self, channel=replace(self.channel, backgrounds=backgrounds))

    def marginalising_backgrounds(self, marginalise: bool) -> Measurement:
        entries = self.channel.backgrounds.items()
        return self.with_backgrounds({n: replace(b, marginalise=marginalise) for n, b in entries})

    @property
    def marginalised(self) -> dict[str, Variation]:
        """The variations that a method fits as nuisance parameters, if it can."""
        return {
            name: source
            for name, source in self.systematics.items()
            if isinstance(source, Variation) and source.marginalise
        }

    def without_nuisances(self) -> Measurement:
        return replace(self.marginalising_backgrounds(False), systematics={})
