"""An analysis with all that derives from it: its variations and its sweep's combinations."""

from __future__ import annotations

import copy
import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from gpunfold.basics import limits
from gpunfold.config.messages import ConfigError, at_keys
from gpunfold.config.sections.analysis import Analysis
from gpunfold.config.sections.base import SHORTHANDS, SubkeyError, known_keys
from gpunfold.config.sections.inputs import Inputs, Setup
from gpunfold.config.sections.placeholders import EACH, substituted
from gpunfold.config.sections.systematics import SystematicSettings
from gpunfold.config.varying import varied_setup


@dataclass(frozen=True)
class Combination:
    """One point of a sweep: a study, or the reason why its settings do not go together."""

    values: dict[str, Any]
    study: Study | None
    reason: str = ""


@dataclass(frozen=True)
class Study:
    """A validated analysis, with the inputs of its variations and the points of its sweep.

    A source here is a source of uncertainty: a systematic, or one member of a family of them.
    """

    analysis: Analysis
    # By (source, "up" or "down"): the varied inputs of the channels that this side changes.
    variations: dict[tuple[str, str], Setup]
    # By ensemble: the varied inputs of each universe.
    universes: dict[str, list[Setup]]
    combinations: list[Combination] = field(default_factory=list)

    @classmethod
    def of(cls, raw: dict[str, Any], context: dict[str, Any]) -> Study:
        """Validate a raw analysis and all its variations. `parse_config` makes the `context`."""
        with at_keys():
            analysis = _with_profiling(Analysis.model_validate(raw, context=context))
        raw = known_keys(raw, Analysis.model_fields)
        variations, universes = {}, {}
        for family, settings in analysis.systematics.items():
            for name, member in settings.members(family).items():
                for direction, changes in (("up", member.up), ("down", member.down)):
                    if changes:
                        with at_keys("systematics", family, direction):
                            variations[name, direction] = varied_setup(raw, changes, context)
            if settings.universe and settings.each:
                with at_keys("systematics", family, "universe"):
                    universes[family] = [
                        varied_setup(raw, substituted(settings.universe, EACH, value), context)
                        for value in settings.each.items
                    ]
        with at_keys("sweep"):
            return cls(analysis, variations, universes, _combinations(raw, analysis.sweep, context))

    @cached_property
    def sources(self) -> dict[str, SystematicSettings]:
        """The settings of each source of uncertainty, by its name."""
        return self.analysis.sources

    def asks_to_marginalise(self, name: str) -> bool:
        """Return whether the source's treatment, or else the analysis's, is `marginalise`."""
        return (self.sources[name].treatment or self.analysis.treatment) == "marginalise"

    def interpolation(self, name: str) -> str:
        """Return the source's interpolation, or else the analysis's."""
        return self.sources[name].interpolation or self.analysis.interpolation

    def changes(self, name: str, keys: tuple[str, ...]) -> list[Inputs]:
        """Return a source's varied inputs that differ from the nominal ones in any of `keys`.

        The last universe of an ensemble stands for all of them.
        """
        nominal = self.analysis.setup
        sides = [self.variations.get((name, direction), {}) for direction in ("up", "down")]
        last_universe = self.universes.get(name, [])[-1:]
        return [
            inputs
            for setup in (*sides, *last_universe)
            for channel, inputs in setup.items()
            if any(getattr(inputs, key) != getattr(nominal[channel], key) for key in keys)
        ]

    def marginalises(self, name: str) -> bool:
        """Return whether this source is fitted as a nuisance parameter.

        A variation of the data or their covariance is refitted whatever the config asks. It holds
        their own noise, which a nuisance parameter would shrink, and the result with it. So are
        universes that change the reference, which is no part of the likelihood.
        """
        keys = ("data", "data_covariance", *(("reference",) if name in self.universes else ()))
        return self.asks_to_marginalise(name) and not self.changes(name, keys)


def _with_profiling(analysis: Analysis) -> Analysis:
    """Return the analysis, with a main `maximum_likelihood` set to profile what is marginalised.

    An explicit `profile` is kept. A method under `compare` profiles only if it asks to.
    """
    treatments = [analysis.treatment, *(entry.treatment for entry in analysis.systematics.values())]
    if analysis.method["name"] != "maximum_likelihood" or "marginalise" not in treatments:
        return analysis
    return analysis.model_copy(update={"method": {"profile": "marginalised"} | analysis.method})


def _combinations(
    raw: dict[str, Any], sweep: dict[str, list[Any]], context: dict[str, Any]
) -> list[Combination]:
    """Return every combination of the swept values, of which at least one must be valid."""
    if not sweep:
        return []
    for path in sweep:
        if path.lower().split(".")[0] in ("sweep", "plot", "compare", "predict"):
            raise SubkeyError(path, "Only settings that change the result can be swept.")
    if (count := math.prod(map(len, sweep.values()))) > limits.MAX_SWEEP_COMBINATIONS:
        raise SubkeyError(
            (), f"{count} combinations exceed the limit of {limits.MAX_SWEEP_COMBINATIONS}."
        )
    combinations = []
    for chosen in itertools.product(*sweep.values()):
        values = dict(zip(sweep, chosen, strict=True))
        changed = copy.deepcopy({name: value for name, value in raw.items() if name != "sweep"})
        for path, value in values.items():
            _assign(changed, path, copy.deepcopy(value))
        try:
            combinations.append(Combination(values, Study.of(changed, context)))
        except ConfigError as error:
            combinations.append(Combination(values, None, str(error)))
    if all(combination.study is None for combination in combinations):
        raise SubkeyError((), f"No combination is valid. In the first, {combinations[0].reason}")
    return combinations


def _assign(raw: dict[str, Any], path: str, value: Any) -> None:
    """Set a dotted path. On the way, shorthands become the mappings that they stand for."""
    section: Any = raw
    *parents, last = path.split(".")
    for part in parents:
        place = _place_in(section, part, path)
        inner = section[place] if isinstance(section, list) else section.get(place)
        if inner is None:
            inner = {}
        elif not isinstance(inner, dict | list):
            inner = {SHORTHANDS.get(part.lower(), "source"): inner}
        # A copy, because YAML aliases can make two sections one object.
        section[place] = copy.copy(inner)
        section = section[place]
    section[_place_in(section, last, path)] = value


def _place_in(section: Any, part: str, path: str) -> Any:
    """Return the list position, or the key in the section's spelling, for one part of a path."""
    if isinstance(section, list):
        if not part.isdecimal() or int(part) >= len(section):
            raise SubkeyError(path, f"{part!r} must be a position, from 0, in a list.")
        return int(part)
    matches = [name for name in section if name.lower() == part.lower()]
    return part if part in section or not matches else matches[0]
