"""The data's statistics from bootstrap replicas."""

import numpy as np

from gpunfold.arrays import Array, floats
from gpunfold.inference.forward import Forward
from gpunfold.inference.link import Link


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
