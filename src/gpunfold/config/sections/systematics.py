"""The `systematics` section."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Tag, field_validator, model_validator

from gpunfold.basics import limits
from gpunfold.config.sections.base import NON_NEGATIVE, Section, Several, SubkeyError, key
from gpunfold.config.sections.placeholders import EACH, has_placeholder, substituted
from gpunfold.config.sections.sources import HistogramSource, SystematicCovariance
from gpunfold.model.interpolation import Interpolation

Treatment = Literal["refit", "marginalise"]
# The keys that each kind of systematic takes, beside `treatment` and `group`.
_OPTIONS = {
    "normalisation": ("normalisation", "applies_to", "channels", "interpolation"),
    "up and down": ("up", "down", "each", "interpolation", "smooth"),
    "universe": ("universe", "each", "centre", "flux", "flux_ratios", "bootstrap"),
    "covariance": ("covariance", "channels"),
}
_FRACTION = "This is a fraction: write 0.02 for 2 %."


class Each(Section):
    """What `{each}` stands for in turn. A list stands for `values`."""

    values: list[int | float | str] | None = key(None, "Names or numbers.", min_length=1)
    range: Several[int] | None = key(
        None, "N for 0 to N − 1, or the first number and the one after the last."
    )

    @classmethod
    def from_shorthand(cls, raw: Any) -> Any:
        return {"values": raw} if isinstance(raw, list) else raw

    @model_validator(mode="after")
    def _usable(self) -> Self:
        """Require a range within the limit, or distinct values that can be part of a name."""
        if (self.values is None) == (self.range is None):
            raise ValueError("Give either a list or a range.")
        if self.range and not (
            len(self.range) < 3 and 0 < len(range(*self.range)) <= limits.MAX_UNIVERSES
        ):
            raise SubkeyError("range", f"It must have 1 to {limits.MAX_UNIVERSES} numbers.")
        texts = [str(value) for value in self.values or ()]
        if len(set(texts)) < len(texts):
            raise ValueError("A value appears twice. Keep one.")
        for text in texts:
            if re.search(r"[/\\*?\[\]{}]|^\.\.$", text):
                raise ValueError(
                    f"{text!r} becomes part of a name, so it cannot be a path or pattern."
                )
        return self

    @property
    def items(self) -> list[Any]:
        """The values that `{each}` takes, from the list or from the range."""
        return self.values or list(range(*self.range or [0]))


class ScalingSettings(Section):
    """A relative change of normalisation. A number stands for `up`."""

    up: float = key(..., "The change at +1 σ: 0.02 for 2 %.", gt=-1)
    down: float | None = key(
        None, "The change at −1 σ, such as -0.01. By default the mirror of `up`.", gt=-1
    )
    applies_to: Several[str] | None = key(None, "Overrides the systematic's `applies_to`.")
    channels: Several[str] | None = key(None, "Overrides the systematic's `channels`.")

    @classmethod
    def from_shorthand(cls, raw: Any) -> Any:
        return {"up": raw} if isinstance(raw, int | float) else raw


# Flux ratios are a list of numbers, or a source that holds them.
Ratios = Annotated[
    Annotated[list[float], Tag("list")] | Annotated[HistogramSource, Tag("file")],
    Discriminator(lambda value: "list" if isinstance(value, list) else "file"),
]


class SystematicSettings(Section):
    """One source, or a family: `normalisation`, `up` and/or `down`, `universe`, or `covariance`."""

    normalisation: Several[ScalingSettings] | None = key(
        None, "A relative uncertainty: 0.02 for 2 %. A list gives one parameter several sizes."
    )
    applies_to: Several[str] | None = key(
        None, "What a normalisation scales: `signal`, which is the default, and backgrounds."
    )
    channels: Several[str] | None = key(
        None, "The channels that a normalisation or covariance applies to, if not all."
    )
    up: dict[str, Any] | None = key(
        None,
        "Keys of `inputs` to replace, or `channels` with those of each. An entry without `source` "
        "keeps the file and its options.",
    )
    down: dict[str, Any] | None = key(None, "Like `up`, for the other direction.")
    smooth: bool = key(False, "Take the simulation's noise out of `up` and `down`.")
    each: Each | None = key(
        None,
        "The values of `{each}`. With `up` or `down`, they make the sources NAME_VALUE, in the "
        "group NAME.",
    )
    universe: dict[str, Any] | None = key(None, "Like `up`, for each universe of one source.")
    centre: Literal["nominal", "mean"] = key(
        "nominal", "The universes' covariance is about the `nominal` or their `mean`."
    )
    flux: Literal["reference", "real"] | None = key(
        None,
        "`reference` divides each universe's migration by the nominal generated events. `real` "
        "divides its result by its entry of `flux_ratios`.",
    )
    flux_ratios: Ratios | None = key(
        None, "Each universe's integrated flux over the nominal one: a list, or a file."
    )
    bootstrap: bool = key(
        False,
        "The universes are replicas of the data, and give `data_statistics` about their mean.",
    )
    covariance: SystematicCovariance | None = key(
        None, "The covariance of the expected events in the reco bins."
    )
    treatment: Treatment | None = key(None, "Overrides the analysis's `treatment`.")
    interpolation: Interpolation | None = key(None, "Overrides the analysis's `interpolation`.")
    group: str | None = key(None, "The group of uncertainty sources that the systematic counts in.")

    @field_validator("each", mode="before")
    @classmethod
    def _is_no_count(cls, raw: Any) -> Any:
        if isinstance(raw, int | str):
            raise ValueError(f"Write a list, as in [{raw}], or a range, as in {{range: 100}}.")
        return raw

    @field_validator("normalisation", mode="before")
    @classmethod
    def _is_a_fraction(cls, raw: Any) -> Any:
        if isinstance(raw, list) and not all(isinstance(entry, dict) for entry in raw):
            raise ValueError("For two sides, write {up: 0.2, down: -0.1}.")
        if isinstance(raw, list | dict):
            return raw
        if (size := NON_NEGATIVE.validate_python(raw)) >= 1:
            raise ValueError(_FRACTION)
        return size

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        """Require exactly one kind of systematic, with only the keys that this kind takes."""
        given = self.normalisation, self.up or self.down, self.universe, self.covariance
        kinds = [kind for kind, value in zip(_OPTIONS, given, strict=True) if value]
        if len(kinds) != 1:
            raise ValueError(
                "Give either normalisation, or up and/or down with inputs to replace, or universe, "
                "or covariance."
            )
        for name in self.plain().keys() - {*_OPTIONS[kinds[0]], "treatment", "group"}:
            raise SubkeyError(name, f"This does not apply to {kinds[0]}. Remove it.")
        if self.universe and self.each is None:
            raise SubkeyError("universe", "Say which there are, as in `each: {range: 100}`.")
        changes = [self.up, self.down, self.universe]
        if self.each is not None and not has_placeholder(changes, EACH):
            raise SubkeyError("each", 'Nothing uses it. Write "{each}" where its values belong.')
        if (self.flux == "real") != (self.flux_ratios is not None):
            raise SubkeyError("flux", "`flux: real` and `flux_ratios` go together. Give both.")
        return self

    def members(self, name: str) -> dict[str, Self]:
        """Return the sources of uncertainty that the systematic `name` stands for, by name.

        `up` or `down` with `each` is a family, with one source for each value. Any other
        systematic is one source.
        """
        if self.each is None or self.universe is not None:
            return {name: self}
        return {
            f"{name}_{value}": self.model_copy(
                update={
                    "each": None,
                    "group": self.group or name,
                    "up": substituted(self.up, EACH, value),
                    "down": substituted(self.down, EACH, value),
                }
            )
            for value in self.each.items
        }
