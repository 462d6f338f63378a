"""The `validation`, `publish` and `plot` sections."""

from typing import Literal, Self

from pydantic import model_validator

from gpunfold.basics.limits import MAX_TOY_JOBS, MOST_BINS_FOR_DEFAULT_TOYS
from gpunfold.config.sections.base import Positive, Section, Several, SubkeyError, key
from gpunfold.config.sections.sources import HistogramSource
from gpunfold.validation.names import BUILT_IN_TRUTHS

# Toys for each truth. More toys measure the coverage more precisely, and each costs a fit.
DEFAULT_TOYS = 200
Keywords = dict[Literal["reactions", "observables", "cmenergies", "phrases"], Several[float | str]]


class ClosureSample(Section):
    """A simulated sample that is independent of the response's."""

    truth: HistogramSource = key(..., "The sample's truth histogram.")
    reco: HistogramSource | None = key(
        None, "The sample's reco histogram, with fakes and without backgrounds."
    )
    channels: dict[str, HistogramSource] = key(
        {}, "In place of `reco`: the reco histogram of each signal channel."
    )

    @model_validator(mode="after")
    def _has_reco(self) -> Self:
        if (self.reco is None) != bool(self.channels):
            raise SubkeyError("reco", "Give either this or channels.")
        return self


class Validation(Section):
    """Closure and coverage tests."""

    toys: int | None = key(
        None,
        f"Toys for each truth; 0 switches them off. By default {DEFAULT_TOYS}, and none above "
        f"{MOST_BINS_FOR_DEFAULT_TOYS} truth bins.",
        ge=0,
    )
    chunk: int = key(500, "Toys for each job. The result does not depend on it.", ge=1)
    seed: int | None = key(None, "The seed of the toys. By default `toy.seed`, or 0.", ge=0)
    systematics: bool | None = key(
        None,
        "By default toys fluctuate all systematics, and their intervals have what refitting gives "
        "on each truth's expectation. `true` refits every variation in each toy. `false` leaves "
        "out all but the marginalised ones.",
    )
    within_bins: bool = key(
        True,
        "Test truths vary within bins and in the feed-in. False folds them with the binned "
        "response, which hides any bias from that.",
    )
    clear_bump: bool = key(True, "Also test on a truth with a bump that the data clearly show.")
    truths: dict[str, HistogramSource] = key({}, "Further truths to test on, in expected events.")
    closure: ClosureSample | None = key(
        None, "The sample for the closure test. A toy analysis uses its generated data."
    )

    @model_validator(mode="after")
    def _feasible(self) -> Self:
        for name in self.truths.keys() & BUILT_IN_TRUTHS:
            raise SubkeyError(("truths", name), "A built-in truth has this name. Choose another.")
        if (self.toys or 0) > MAX_TOY_JOBS * self.chunk:
            raise SubkeyError("chunk", f"That makes over {MAX_TOY_JOBS} jobs. Use larger chunks.")
        return self


class Variable(Section):
    """A truth axis."""

    name: str = key(..., "The axis's name, such as `Jet pT`.")
    unit: str = key("", "The axis's unit, such as `GeV`.")


class Publish(Section):
    """The quantity that the exports, the theory comparison and the report's table give."""

    quantity: Literal["events", "density", "cross_section", "normalised"] = key(
        "events", "`events` per bin, or per unit width: `density`, `cross_section`, `normalised`."
    )
    luminosity: Positive | None = key(
        None, "The luminosity, which divides the events of a `cross_section`."
    )
    name: str | None = key(None, "The quantity's name in tables.")
    unit: str = key("", "The quantity's unit, such as `pb/GeV`.")
    axes: Several[Variable] | None = key(None, "The name and unit of each truth axis.")
    description: str = key("", "A sentence for the HEPData record and the LaTeX caption.")
    keywords: Keywords = key(
        {},
        "Keywords for the HEPData record, as in `{reactions: P P --> JET X, cmenergies: 13000}`.",
    )
    qualifiers: dict[str, float | str] = key(
        {}, "Qualifiers for the HEPData record, as in `{SQRT(S): 13000 GeV}`."
    )
    theory: dict[str, HistogramSource] = key(
        {}, "Predictions by name: the quantity's integral over each bin, unless `density: true`."
    )

    @model_validator(mode="after")
    def _luminosity_fits(self) -> Self:
        if (self.quantity == "cross_section") != (self.luminosity is not None):
            raise ValueError("`quantity: cross_section` and `luminosity` go together. Give both.")
        return self


class PlotSettings(Section):
    """Labels and scales. A change redraws the plots, in the report too, and reruns no fit."""

    title: str = key("", "Text above the figures, on the right.")
    experiment: str = key("", "Text above the figures, on the left.")
    labels: Several[str] | None = key(
        None, "The label of each axis. By default from `publish.axes`."
    )
    y_label: str | None = key(
        None, "The label of the published quantity. By default from `publish`."
    )
    names: dict[str, str] = key(
        {},
        "What to call a source, group, background, channel or prediction, here and in table.tex.",
    )
    log_x: bool | None = key(
        None, "Use a logarithmic x axis. By default, if the edges span more than a factor of 20."
    )
    log_y: bool | None = key(
        None, "Use a logarithmic y axis. By default, if the values span more than a factor of 100."
    )
    math: bool = key(False, "Typeset `$…$` in every label, here and in table.tex.")
