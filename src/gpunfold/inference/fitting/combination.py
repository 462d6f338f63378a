"""Systematic uncertainties that stay outside the fit, and how they join its result."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.basics.notes import kind_of
from gpunfold.inference.folding.forward import Forward, normalisation_changes
from gpunfold.inference.folding.link import Link
from gpunfold.inference.results.fitted import Pull
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import with_samples
from gpunfold.methods.base import Method
from gpunfold.methods.fully_bayesian.moments import widened
from gpunfold.model import source_names
from gpunfold.model.sources import Normalisation
from gpunfold.model.systematics.ensembles import universe_notes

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
    changes: Array | None = None

    def loadings_about(self, values: Array) -> Array | None:
        """L, such that the covariance is LᵀL."""
        if self.estimates is None:
            return self.loadings
        centre = self.estimates.mean(axis=0) if self.about_mean else values
        return np.asarray((self.estimates - centre) / np.sqrt(len(self.estimates)))

    def notes(self, known: Iterable[str]) -> list[str]:
        """Without the kinds of warning that are `known` from the nominal fit."""
        kinds, count = (
            set(map(kind_of, known)),
            0 if self.estimates is None else len(self.estimates),
        )
        own = {text: n for text, n in (self.warnings or {}).items() if kind_of(text) not in kinds}
        return [*self.remarks, *universe_notes(Counter(own), count)]


def joined_scatter(parts: Sequence[Scatter]) -> Scatter:
    """From those of its universes, in their order."""
    if parts[0].estimates is None:
        return parts[0]
    estimates = np.vstack([part.estimates for part in parts if part.estimates is not None])
    warnings = sum((Counter(part.warnings) for part in parts), Counter[str]())
    return replace(parts[0], estimates=estimates, warnings=warnings)


Outside = Normalisation | Refit | Scatter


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


def combined(
    fit: Result, outside: Mapping[str, Outside], method: Method, groups: Mapping[str, str]
) -> Result:
    """A source that is partly inside the fit has the sum of both its shifts."""
    shifts, matrices, nuisances = dict(fit.shifts), dict(fit.internal.matrices), dict(fit.nuisances)
    link, loadings, listed = fit.internal.link, dict(fit.internal.loadings), []
    assert link is not None
    changes = dict(link.changes)
    for name, source in outside.items():
        if isinstance(source, Normalisation):
            changes[name] = normalisation_changes(source.size, len(fit.refolded))
            if method.nuisances == "all" or (source.marginalise and method.nuisances != "none"):
                nuisances[name] = Pull(0.0, 1.0)
        elif source.changes is not None and not getattr(source, "bootstrap", False):
            changes[name] = source.changes
        if isinstance(source, Scatter):
            own = source.loadings_about(fit.values)
            if source.bootstrap:
                assert own is not None and source.changes is not None
                loadings[source_names.DATA] = own
                matrices[source_names.DATA], noise = bootstrapped(
                    link, own, source.changes, fit.refolded
                )
                none = np.zeros(len(noise))
                forward = replace(link.forward, fixed_noise=noise, weights=none, extra=none)
                link = replace(link, source=forward)
                continue
        else:
            effect = effect_of(source, fit.values[None])
            shifts[name] = shifts.get(name, 0) + effect.shift[0]
            own = effect.common if effect.common.any() else None
        listed.append(name)
        if own is not None:
            matrices[name] = matrices.get(name, 0) + own.T @ own
            loadings[name] = np.vstack([loadings[name], own]) if name in loadings else own
    last = [name for name in fit.sources if name in source_names.LAST]
    first = [name for name in fit.sources if name not in last]
    internal = replace(
        fit.internal,
        matrices=matrices,
        loadings=loadings,
        groups=dict(groups),
        link=replace(link, changes=changes),
    )
    result = replace(
        fit,
        sources=tuple(dict.fromkeys([*first, *listed, *last])),
        shifts=shifts,
        nuisances=nuisances,
        warnings=(*fit.warnings, *variation_warnings(outside, fit.warnings)),
        internal=internal,
    )
    if fit.samples is None:
        return result
    return with_samples(result, widened(fit.samples, result.covariance - fit.covariance, stage=1))


def variation_warnings(outside: Mapping[str, Outside], nominal: Iterable[str]) -> dict[str, int]:
    """Those that the nominal fit does not have too. Like ones of several variations are joined."""
    known, found = set(nominal), dict[str, int]()
    kinds: dict[str, list[tuple[str, str, int]]] = {}
    for name, source in outside.items():
        if isinstance(source, Scatter):
            found |= {f"The ensemble {name}: {text}": 1 for text in source.notes(known)}
        for direction, warnings in source.warnings.items() if isinstance(source, Refit) else ():
            for text, toys in warnings.items():
                if text not in known:
                    kinds.setdefault(kind_of(text), []).append((f"{name} {direction}", text, toys))
    for (first, text, toys), *others in kinds.values():
        names = ", ".join(side for side, _, _ in others[:_MOST_NAMED])
        more = f" and {len(others) - _MOST_NAMED} more" * (len(others) > _MOST_NAMED)
        likewise = f" Likewise {names}{more}." * bool(others)
        found[f"The variation {first}: {text}{likewise}"] = max([toys, *(n for *_, n in others)])
    return found


def _unreplicated(forward: Forward, refolded: Array, replicated: Array) -> Array:
    """The covariance of the reco bins that no replica moves: other channels, and empty bins."""
    still, whole = ~(replicated > 0), np.zeros((len(refolded),) * 2)
    whole[np.ix_(forward.used, forward.used)] = forward.data_covariance(refolded[forward.used])
    return floats(whole * np.outer(still, still))


def bootstrapped(
    link: Link, loadings: Array, changes: Array, refolded: Array
) -> tuple[Array, Array]:
    """The result's covariance, and the data's on the used reco bins.

    `loadings` are those of the refitted replicas, and `changes` their modes in reco.
    """
    forward, modes = link.forward, changes[:, 1]
    sampled = modes.T @ modes
    rest = _unreplicated(forward, refolded, np.diag(sampled))
    # A test inverts it, and the correlations of few replicas are singular or mostly noise.
    doubt = min((np.diag(sampled) > 0).sum() / len(loadings), 1)
    reco = (1 - doubt) * sampled + doubt * np.diag(np.diag(sampled)) + rest
    own = loadings.T @ loadings + link.gain @ rest @ link.gain.T
    return own, reco[np.ix_(forward.used, forward.used)]
