"""Figures of merit of a binning, which follow from the response before anything is unfolded."""

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, floats, ratio
from gpunfold.histograms.lookup import shares_within
from gpunfold.model.measurement import Measurement

# Above this many truth bins there is no condition number, since its time grows as bins³.
_MOST_BINS_FOR_SVD = 2500


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Figures of merit of a binning. The arrays have an entry for each in-range truth bin.

    `stability` is the share of a bin's reconstructed events that stay in it, and `purity` the
    share of the signal found in it that came from it. A reco bin across an edge is shared.
    `smearing` is the standard deviation of the reco value in units of the bin's width, along the
    worst axis. These three are None unless the reco bins have edges along as many axes.
    """

    efficiency: Array
    stability: Array | None
    purity: Array | None
    smearing: Array | None
    fake_share: float
    feed_in_share: float
    condition_number: float | None


def diagnose(measurement: Measurement) -> Diagnostics:
    """Return the figures of merit, with the truth bins weighted by the reference if it exists."""
    truth, reco = measurement.truth, measurement.reco_edges
    response = measurement.response_matrix
    inside = ~truth.outside
    weights = np.ones(len(truth)) if measurement.reference is None else measurement.reference
    migration = response * weights
    stability = purity = smearing = None
    if reco is not None and reco.n_axes == truth.n_axes:
        within = shares_within(truth.inside, reco)
        stayed = np.einsum("tr,rt->t", within, migration[:, inside])
        stability = ratio(stayed, migration[:, inside].sum(axis=0))
        purity = ratio(stayed, within @ migration.sum(axis=1))
        centres = reco.positions()
        shares = ratio(np.abs(response), np.abs(response).sum(axis=0)).T[inside]
        variances = np.maximum(shares @ centres**2 - (shares @ centres) ** 2, 0)
        smearing = floats((np.sqrt(variances) / (truth.high - truth.low)[inside]).max(axis=1))
    fake_rate = measurement.fake_rate.sum()
    return Diagnostics(
        efficiency=response.sum(axis=0)[inside],
        stability=stability,
        purity=purity,
        smearing=smearing,
        fake_share=float(fake_rate / (1 + fake_rate)),
        feed_in_share=float(migration[:, ~inside].sum() / migration.sum()),
        condition_number=_condition_number(response[:, inside & (response != 0).any(axis=0)]),
    )


def _condition_number(response: Array) -> float | None:
    if response.shape[1] > _MOST_BINS_FOR_SVD:
        return None
    singular = np.linalg.svd(response, compute_uv=False)
    regular = len(singular) == response.shape[1] and singular[-1] > 0
    return float(singular[0] / singular[-1]) if regular else float("inf")
