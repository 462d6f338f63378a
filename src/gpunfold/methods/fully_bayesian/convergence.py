"""R-hat and effective sample size, after Vehtari and others (arXiv:1903.08008).

Draws are [draw, chain, quantity].
"""

import numpy as np

from gpunfold.basics.arrays import Array, floats, ratio

_TAILS = (0.05, 0.95)


def _split(draws: Array) -> Array:
    """A chain that drifts then disagrees with itself."""
    half = len(draws) // 2
    return np.concatenate([draws[:half], draws[half : 2 * half]], axis=1)


def _normal_scores(draws: Array) -> Array:
    """The ranks on a normal scale, so that heavy tails do no harm."""
    from scipy.special import ndtri

    pooled = draws.reshape(-1, draws.shape[-1])
    scores = np.empty(pooled.shape)
    ordered = ndtri((np.arange(len(pooled)) + 5 / 8) / (len(pooled) + 1 / 4))
    np.put_along_axis(scores, pooled.argsort(axis=0), ordered[:, None], axis=0)
    return scores.reshape(draws.shape)


def _variances(draws: Array) -> tuple[Array, Array]:
    """Within the chains, and over all of them."""
    within = draws.var(axis=0, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / len(draws)) + draws.mean(axis=0).var(axis=0, ddof=1)


def r_hat(draws: Array) -> Array:
    """The worse of that of the bulk and that of the distance from the median."""
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    pairs = (_variances(_split(_normal_scores(own))) for own in (draws, folded))
    return floats(np.sqrt(np.max([whole / np.maximum(w, 1e-300) for w, whole in pairs], axis=0)))


def _effective(draws: Array) -> Array:
    """Geyer's sum of pairs of autocorrelations, while they fall and stay positive."""
    length, (within, whole) = len(draws), _variances(draws)
    power = np.abs(np.fft.rfft(draws - draws.mean(axis=0), 2 * length, axis=0)) ** 2
    covariances = np.fft.irfft(power.mean(axis=1), axis=0)[: length - length % 2] / length
    correlations = 1 - ratio(within - covariances, whole)
    correlations[0] = 1
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2], axis=0)
    time = 2 * np.maximum(pairs, 0).sum(axis=0) - 1
    count = length * draws.shape[1]
    return floats(count / np.maximum(time, 1 / np.log10(count)))


def effective_size(draws: Array) -> Array:
    """The least of that of the bulk and those of the two tails."""
    tails = (floats(draws <= end) for end in np.quantile(draws, _TAILS, axis=(0, 1)))
    return floats(np.min([_effective(_split(own)) for own in (_normal_scores(draws), *tails)], 0))
