"""An analysis, and the config as a whole."""

import re
from typing import Any, Self

from pydantic import model_validator

from gpunfold.config.base import Section, Several, SubkeyError, key
from gpunfold.config.binning import Axis, Binnings, Flow
from gpunfold.config.inputs import Inputs, SystematicSettings, Treatment
from gpunfold.config.methods import DEFAULT_METHOD, MethodSettings, MlSettings
from gpunfold.config.outputs import PlotSettings, Publish, Validation
from gpunfold.config.toy import Toy
from gpunfold.methods.registry import METHODS
from gpunfold.source_names import check_source_names

# Analysis names become folders and cluster job names.
_NAME = re.compile(r"\w[\w.+-]{0,99}")
_TAKEN = ("logs", "report.html", "readme.md")


class Analysis(Section):
    """One measurement. It has either `toy` or `inputs`."""

    toy: Toy | None = key(None, "Generates data and simulation.")
    inputs: Inputs | None = key(None, "Reads them from files.")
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
        "`marginalise` fits it as a nuisance parameter of a GP method.",
    )
    validation: Validation = key(Validation.model_construct(), "Closure and coverage.")
    publish: Publish = key(Publish.model_construct(), "The published quantity.")
    plot: PlotSettings = key(PlotSettings.model_construct(), "Labels and scales.")
    sweep: dict[str, Several[Any]] = key({}, "Dotted paths into this analysis, with values to try.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.toy is None) == (self.inputs is None):
            raise ValueError("Give either toy or inputs.")
        self._check_binning()
        backgrounds = list(self.inputs.backgrounds) if self.inputs else []
        if self.inputs and self.inputs.fakes == "fixed":
            backgrounds.append("fakes")
        if self.toy and self.toy.background:
            backgrounds.append("background")
        check_source_names([*backgrounds, *self.systematics])
        bayesian = METHODS[self.method["name"]].traits.bayesian
        treatments = [self.treatment, *(s.treatment for s in self.systematics.values())]
        if "marginalise" in treatments and not bayesian:
            raise SubkeyError("treatment", "Only log_gp and linear_gp can marginalise. Use refit.")
        if self.toy and any(s.normalisation is None for s in self.systematics.values()):
            raise SubkeyError("systematics", "up and down replace inputs, and a toy has none.")
        if self.predict and (self.method["name"] != "linear_gp" or "student_t" in self.method):
            raise SubkeyError("predict", "This needs the method linear_gp, without student_t.")
        return self

    def _check_binning(self) -> None:
        truth, reco = self.binning.truth, self.binning.reco
        if self.toy and [len(truth or []), len(reco or [])] != [1, 1]:
            raise SubkeyError("binning", "A toy needs one truth axis and one reco axis.")
        events = self.inputs and self.inputs.mc_events
        if events and [len(truth or []), len(reco or [])] != [len(events.truth), len(events.reco)]:
            raise SubkeyError(
                "binning", "Give an axis for each truth and reco column of mc_events."
            )


class Config(Section):
    """The whole file."""

    analyses: dict[str, Analysis] = key(..., "By name.", min_length=1)

    @model_validator(mode="after")
    def _names_are_folders(self) -> Self:
        seen = set(_TAKEN)
        for name in self.analyses:
            if not _NAME.fullmatch(name):
                raise SubkeyError(
                    ("analyses", name),
                    "The name becomes a folder: use letters, digits and _ . + - only. Free text "
                    "can go in plot.title.",
                )
            if name.lower() in seen:
                raise SubkeyError(
                    ("analyses", name), "results/ already has this name. Use another."
                )
            seen.add(name.lower())
        return self
