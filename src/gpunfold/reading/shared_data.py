"""The data that analyses share, where they read one histogram or blocks of one covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from gpunfold.basics.arrays import Array
from gpunfold.config.sections.inputs import Setup
from gpunfold.config.sections.sources import CovarianceSource, FileSource, RecoSource
from gpunfold.errors import located
from gpunfold.histograms.binning import Binning
from gpunfold.inference.joint.shared_events import Overlap, Sample
from gpunfold.model.measurement import Measurement
from gpunfold.model.source_names import DATA
from gpunfold.reading.covariances import read_between
from gpunfold.reading.files import Files
from gpunfold.reading.placing import AxisPlacement

# Options that change a histogram's units and edges, but not its events.
_RESTATING = {"scale", "density", "edges", "fastest_axis", "strict"}


@dataclass(frozen=True, eq=False)
class BinnedData:
    """The data histogram of one channel of an analysis, with its covariance if it has one."""

    sample: Sample
    source: RecoSource
    covariance: CovarianceSource | None

    def plain(self) -> dict[str, Any]:
        """Return the JSON for a job's settings, which `of` reads back."""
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


def _same_but_for(first: FileSource, second: FileSource, ignored: set[str]) -> bool:
    """Whether two sources agree in all options but the `ignored` ones."""

    def options(source: FileSource) -> dict[str, Any]:
        return {key: value for key, value in source.plain().items() if key not in ignored}

    return options(first) == options(second)


def _same_histogram(first: BinnedData, second: BinnedData) -> bool:
    return _same_but_for(first.source, second.source, _RESTATING)


def _linked_by_covariance(first: BinnedData, second: BinnedData) -> bool:
    """Whether one matrix covers both: as different blocks, or as the same histogram's errors."""
    one, other = first.covariance, second.covariance
    if one is None or other is None or not _same_but_for(one, other, {"block", *_RESTATING}):
        return False
    return one.block != other.block or _same_histogram(first, second)


def _share(first: BinnedData, second: BinnedData) -> bool:
    """Whether the data belong to different analyses, and are correlated."""
    if first.sample.analysis == second.sample.analysis:
        return False
    return _linked_by_covariance(first, second) or _same_histogram(first, second)


def shared_data(setups: Mapping[str, Setup]) -> list[BinnedData]:
    """Return the data histograms that are correlated with those of another analysis."""
    entries = [
        BinnedData(Sample(analysis, channel, DATA), inputs.data, inputs.data_covariance)
        for analysis, setup in setups.items()
        for channel, inputs in setup.items()
        if not inputs.data.is_events
    ]
    return [entry for entry in entries if any(_share(entry, other) for other in entries)]


def _errors_by_file_bin(source: RecoSource, bins: Binning, files: Files) -> Array:
    """Return E[reco bin, file's bin]: the error of each of the file's bins, in the bin it joins.

    Two analyses that merge one histogram into their own bins have the covariance E₁ E₂ᵀ.
    """
    reco = AxisPlacement.like("reco", bins)
    placed = reco.place(files.histogram(source, [], may_be_zero=True), source, [])
    assert placed.bins is not None
    holds = reco.lookup.locate(bins.low)[:, None] == reco.lookup.merge_map(placed.bins)
    variances = np.abs(placed.values) if placed.variances is None else placed.variances
    return np.asarray(holds * np.sqrt(variances))


def _covariance_between(
    first: BinnedData, second: BinnedData, measurements: Mapping[str, Measurement], files: Files
) -> Array:
    """Return the covariance [first's reco bin, second's reco bin] of two correlated data sets."""
    first_bins = first.sample.reco_bins(measurements)
    second_bins = second.sample.reco_bins(measurements)
    with located("The data that the analyses share (`shared_events: false` ignores them)"):
        if first.covariance and second.covariance and _linked_by_covariance(first, second):
            return read_between(
                (first.covariance, first_bins), (second.covariance, second_bins), files
            )
        first_errors = _errors_by_file_bin(first.source, first_bins, files)
        second_errors = _errors_by_file_bin(second.source, second_bins, files)
        return first_errors @ second_errors.T


def read_shared_data(
    entries: Sequence[BinnedData], measurements: Mapping[str, Measurement]
) -> list[Overlap]:
    """Return the covariance of each correlated pair of data sets, as a sparse `Overlap`."""
    files = Files()
    overlaps = []
    for first, second in combinations(entries, 2):
        if _share(first, second):
            cells = sparse.coo_array(_covariance_between(first, second, measurements, files))
            overlaps.append(Overlap(first.sample, second.sample, cells.row, cells.col, cells.data))
    return overlaps
