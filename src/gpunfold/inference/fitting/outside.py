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
from gpunfold.basics.finding_codes import NOTE, SEVERITIES
from gpunfold.basics.findings import Finding, about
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
    warnings: dict[str, dict[Finding, int]]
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

    remarks: Sequence[Finding]
    estimates: Array | None = None
    loadings: Array | None = None
    warnings: Mapping[Finding, int] | None = None
    about_mean: bool = False
    bootstrap: bool = False
    changes: Changes | None = None

    def contribution(self, values: Array, n_reco: int) -> Contribution:
        if self.estimates is None:
            return Contribution(None, self.loadings, self.changes)
        centre = self.estimates.mean(axis=0) if self.about_mean else values
        loadings = (self.estimates - centre) / np.sqrt(len(self.estimates))
        return Contribution(None, loadings, self.changes)

    def notes(self, known: Sequence[Finding]) -> list[Finding]:
        """Return its remarks and warnings, but not the kinds that are `known` from the nominal."""
        warnings = (self.warnings or {}).items()
        new = {found: n for found, n in warnings if _is_new(found, known)}
        count = 0 if self.estimates is None else len(self.estimates)
        return [*self.remarks, *universe_notes(new, count)]


Outside = Rescaling | Refit | Scatter


def joined_scatter(parts: Sequence[Scatter]) -> Scatter:
    """Join the refits of one ensemble that several jobs have shared, in their order."""
    if parts[0].estimates is None:
        return parts[0]
    estimates = np.vstack([part.estimates for part in parts if part.estimates is not None])
    warnings = sum((Counter(part.warnings) for part in parts), Counter[Finding]())
    return replace(parts[0], estimates=estimates, warnings=warnings)


class _SideFinding(NamedTuple):
    side: str
    found: Finding
    toys: int


def variation_warnings(
    outside: Mapping[str, Outside], nominal: Iterable[Finding]
) -> dict[Finding, int]:
    """Return the findings that the `nominal` fit does not have too, with their numbers of toys."""
    known = list(nominal)
    warnings: dict[Finding, int] = {}
    alike: dict[tuple[str, str], list[_SideFinding]] = {}
    for name, source in outside.items():
        if isinstance(source, Scatter):
            warnings |= {about(f"The ensemble {name}", found): 1 for found in source.notes(known)}
        elif isinstance(source, Refit):
            for entry in _side_findings(name, source, known):
                alike.setdefault((entry.found.code, entry.found.severity), []).append(entry)
    return warnings | {_as_one(group): max(e.toys for e in group) for group in alike.values()}


def _is_new(found: Finding, known: Iterable[Finding]) -> bool:
    """Whether a variation's finding says more than the `known` ones of the nominal fit."""
    rank = SEVERITIES.index
    return all(old.code != found.code or rank(old.severity) < rank(found.severity) for old in known)


def _side_findings(name: str, refit: Refit, known: list[Finding]) -> list[_SideFinding]:
    texts = {found.text for found in known}
    return [
        _SideFinding(f"{name} {direction}", found, toys)
        for direction, warnings in refit.warnings.items()
        for found, toys in warnings.items()
        # A warning with other figures or about another file is news, but such a note is not.
        if found.text not in texts and (found.severity != NOTE or _is_new(found, known))
    ]


def _as_one(alike: list[_SideFinding]) -> Finding:
    """Give the first of several findings of one code, and name the sides that have the others."""
    first = alike[0]
    found = about(f"The variation {first.side}", first.found)
    others = list(dict.fromkeys(other.side for other in alike if other.side != first.side))
    if not others:
        return found
    names = ", ".join(others[:_MOST_NAMED])
    if len(others) > _MOST_NAMED:
        names += f" and {len(others) - _MOST_NAMED} more"
    return replace(found, text=f"{found.text} Likewise {names}.")
