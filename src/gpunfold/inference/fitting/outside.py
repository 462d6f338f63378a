"""The effect of each kind of source outside the fit, and what it adds to the uncertainty.

In each `contribution`, `values` are the nominal estimates [toy, bin].
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.basics.notes import kind_of
from gpunfold.inference.fitting.treatment import Treatment
from gpunfold.inference.folding.changes import Changes
from gpunfold.inference.results.fitted import Pull
from gpunfold.model.systematics.kinds.overall_scale import OverallScale
from gpunfold.model.systematics.universes import universe_notes

# A warning that many variations share names no more of them than this, to stay readable.
_MOST_NAMED = 8


class Contribution(NamedTuple):
    """A source's share of a result's covariance: shift shiftᵀ + loadingsᵀ loadings.

    `shift` is [toy, bin]. With several toys, each has one row of `loadings` to itself.
    """

    shift: Array | None
    loadings: Array | None
    # What the source does to the expectation in reco.
    changes: Changes | None
    pull: Pull | None = None


@dataclass(frozen=True, eq=False)
class Rescaling:
    """The effect of an `OverallScale`, which is known without any fit."""

    source: OverallScale
    treatment: Treatment

    def contribution(self, values: Array, n_reco: int) -> Contribution:
        size = self.source.size
        changes = Changes(floats([[np.full(n_reco, size), np.zeros(n_reco)]]))
        pull = Pull(0.0, 1.0, 1.0, "nothing") if self.treatment is Treatment.UNCONSTRAINED else None
        return Contribution(-size * values, None, changes, pull)


@dataclass(frozen=True, eq=False)
class Refit:
    """The data unfolded with each side of a source, by "up" and "down".

    `values` are the estimates [toy, bin]; a side that is wholly inside the fit has none. Every
    side has `warnings`, with the number of toys to which each applies.
    """

    values: dict[str, Array]
    warnings: dict[str, dict[str, int]]
    changes: Changes | None = None

    def contribution(self, values: Array, n_reco: int) -> Contribution:
        """Take half the difference of the sides as the shift. A single side is mirrored.

        The loadings are the part by which both sides move the result the same way. Without it,
        two variations on one side would cancel.
        """
        moves = {side: self.values.get(side, values) - values for side in self.warnings}
        mirrored = -next(iter(moves.values()))
        up, down = moves.get("up", mirrored), moves.get("down", mirrored)
        common = (up + down) / 2
        return Contribution((up - down) / 2, common if common.any() else None, self.changes)


@dataclass(frozen=True, eq=False)
class Scatter:
    """An ensemble's effect on one data set: `estimates` [universe, bin], or else `loadings`.

    It has neither if it is inside the fit. `warnings` gives the number of universes with each.
    """

    remarks: Sequence[str]
    estimates: Array | None = None
    loadings: Array | None = None
    warnings: Mapping[str, int] | None = None
    about_mean: bool = False
    bootstrap: bool = False
    changes: Changes | None = None

    def contribution(self, values: Array, n_reco: int) -> Contribution:
        if self.estimates is None:
            return Contribution(None, self.loadings, self.changes)
        centre = self.estimates.mean(axis=0) if self.about_mean else values
        loadings = (self.estimates - centre) / np.sqrt(len(self.estimates))
        return Contribution(None, loadings, self.changes)

    def notes(self, known: Iterable[str]) -> list[str]:
        """Return its remarks and warnings, but not the kinds that are `known` from the nominal."""
        known_kinds = set(map(kind_of, known))
        warnings = (self.warnings or {}).items()
        new = Counter({text: n for text, n in warnings if kind_of(text) not in known_kinds})
        count = 0 if self.estimates is None else len(self.estimates)
        return [*self.remarks, *universe_notes(new, count)]


Outside = Rescaling | Refit | Scatter


def joined_scatter(parts: Sequence[Scatter]) -> Scatter:
    """Join the refits of one ensemble that several jobs have shared, in their order."""
    if parts[0].estimates is None:
        return parts[0]
    estimates = np.vstack([part.estimates for part in parts if part.estimates is not None])
    warnings = sum((Counter(part.warnings) for part in parts), Counter[str]())
    return replace(parts[0], estimates=estimates, warnings=warnings)


class _SideWarning(NamedTuple):
    side: str
    text: str
    toys: int


def variation_warnings(outside: Mapping[str, Outside], nominal: Iterable[str]) -> dict[str, int]:
    """Return the warnings that the `nominal` fit does not have too, with their numbers of toys."""
    known = set(nominal)
    warnings: dict[str, int] = {}
    by_kind: dict[str, list[_SideWarning]] = {}
    for name, source in outside.items():
        if isinstance(source, Scatter):
            warnings |= {f"The ensemble {name}: {text}": 1 for text in source.notes(known)}
        elif isinstance(source, Refit):
            for warning in _side_warnings(name, source, known):
                by_kind.setdefault(kind_of(warning.text), []).append(warning)
    for alike in by_kind.values():
        warnings[_as_one_text(alike)] = max(warning.toys for warning in alike)
    return warnings


def _side_warnings(name: str, refit: Refit, known: set[str]) -> list[_SideWarning]:
    return [
        _SideWarning(f"{name} {direction}", text, toys)
        for direction, warnings in refit.warnings.items()
        for text, toys in warnings.items()
        if text not in known
    ]


def _as_one_text(alike: list[_SideWarning]) -> str:
    """Give the first of several warnings of one kind, and name the sides that have the others."""
    first, *others = alike
    text = f"The variation {first.side}: {first.text}"
    if not others:
        return text
    names = ", ".join(other.side for other in others[:_MOST_NAMED])
    if len(others) > _MOST_NAMED:
        names += f" and {len(others) - _MOST_NAMED} more"
    return f"{text} Likewise {names}."
