"""The settings of each stage: what the planner writes and the stage's script reads.

They are stored as JSON, and a job's identity is their digest. So the names of these keys, and the
order in which the planner gives them, must stay.
"""

from typing import Any, NotRequired, TypedDict

# A section of the config as plain values, which the script validates again.
Section = dict[str, Any]


class StandIn(TypedDict):
    """The setting by which a job takes its result from an archive, and reads no input files."""

    # An artefact that an archive holds in place of large event files, and that replaces reading.
    binned: NotRequired[str]


# Reading the inputs


class GenerateSettings(TypedDict):
    toy: Section


class FillSettings(TypedDict):
    file: str
    # The histograms to fill from it: see `reading.file_sums`.
    requests: list[Any]


class BinSettings(TypedDict):
    binning: Section
    flow: Section


class ResponseSettings(BinSettings, StandIn):
    """The bins and the input files. A toy analysis has neither `inputs` nor `channels`."""

    inputs: NotRequired[Section]
    channels: NotRequired[dict[str, Section]]


class SideSettings(StandIn):
    """The settings of one side of a variation: up or down."""

    name: str
    direction: str
    # Whether the user asked to marginalise it, though it has to be refitted.
    overruled: bool
    smooth: bool
    interpolation: str
    # The channels that it changes.
    inputs: NotRequired[dict[str, Section]]


class EnsembleSettings(StandIn):
    """A source given as universes (many varied copies of the inputs), or as a covariance."""

    name: str
    options: Section
    # The channels that each universe changes. A covariance has no universes.
    universes: list[dict[str, Section]]
    overruled: bool


class BatchSettings(TypedDict):
    """The sources that one job reads: the `sides` of several variations, or one `ensemble`."""

    sides: list[SideSettings]
    ensemble: NotRequired[EnsembleSettings]
    marginalise: bool


class VariationsSettings(BinSettings, BatchSettings):
    nominal: dict[str, Section]


# Fitting


class NormalisationSettings(TypedDict):
    """The `scalings` of a `Normalisation`, or without any the `size` of an `OverallScale`."""

    size: float
    marginalise: bool
    scalings: list[dict[str, Any]]
    interpolation: str


class MeasurementSettings(TypedDict):
    """The settings that complete the measurement which `response` and `variations` jobs stored."""

    # The default for backgrounds that name none.
    interpolation: str
    # The treatment of the backgrounds' normalisations: "refit" or "marginalise".
    backgrounds: NotRequired[str]
    normalisations: NotRequired[dict[str, NormalisationSettings]]


class FitSettings(MeasurementSettings):
    """The settings of the stages `fit` and `ml_fit`."""

    method: Section
    level: NotRequired[float | None]


class RefitSettings(FitSettings):
    names: list[str]
    # The first universe to refit, and the one after the last.
    universes: NotRequired[list[int]]
    # Set for the one job that has all sources, and judges the fit in place of refitting any.
    agreement: NotRequired[bool]


class CombineSettings(TypedDict):
    method: Section
    # All sources, in the order of the table of uncertainties.
    systematics: list[str]
    # Only the overall scales, which need no refit.
    normalisations: dict[str, NormalisationSettings]
    groups: dict[str, str]
    publish: Section
    # The reason for each accepted code.
    accept: NotRequired[dict[str, str]]


class PredictSettings(FitSettings):
    edges: list[Any]


# Testing


class TruthsSettings(MeasurementSettings):
    # The user's own truths and closure sample.
    samples: Section
    within_bins: bool
    clear_bump: bool


class ToysSettings(FitSettings):
    seed: int
    # With more truth bins than this, no toys are run. None if the user gave their number.
    most_bins: int | None
    # The first toy, and the one after the last.
    toys: list[int]
    # Set if variations are refitted once for each truth, and not in each toy.
    refit_once: NotRequired[bool]


class ValidateSettings(FitSettings):
    toys: int | None
    systematics: bool
    accept: dict[str, str]


class CompareSettings(TypedDict):
    labels: list[str]


class SweepRow(TypedDict):
    values: dict[str, Any]
    # Why these values do not go together, or "" if they do.
    invalid: str


class SweepSettings(TypedDict):
    rows: list[SweepRow]


# Deriving and presenting


class OverlapsSettings(StandIn):
    # The event lists and the binned data that several analyses share.
    lists: list[Any]
    data: list[Any]


class DeriveSettings(TypedDict):
    # The quantity comes last, after those that it is derived from.
    definitions: dict[str, Section]


class DrawingSettings(TypedDict):
    """The settings of the stages `export`, `plots` and `show_derived`."""

    plot: Section


class ReportSettings(TypedDict):
    """The settings of the `report` stage, which has none."""
