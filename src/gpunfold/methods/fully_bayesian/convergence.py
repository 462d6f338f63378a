"""R-hat and effective sample size, after Vehtari and others (arXiv:1903.08008).

Draws are [draw, chain, quantity].
"""

import numpy as np

from gpunfold.basics.arrays import TINY, Array, floats, ratio

# The quantiles at which Vehtari and others judge how well the tails are sampled.
_TAILS = (0.05, 0.95)


def _split(draws: Array) -> Array:
    """Return each chain's halves as two chains, so that one that drifts disagrees with itself."""
    half = len(draws) // 2
    return np.concatenate([draws[:half], draws[half : 2 * half]], axis=1)


def _normal_scores(draws: Array) -> Array:
    """Return the draws' ranks on a normal scale, so that heavy tails do no harm."""
    from scipy.special import ndtri

    pooled = draws.reshape(-1, draws.shape[-1])
    scores = np.empty(pooled.shape)
    ordered = ndtri((np.arange(len(pooled)) + 5 / 8) / (len(pooled) + 1 / 4))
    np.put_along_axis(scores, pooled.argsort(axis=0), ordered[:, None], axis=0)
    return scores.reshape(draws.shape)


def _variances(draws: Array) -> tuple[Array, Array]:
    """Return each quantity's variance within the chains, and that over all of them."""
    within = draws.var(axis=0, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / len(draws)) + draws.mean(axis=0).var(axis=0, ddof=1)


def r_hat(draws: Array) -> Array:
    """Return each quantity's R-hat: the worse of the bulk's and the distance from the median's."""
    distances = np.abs(draws - np.median(draws, axis=(0, 1)))
    variance_ratios = []
    for series in (draws, distances):
        within, overall = _variances(_split(_normal_scores(series)))
        variance_ratios.append(overall / np.maximum(within, TINY))
    return floats(np.sqrt(np.max(variance_ratios, axis=0)))


def _geyer_size(draws: Array) -> Array:
    """Return the number of draws over their autocorrelation time.

    That time is Geyer's sum of pairs of autocorrelations, while they fall and stay positive.
    """
    length = len(draws)
    within, overall = _variances(draws)
    power = np.abs(np.fft.rfft(draws - draws.mean(axis=0), 2 * length, axis=0)) ** 2
    covariances = np.fft.irfft(power.mean(axis=1), axis=0)[: length - length % 2] / length
    correlations = 1 - ratio(within - covariances, overall)
    correlations[0] = 1
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2], axis=0)
    time = 2 * np.maximum(pairs, 0).sum(axis=0) - 1
    count = length * draws.shape[1]
    return floats(count / np.maximum(time, 1 / np.log10(count)))


def effective_size(draws: Array) -> Array:
    """Return each quantity's effective sample size: the least of the bulk's and the two tails'."""
    sizes = [_geyer_size(_split(_normal_scores(draws)))]
    for quantile in np.quantile(draws, _TAILS, axis=(0, 1)):
        sizes.append(_geyer_size(_split(floats(draws <= quantile))))
    return floats(np.min(sizes, axis=0))
