"""An analysis, and the config as a whole."""

import re
from typing import Any, Self

from pydantic import field_validator, model_validator

from gpunfold.config.sections.base import Section, Several, SubkeyError, key
from gpunfold.config.sections.binning import Axis, Binnings, Flow
from gpunfold.config.sections.derived import Derived, check_operands
from gpunfold.config.sections.inputs import ChannelInputs, Inputs, Setup
from gpunfold.config.sections.methods import DEFAULT_METHOD, MethodSettings, MlSettings
from gpunfold.config.sections.outputs import PlotSettings, Publish, Validation
from gpunfold.config.sections.placeholders import CHANNEL, substituted
from gpunfold.config.sections.systematics import SystematicSettings, Treatment
from gpunfold.config.sections.toy import Toy
from gpunfold.errors import suggest
from gpunfold.methods.registry import METHODS
from gpunfold.methods.wiener_svd import WienerSVD
from gpunfold.model.channel import SINGLE
from gpunfold.model.interpolation import Interpolation
from gpunfold.model.source_names import check_group_names, check_source_names

# Analysis names become folders and cluster job names.
_NAME = re.compile(r"\w[\w.+-]{0,99}")
_TAKEN = ("logs", "report.html", "readme.md")


class Analysis(Section):
    """One measurement. It has one of `toy`, `inputs` and `channels`."""

    toy: Toy | None = key(None, "Generates data and simulation.")
    inputs: Inputs | None = key(None, "Reads them from files.")
    channels: dict[str, ChannelInputs] = key(
        {}, "Several data sets of one truth, by name. `{channel}` in their text stands for it."
    )
    binning: Binnings = key(Binnings.model_construct(), "Needed for toys, events and bare tables.")
    flow: Flow = key(Flow.model_construct(), "Under- and overflow.")
    method: MethodSettings = key({"name": DEFAULT_METHOD}, "A name, or `name` with settings.")
    level: float | None = key(None, "The intervals' probability. By default 0.6827.", gt=0, lt=1)
    compare: list[MethodSettings] = key([], "Further methods to run on the same data and toys.")
    ml_fit: MlSettings = key({"name": "maximum_likelihood"}, "Settings of the ML stage.")
    predict: Axis | None = key(None, "Also evaluate `linear_gp` on these bins.")
    systematics: dict[str, SystematicSettings] = key({}, "By name.")
    treatment: Treatment = key(
        "refit",
        "Of systematics and background normalisations: `refit` propagates each from outside; "
        "`marginalise` fits it as a nuisance parameter of a GP method or `maximum_likelihood`.",
    )
    interpolation: Interpolation = key(
        "linear",
        "Of their effects: `linear`, or `histfactory`, which has log-normal normalisations and "
        "meets both sides of a variation.",
    )
    validation: Validation = key(Validation.model_construct(), "Closure and coverage.")
    publish: Publish = key(Publish.model_construct(), "The published quantity.")
    plot: PlotSettings = key(PlotSettings.model_construct(), "Labels and scales.")
    sweep: dict[str, Several[Any]] = key({}, "Dotted paths into this analysis, with values to try.")

    @field_validator("channels", mode="before")
    @classmethod
    def _named(cls, raw: Any) -> Any:
        if not isinstance(raw, dict):
            return raw
        for name in map(str, raw):
            if not name.strip() or not name.isprintable():
                raise ValueError(f"{name!r} cannot name a channel. Use a line of text.")
        return {name: substituted(own, CHANNEL, str(name)) for name, own in raw.items()}

    @property
    def setup(self) -> Setup:
        """Empty for a toy."""
        return {SINGLE: self.inputs} if self.inputs else dict(self.channels)

    @property
    def sources(self) -> dict[str, SystematicSettings]:
        """The systematics, with each member of a family in its place."""
        return {
            n: own for name, s in self.systematics.items() for n, own in s.members(name).items()
        }

    @property
    def groups(self) -> dict[str, str]:
        found = {name: own.group for name, own in self.sources.items() if own.group is not None}
        for inputs in self.setup.values():
            for name, own in inputs.backgrounds.items():
                if own.group is not None and found.setdefault(name, own.group) != own.group:
                    raise ValueError(f"The background {name!r} is in two groups. Choose one.")
        return found

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if [self.toy is not None, self.inputs is not None, bool(self.channels)].count(True) != 1:
            raise ValueError("Give either toy or inputs, or else channels.")
        if self.channels and not any(own.has_signal for own in self.channels.values()):
            raise SubkeyError("channels", "None has a signal. Give at least one a response.")
        self._check_binning()
        self._check_sources()
        method = METHODS[self.method["name"]]
        treatments = [self.treatment, *(s.treatment for s in self.systematics.values())]
        if "marginalise" in treatments and not (method.traits.joint or method is WienerSVD):
            raise SubkeyError(
                "treatment",
                f"{method.name} cannot marginalise. Use refit, or a method such as log_gp.",
            )
        if self.predict and (self.method["name"] != "linear_gp" or "student_t" in self.method):
            raise SubkeyError("predict", "This needs the method linear_gp, without student_t.")
        if (closure := self.validation.closure) is not None:
            signal = {name for name, own in self.channels.items() if own.has_signal}
            if closure.channels.keys() != signal:
                remedy = f"`channels` with {', '.join(sorted(signal))}" if signal else "`reco`"
                raise SubkeyError(("validation", "closure"), f"This analysis needs {remedy}.")
        return self

    def _check_sources(self) -> None:
        setup = self.setup.values()
        backgrounds = list(dict.fromkeys(name for own in setup for name in own.backgrounds))
        backgrounds += ["fakes"] * any(own.fakes == "fixed" for own in setup)
        backgrounds += ["background"] * bool(self.toy and self.toy.background)
        names = [
            *backgrounds,
            *(n for name, s in self.systematics.items() for n in s.members(name)),
        ]
        check_source_names(names)
        check_group_names(self.groups, names)
        if sum(own.bootstrap for own in self.systematics.values()) > 1:
            raise SubkeyError("systematics", "Only one can be the data's bootstrap.")
        for name, own in self.systematics.items():
            if self.toy and own.normalisation is None:
                raise SubkeyError("systematics", "up and down replace inputs, and a toy has none.")
            for entry in (own, *(own.normalisation or ())):
                for key_, known in (
                    ("channels", list(self.channels)),
                    ("applies_to", ["signal", *backgrounds]),
                ):
                    given = getattr(entry, key_) or ()
                    for stranger in (n for n in given if n not in known or given.count(n) > 1):
                        cause = (
                            "appears twice."
                            if stranger in known
                            else f"is unknown. {suggest(stranger, known)}"
                        )
                        raise SubkeyError(("systematics", name, key_), f"{stranger!r} {cause}")

    def _check_binning(self) -> None:
        truth, reco = self.binning.truth, self.binning.reco
        if self.toy and [len(truth or []), len(reco or [])] != [1, 1]:
            raise SubkeyError("binning", "A toy needs one truth axis and one reco axis.")
        for inputs in self.setup.values():
            events, reco = inputs.mc_events, inputs.bins(self.binning).reco
            if events and [len(truth or []), len(reco or [])] != [
                len(events.truth),
                len(events.reco),
            ]:
                raise SubkeyError(
                    "binning", "Give an axis for each truth and reco column of mc_events."
                )


class Config(Section):
    """The whole file."""

    defaults: dict[str, Any] = key(
        {}, "Keys of an analysis, merged under each. There, null removes one."
    )
    analyses: dict[str, Analysis] = key(..., "By name.", min_length=1)
    derived: dict[str, Derived] = key({}, "Functions of their results, by name.")

    @model_validator(mode="after")
    def _names_are_folders(self) -> Self:
        seen = set(_TAKEN)
        for section, name in (
            *(("analyses", n) for n in self.analyses),
            *(("derived", n) for n in self.derived),
        ):
            if not _NAME.fullmatch(name):
                raise SubkeyError(
                    (section, name),
                    "The name becomes a folder: use letters, digits and _ . + - only. Free text "
                    "can go in plot.title.",
                )
            if name.lower() in seen:
                raise SubkeyError((section, name), "results/ already has this name. Use another.")
            seen.add(name.lower())
        check_operands(self.derived, self.analyses)
        return self
