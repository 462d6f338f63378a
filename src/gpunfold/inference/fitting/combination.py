"""Adding the uncertainties that were found outside the fit to its result."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array, floats, ratio
from gpunfold.basics.finding_codes import WARNING
from gpunfold.basics.findings import Finding, finding, gravest_first
from gpunfold.inference.fitting.outside import Contribution, Outside, Scatter, variation_warnings
from gpunfold.inference.folding.forward import Forward
from gpunfold.inference.results.agreement import Agreement
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import with_samples
from gpunfold.methods.fully_bayesian.moments import widened
from gpunfold.model import source_names
from gpunfold.system.system import FEED_IN_ERROR

# A smaller gain from marginalising is seldom worth the assumptions that it needs.
_NOTABLE_GAIN = 0.25
# From this share of a bin's error on, the feed-in weighs as much as all other sources together.
_NOTABLE_FEED_IN = 0.7


def combined(fit: Result, outside: Mapping[str, Outside], groups: Mapping[str, str]) -> Result:
    """Return the final result: the fit, with the contribution of each source `outside` it."""
    result = fit
    for name, source in outside.items():
        contribution = source.contribution(fit.values[None], len(fit.refolded))
        if isinstance(source, Scatter) and source.bootstrap:
            result = _with_bootstrap(result, contribution)
        else:
            result = _with_contribution(result, name, contribution)
    last = [name for name in result.sources if name in source_names.LAST]
    graded = [
        _by_effect(found, result) if found.code == "feed_in" else found for found in fit.findings
    ]
    result = replace(
        result,
        sources=(*(name for name in result.sources if name not in last), *last),
        findings=gravest_first(
            [*graded, *variation_warnings(outside, fit.findings), *_gain_notes(result)]
        ),
        internal=replace(result.internal, groups=dict(groups)),
    )
    if fit.samples is None:
        return result
    return with_samples(result, widened(fit.samples, result.covariance - fit.covariance, stage=1))


def with_agreement(fit: Result, agreement: Agreement) -> Result:
    """Return the fit with another `agreement`, which has allowed for more sources than its own."""
    outdated = () if fit.internal.agreement is None else fit.internal.agreement.alarms
    kept = (found for found in fit.findings if found not in outdated)
    return replace(
        fit,
        goodness_of_fit=agreement.goodness_of_fit,
        features=agreement.features,
        findings=gravest_first([*agreement.alarms, *kept]),
        internal=replace(fit.internal, agreement=agreement),
    )


def _by_effect(feed_in: Finding, result: Result) -> Finding:
    """Return the note on feed-in, as a warning if the feed-in could move a bin by its error."""
    effect = None if result.internal.fitted is None else result.internal.fitted.feed_in
    if effect is None or not (moved := effect > _NOTABLE_FEED_IN * result.errors).any():
        return feed_in
    largest = ratio(effect, np.abs(result.values))[moved].max()
    text = (
        f"{feed_in.text} Their uncertainty, {FEED_IN_ERROR:.0%} before the fit, moves "
        f"{result.internal.bins.name_bins(moved)} by up to {100 * largest:.2g} %, which is "
        f"{ratio(effect, result.errors).max():.1f} times the error."
    )
    return finding(feed_in.code, text, severity=WARNING, bins=np.flatnonzero(moved))


def _gain_notes(result: Result) -> list[Finding]:
    """Say so if marginalising the refitted sources would make the errors much smaller."""
    agreement = result.internal.agreement
    if agreement is None or agreement.variances is None:
        return []
    included = (*source_names.BUILT_IN, *agreement.marginalised)
    others = (np.diag(own) for name, own in result.covariances.items() if name not in included)
    variances, measured = sum(others, agreement.variances), result.errors > 0
    gain = 1 - np.mean(np.sqrt(variances[measured]) / result.errors[measured])
    if gain <= _NOTABLE_GAIN:
        return []
    return [
        finding(
            "marginalising_helps",
            f"Marginalising the refitted sources would cut the errors by {gain:.0%} on average. "
            "Do so only if the data and the prior on the spectrum may constrain those sources.",
        )
    ]


def _with_contribution(result: Result, name: str, added: Contribution) -> Result:
    """Add one source. If it is partly inside the fit, its two shifts add up."""
    internal, link = result.internal, result.internal.link
    assert link is not None
    shifts, nuisances = dict(result.shifts), dict(result.nuisances)
    matrices, loadings = dict(internal.matrices), dict(internal.loadings)
    if added.shift is not None:
        shifts[name] = shifts.get(name, 0) + added.shift[0]
    if (rows := added.loadings) is not None:
        matrices[name] = matrices.get(name, 0) + rows.T @ rows
        loadings[name] = np.vstack([loadings[name], rows]) if name in loadings else rows
    if added.changes is not None:
        link = replace(link, changes={**link.changes, name: added.changes})
    if added.pull is not None:
        nuisances[name] = added.pull
    return replace(
        result,
        sources=tuple(dict.fromkeys([*result.sources, name])),
        shifts=shifts,
        nuisances=nuisances,
        internal=replace(internal, matrices=matrices, loadings=loadings, link=link),
    )


def _with_bootstrap(result: Result, replicas: Contribution) -> Result:
    """Replace the data's statistics by those of the replicas, in the result and in reco."""
    internal, link, loadings = result.internal, result.internal.link, replicas.loadings
    assert link is not None and loadings is not None and replicas.changes is not None
    forward, modes = link.forward, replicas.changes.at_data[:, 1]
    sampled = modes.T @ modes
    rest = _unreplicated(forward, result.refolded, np.diag(sampled))
    # A test inverts this matrix, and the correlations of few replicas are singular or mostly noise.
    # They are shrunk by the number of replicated bins for each replica.
    shrinkage = min((np.diag(sampled) > 0).sum() / len(loadings), 1)
    in_reco = (1 - shrinkage) * sampled + shrinkage * np.diag(np.diag(sampled)) + rest
    noise = in_reco[np.ix_(forward.used, forward.used)]
    nothing = np.zeros(len(noise))
    forward = replace(forward, fixed_noise=noise, weights=nothing, extra=nothing)
    covariance = loadings.T @ loadings + link.gain @ rest @ link.gain.T
    internal = replace(
        internal,
        matrices={**internal.matrices, source_names.DATA: covariance},
        loadings={**internal.loadings, source_names.DATA: loadings},
        link=replace(link, source=forward),
    )
    return replace(result, internal=internal)


def _unreplicated(forward: Forward, refolded: Array, replicated: Array) -> Array:
    """Return the covariance of the reco bins that no replica moves: other channels, empty bins."""
    unmoved = ~(replicated > 0)
    covariance = np.zeros((len(refolded), len(refolded)))
    covariance[np.ix_(forward.used, forward.used)] = forward.data_covariance(refolded[forward.used])
    return floats(covariance * np.outer(unmoved, unmoved))
