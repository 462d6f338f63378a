"""The `inputs` and `channels` sections."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import model_validator

from gpunfold.config.sections.base import Section, Several, SubkeyError, key
from gpunfold.config.sections.binning import Axis, Binnings
from gpunfold.config.sections.sources import (
    BackgroundSource,
    CovarianceSource,
    EventSource,
    FileSource,
    HistogramSource,
    MatrixSource,
    RecoSource,
)

# The ways to give a response, of which a channel with a signal has exactly one.
RESPONSE_KEYS = ("migration", "response", "roounfold", "mc_events")
# The keys of `inputs` that each hold one file source.
SOURCE_KEYS = (
    *RESPONSE_KEYS,
    "data",
    "mc_truth",
    "mc_reco",
    "efficiency",
    "reference",
    "data_covariance",
)


class Inputs(Section):
    """The files of a measurement. Give one of migration, response, roounfold and mc_events."""

    data: RecoSource = key(..., "The measured histogram or events, with their background.")
    migration: MatrixSource | None = key(None, "Counts of matched simulated events.")
    response: MatrixSource | None = key(
        None, "The probabilities of each reco bin given a truth bin, efficiency included."
    )
    roounfold: FileSource | None = key(None, "A stored `RooUnfoldResponse`.")
    mc_events: EventSource | None = key(None, "Simulated events.")
    mc_truth: HistogramSource | None = key(None, "All generated events, lost ones included.")
    mc_reco: HistogramSource | None = key(
        None, "All reconstructed events. What exceeds the migration's projection is fakes."
    )
    efficiency: HistogramSource | None = key(
        None, "The efficiency in each truth bin, or in wider bins. It multiplies the response."
    )
    reference: HistogramSource | None = key(None, "The prior shape, if not the simulated truth.")
    data_covariance: CovarianceSource | None = key(
        None, "The covariance of the data, which replaces their own errors."
    )
    likelihood: Literal["auto", "poisson", "scaled_poisson", "gaussian"] = key(
        "auto",
        "`poisson` ignores the data's errors; `scaled_poisson` is for weighted or subtracted "
        "counts; `gaussian` takes the errors as they are.",
    )
    backgrounds: dict[str, BackgroundSource] = key(
        {}, "The backgrounds by name, normalised to the data."
    )
    fakes: Literal["scaled", "fixed"] = key(
        "scaled", "Fakes are `scaled` with the fitted signal, or `fixed` at their simulated number."
    )
    mc_statistics: bool = key(True, "False treats the simulation as exact.")

    @model_validator(mode="after")
    def _one_response(self) -> Self:
        self._check_response()
        return self

    @property
    def has_signal(self) -> bool:
        return any(getattr(self, name) is not None for name in RESPONSE_KEYS)

    def bins(self, analysis: Binnings) -> Binnings:
        """Return the binning of these inputs, given the analysis's. A channel may override it."""
        return analysis

    def _check_response(self) -> None:
        given = [name for name in RESPONSE_KEYS if getattr(self, name) is not None]
        if len(given) != 1:
            instead = f"not {' and '.join(given)}" if given else "but there is none"
            raise ValueError(f"Give exactly one of {', '.join(RESPONSE_KEYS)}, {instead}.")
        if self.migration and self.migration.units is not None:
            raise SubkeyError(("migration", "units"), "A migration holds events. Use `response`.")
        if self.response and self.mc_reco and not self.mc_truth:
            raise SubkeyError("mc_reco", "With a response, fakes can only be found given mc_truth.")


class ChannelBinning(Section):
    """A channel's own bins."""

    reco: Several[Axis] = key(
        ..., "The channel's reco axes, in place of the analysis's `binning.reco`."
    )

    @model_validator(mode="before")
    @classmethod
    def _as_in_an_analysis(cls, raw: Any) -> Any:
        """Apply the checks of an analysis's `binning`."""
        Binnings.model_validate(raw)
        return raw


class ChannelInputs(Inputs):
    """One of several data sets. Without a response it is a control region, which has no signal."""

    binning: ChannelBinning | None = key(
        None, "The channel's binning, if it differs from the analysis's."
    )

    def _check_response(self) -> None:
        if self.has_signal:
            return super()._check_response()
        if not self.backgrounds:
            raise ValueError(
                f"Give one of {', '.join(RESPONSE_KEYS)}; or for a control region, backgrounds."
            )
        for name in self.plain().keys() & {"mc_truth", "mc_reco", "efficiency", "reference"}:
            raise SubkeyError(
                name, "A control region has no signal. Give a response, or remove this."
            )
        return None

    def bins(self, analysis: Binnings) -> Binnings:
        return analysis.model_copy(update={"reco": self.binning.reco}) if self.binning else analysis


# The inputs of an analysis by channel, or else under `SINGLE`.
Setup = dict[str, Inputs]


def plain_setup(setup: Setup) -> dict[str, dict[str, Any]]:
    """Return a setup as plain data, without the backgrounds' groups, which no reading needs."""
    plain = {name: inputs.plain() for name, inputs in setup.items()}
    for inputs in plain.values():
        for background in inputs.get("backgrounds", {}).values():
            background.pop("group", None)
    return plain


def setup_of(plain: Mapping[str, Mapping[str, Any]]) -> Setup:
    """Rebuild a setup from the plain data that `plain_setup` returns."""
    return {
        name: ChannelInputs(**entries) if name else Inputs(**entries)
        for name, entries in plain.items()
    }
