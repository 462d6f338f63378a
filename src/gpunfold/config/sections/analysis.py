"""The section of one analysis, and the config as a whole."""

import re
from typing import Any, Self

from pydantic import field_validator, model_validator

from gpunfold.basics import limits
from gpunfold.basics.finding_codes import CODES, NOT_CONVERGED
from gpunfold.config.sections.base import Section, Several, SubkeyError, key
from gpunfold.config.sections.binning import Axis, Binnings, Flow, count_bins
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
# results/ holds these entries beside the folders of the analyses.
_TAKEN = ("logs", "report.html", "readme.md")


class Analysis(Section):
    """One measurement. It has one of `toy`, `inputs` and `channels`."""

    toy: Toy | None = key(None, "Generates the data and the simulation.")
    inputs: Inputs | None = key(None, "Reads the data and the simulation from files.")
    channels: dict[str, ChannelInputs] = key(
        {},
        "Several data sets of one truth, by name. `{channel}` in their text stands for the name.",
    )
    binning: Binnings = key(
        Binnings.model_construct(),
        "The truth and reco bins. Needed for toys, events and bare tables.",
    )
    flow: Flow = key(Flow.model_construct(), "The treatment of under- and overflow.")
    method: MethodSettings = key(
        {"name": DEFAULT_METHOD}, "The unfolding method: a name, or `name` with settings."
    )
    level: float | None = key(None, "The intervals' probability. By default 0.6827.", gt=0, lt=1)
    compare: list[MethodSettings] = key([], "Further methods to run on the same data and toys.")
    ml_fit: MlSettings = key({"name": "maximum_likelihood"}, "Settings of the ML stage.")
    predict: Axis | None = key(None, "Also evaluate `linear_gp` on these bins.")
    systematics: dict[str, SystematicSettings] = key({}, "The systematic uncertainties, by name.")
    treatment: Treatment = key(
        "refit",
        "The treatment of systematics and background normalisations: `refit` propagates each from "
        "outside; `marginalise` fits it as a nuisance parameter of a GP method or "
        "`maximum_likelihood`.",
    )
    interpolation: Interpolation = key(
        "quadratic",
        "How the effects of systematics and background normalisations are interpolated: "
        "`quadratic` is the parabola through down, nominal and up, `linear` has only its slope, "
        "and `histfactory` is that of HistFactory, with log-normal normalisations.",
    )
    validation: Validation = key(Validation.model_construct(), "The closure and coverage tests.")
    accept: dict[str, str] = key(
        {}, "Findings that you have looked at and accept: the reason, by the finding's code."
    )
    publish: Publish = key(Publish.model_construct(), "The published quantity.")
    plot: PlotSettings = key(PlotSettings.model_construct(), "The labels and scales of the plots.")
    sweep: dict[str, Several[Any]] = key({}, "Dotted paths into this analysis, with values to try.")

    @field_validator("channels", mode="before")
    @classmethod
    def _named(cls, raw: Any) -> Any:
        """Check the channels' names, and fill each in for `{channel}` in its inputs."""
        if not isinstance(raw, dict):
            return raw
        for name in map(str, raw):
            if not name.strip() or not name.isprintable():
                raise ValueError(f"{name!r} cannot name a channel. Use a line of text.")
        return {name: substituted(inputs, CHANNEL, str(name)) for name, inputs in raw.items()}

    @field_validator("accept")
    @classmethod
    def _acceptable(cls, reasons: dict[str, str]) -> dict[str, str]:
        for code, reason in reasons.items():
            if code not in CODES:
                raise ValueError(f"No finding has the code {code!r}. {suggest(code, CODES)}")
            if code == NOT_CONVERGED:
                raise ValueError("A fit that did not converge has no result to accept.")
            if not reason.strip():
                raise ValueError(f"Give the reason why {code} is acceptable.")
        return reasons

    @property
    def setup(self) -> Setup:
        """The nominal inputs by channel. A toy has none."""
        return {SINGLE: self.inputs} if self.inputs else dict(self.channels)

    @property
    def sources(self) -> dict[str, SystematicSettings]:
        """The systematics by name, with each family replaced by its members."""
        return {
            name: member
            for family, settings in self.systematics.items()
            for name, member in settings.members(family).items()
        }

    @property
    def groups(self) -> dict[str, str]:
        """The group of each systematic and background that has one, by name."""
        groups = {
            name: source.group for name, source in self.sources.items() if source.group is not None
        }
        for inputs in self.setup.values():
            for name, background in inputs.backgrounds.items():
                if background.group is None:
                    continue
                if groups.setdefault(name, background.group) != background.group:
                    raise ValueError(f"The background {name!r} is in two groups. Choose one.")
        return groups

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Check that the sections of the analysis fit together."""
        if [self.toy is not None, self.inputs is not None, bool(self.channels)].count(True) != 1:
            raise ValueError("Give either toy or inputs, or else channels.")
        if self.channels and not any(inputs.has_signal for inputs in self.channels.values()):
            raise SubkeyError("channels", "None has a signal. Give at least one a response.")
        self._check_binning()
        recos = (inputs.bins(self.binning).reco for inputs in self.channels.values())
        limits.check_bins(sum(map(count_bins, filter(None, recos))), limits.MAX_RECO_BINS, "reco")
        self._check_sources()
        self._check_method()
        self._check_closure()
        return self

    def _check_method(self) -> None:
        """Require a method that can do what `treatment` and `predict` ask for."""
        method = METHODS[self.method["name"]]
        treatments = [self.treatment, *(entry.treatment for entry in self.systematics.values())]
        if "marginalise" in treatments and not (
            method.traits.fits_free_backgrounds or method is WienerSVD
        ):
            raise SubkeyError(
                "treatment",
                f"{method.name} cannot marginalise. Use refit, or a method such as log_gp.",
            )
        if self.predict and (self.method["name"] != "linear_gp" or "student_t" in self.method):
            raise SubkeyError("predict", "This needs the method linear_gp, without student_t.")

    def _check_closure(self) -> None:
        """Require a closure sample to give exactly the channels that have a signal."""
        if (closure := self.validation.closure) is None:
            return
        signal = {name for name, inputs in self.channels.items() if inputs.has_signal}
        if closure.channels.keys() != signal:
            remedy = f"`channels` with {', '.join(sorted(signal))}" if signal else "`reco`"
            raise SubkeyError(("validation", "closure"), f"This analysis needs {remedy}.")

    def _background_names(self) -> list[str]:
        """Return the names of all backgrounds, including fixed fakes and a toy's background."""
        channels = self.setup.values()
        names = list(dict.fromkeys(name for inputs in channels for name in inputs.backgrounds))
        if any(inputs.fakes == "fixed" for inputs in channels):
            names.append("fakes")
        if self.toy and self.toy.background:
            names.append("background")
        return names

    def _check_sources(self) -> None:
        """Check the names of the sources of uncertainty, and what each systematic refers to."""
        backgrounds = self._background_names()
        # A list, unlike `sources`, keeps a name that occurs twice, for the check to refuse.
        names = list(backgrounds)
        for name, systematic in self.systematics.items():
            names.extend(systematic.members(name))
        check_source_names(names)
        check_group_names(self.groups, names)
        if sum(systematic.bootstrap for systematic in self.systematics.values()) > 1:
            raise SubkeyError("systematics", "Only one can be the data's bootstrap.")
        channels, scalable = list(self.channels), ["signal", *backgrounds]
        for name, systematic in self.systematics.items():
            if self.toy and systematic.normalisation is None:
                raise SubkeyError("systematics", "up and down replace inputs, and a toy has none.")
            for entry in (systematic, *(systematic.normalisation or ())):
                _check_choices(("systematics", name, "channels"), entry.channels or [], channels)
                _check_choices(
                    ("systematics", name, "applies_to"), entry.applies_to or [], scalable
                )

    def _check_binning(self) -> None:
        """Require an axis for each variable of a toy or of simulated events."""
        truth_axes = len(self.binning.truth or [])
        if self.toy and (truth_axes != 1 or len(self.binning.reco or []) != 1):
            raise SubkeyError("binning", "A toy needs one truth axis and one reco axis.")
        for inputs in self.setup.values():
            events = inputs.mc_events
            reco_axes = len(inputs.bins(self.binning).reco or [])
            if events and (truth_axes != len(events.truth) or reco_axes != len(events.reco)):
                raise SubkeyError(
                    "binning", "Give an axis for each truth and reco column of mc_events."
                )


def _check_choices(keys: tuple[str, ...], given: list[str], known: list[str]) -> None:
    """Refuse a name in the list at `keys` that is unknown or appears twice."""
    for name in given:
        if name not in known:
            raise SubkeyError(keys, f"{name!r} is unknown. {suggest(name, known)}")
        if given.count(name) > 1:
            raise SubkeyError(keys, f"{name!r} appears twice.")


class Config(Section):
    """The whole file."""

    defaults: dict[str, Any] = key(
        {},
        "Keys that every analysis inherits unless it gives them. In an analysis, null removes one.",
    )
    analyses: dict[str, Analysis] = key(..., "The analyses, by name.", min_length=1)
    derived: dict[str, Derived] = key({}, "Functions of the analyses' results, by name.")

    @model_validator(mode="after")
    def _names_are_folders(self) -> Self:
        """Require names that make distinct folders in results/, and valid derived operands."""
        seen = set(_TAKEN)
        for section, name in (
            *(("analyses", name) for name in self.analyses),
            *(("derived", name) for name in self.derived),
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
