"""The data that analyses share, where they read one histogram or blocks of one covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from gpunfold.basics.arrays import Array
from gpunfold.config.sections.inputs import Setup
from gpunfold.config.sections.sources import CovarianceSource, RecoSource
from gpunfold.errors import located
from gpunfold.histograms.binning import Binning
from gpunfold.inference.joint.shared_events import Overlap, Sample
from gpunfold.model.measurement import Measurement
from gpunfold.model.source_names import DATA
from gpunfold.reading.covariances import read_between
from gpunfold.reading.files import Files
from gpunfold.reading.placing import AxisPlacement

# These change a histogram's units and edges, but not its events.
_RESTATING = {"scale", "density", "edges", "fastest_axis", "strict"}


@dataclass(frozen=True, eq=False)
class BinnedData:
    sample: Sample
    source: RecoSource
    covariance: CovarianceSource | None

    def plain(self) -> dict[str, Any]:
        covariance = self.covariance and self.covariance.plain()
        return {
            "sample": list(self.sample),
            "source": self.source.plain(),
            "covariance": covariance,
        }

    @classmethod
    def of(cls, plain: Mapping[str, Any]) -> "BinnedData":
        covariance = plain["covariance"] and CovarianceSource(**plain["covariance"])
        return cls(Sample(*plain["sample"]), RecoSource(**plain["source"]), covariance)


def _same(first: Any, second: Any, ignored: set[str]) -> bool:
    one, other = ({k: v for k, v in s.plain().items() if k not in ignored} for s in (first, second))
    return one == other


def _by_covariance(first: BinnedData, second: BinnedData) -> bool:
    one, other = first.covariance, second.covariance
    if one is None or other is None or not _same(one, other, {"block", *_RESTATING}):
        return False
    return one.block != other.block or _same(first.source, second.source, _RESTATING)


def _share(first: BinnedData, second: BinnedData) -> bool:
    return first.sample.analysis != second.sample.analysis and (
        _by_covariance(first, second) or _same(first.source, second.source, _RESTATING)
    )


def shared_data(setups: Mapping[str, Setup]) -> list[BinnedData]:
    entries = [
        BinnedData(Sample(analysis, channel, DATA), inputs.data, inputs.data_covariance)
        for analysis, setup in setups.items()
        for channel, inputs in setup.items()
        if not inputs.data.is_events
    ]
    return [own for own in entries if any(_share(own, other) for other in entries)]


def _spreads(source: RecoSource, bins: Binning, files: Files) -> Array:
    """[reco bin, the file's bin]: the errors of those that it holds."""
    side = AxisPlacement.like("reco", bins)
    placed = side.place(files.histogram(source, [], may_be_zero=True), source, [])
    assert placed.bins is not None
    holds = side.lookup.locate(bins.low)[:, None] == side.lookup.merge_map(placed.bins)
    variances = np.abs(placed.values) if placed.variances is None else placed.variances
    return np.asarray(holds * np.sqrt(variances))


def read_shared_data(
    entries: Sequence[BinnedData], measurements: Mapping[str, Measurement]
) -> list[Overlap]:
    files, found = Files(), []
    for first, second in combinations(entries, 2):
        if not _share(first, second):
            continue
        mine, theirs = (own.sample.reco_bins(measurements) for own in (first, second))
        with located("The data that the analyses share (`shared_events: false` ignores them)"):
            if first.covariance and second.covariance and _by_covariance(first, second):
                shared = read_between((first.covariance, mine), (second.covariance, theirs), files)
            else:
                shared = (
                    _spreads(first.source, mine, files) @ _spreads(second.source, theirs, files).T
                )
        cells = sparse.coo_array(shared)
        found.append(Overlap(first.sample, second.sample, cells.row, cells.col, cells.data))
    return found
