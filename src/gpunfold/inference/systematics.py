"""Systematic uncertainties that stay outside the fit, and how they join its result."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from gpunfold import source_names
from gpunfold.arrays import Array, outer
from gpunfold.inference.forward import normalisation_changes
from gpunfold.inference.result import Pull, Result
from gpunfold.methods.base import Method
from gpunfold.model.measurement import Normalisation

_MOST_NAMED = 8


@dataclass(frozen=True, eq=False)
class Refit:
    """By direction: the estimates [toy, bin] with varied inputs, and the toys with each warning.

    Every side has warnings. One that is wholly inside the fit has no estimates.
    """

    values: dict[str, Array]
    warnings: dict[str, dict[str, int]]
    # What it does to the expectation, for one data set: see `systematic_changes`.
    changes: Array | None = None


@dataclass(frozen=True, eq=False)
class Effect:
    """A source's covariance is shift shiftᵀ + common commonᵀ.

    `common` is the part by which up and down move the result the same way. Without it, two
    variations on one side would cancel.
    """

    shift: Array
    common: Array


def effect_of(source: Normalisation | Refit, values: Array) -> Effect:
    """On `values[toy, bin]`. A one-sided variation is mirrored."""
    if isinstance(source, Normalisation):
        return Effect(-source.size * values, np.zeros_like(values))
    changes = {side: source.values.get(side, values) - values for side in source.warnings}
    mirrored = -next(iter(changes.values()))
    up, down = changes.get("up", mirrored), changes.get("down", mirrored)
    return Effect((up - down) / 2, (up + down) / 2)


def combined(fit: Result, outside: Mapping[str, Normalisation | Refit], method: Method) -> Result:
    """A source that is partly inside the fit has the sum of both its shifts."""
    shifts, matrices, nuisances = dict(fit.shifts), dict(fit.internal.matrices), dict(fit.nuisances)
    link = fit.internal.link
    assert link is not None
    changes = dict(link.changes)
    for name, source in outside.items():
        if isinstance(source, Normalisation):
            changes[name] = normalisation_changes(source.size, len(fit.refolded))
        elif source.changes is not None:
            changes[name] = source.changes
        effect = effect_of(source, fit.values[None])
        shifts[name] = shifts.get(name, 0) + effect.shift[0]
        if effect.common.any():
            matrices[name] = matrices.get(name, 0) + outer(effect.common[0], effect.common[0])
        if isinstance(source, Normalisation) and source.marginalise and method.traits.bayesian:
            nuisances[name] = Pull(0.0, 1.0)
    last = [name for name in fit.sources if name in source_names.LAST]
    first = [name for name in fit.sources if name not in last]
    return replace(
        fit,
        sources=tuple(dict.fromkeys([*first, *outside, *last])),
        shifts=shifts,
        nuisances=nuisances,
        warnings=(*fit.warnings, *variation_warnings(outside, fit.warnings)),
        internal=replace(fit.internal, matrices=matrices, link=replace(link, changes=changes)),
    )


def variation_warnings(
    outside: Mapping[str, Normalisation | Refit], nominal: Iterable[str]
) -> dict[str, int]:
    """Those that the nominal fit does not have too. Like ones of several variations are joined."""
    known = set(nominal)
    kinds: dict[str, list[tuple[str, str, int]]] = {}
    for name, source in outside.items():
        for direction, warnings in source.warnings.items() if isinstance(source, Refit) else ():
            for text, toys in warnings.items():
                if text not in known:
                    kind = re.sub(r"\d[\d.e+-]*", "", text)
                    kinds.setdefault(kind, []).append((f"{name} {direction}", text, toys))
    found = {}
    for (first, text, toys), *others in kinds.values():
        names = ", ".join(side for side, _, _ in others[:_MOST_NAMED])
        more = f" and {len(others) - _MOST_NAMED} more" * (len(others) > _MOST_NAMED)
        likewise = f" Likewise {names}{more}." * bool(others)
        found[f"The variation {first}: {text}{likewise}"] = max([toys, *(n for *_, n in others)])
    return found
