"""The two conventions for universes that vary a neutrino beam's flux.

A universe is the whole simulation for one random draw of the uncertain parameters.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array, finite_array, ratio
from gpunfold.basics.checks import check_choice
from gpunfold.errors import InputError
from gpunfold.histograms.lookup import same_boxes
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.measurement import Measurement
from gpunfold.model.response import Response
from gpunfold.model.systematics.scaling import scaled

# A universe's flux is near the nominal one. Numbers outside this range cannot be such ratios.
_LOWEST_RATIO, _HIGHEST_RATIO = 0.1, 10


def check_flux(flux: str | None, ratios: Any, count: int) -> None:
    """Refuse flux options that do not suit each other, or `count` universes."""
    if flux is not None:
        check_choice("flux", flux, ("reference", "real"))
    if (flux == "real") != (ratios is not None):
        raise InputError("`flux: real` and `flux_ratios` go together. Give both.")
    if ratios is not None:
        sizes = finite_array(ratios, "flux_ratios", ndim=1)
        if len(sizes) != count:
            raise InputError(f"There are {count} universes, but {len(sizes)} flux_ratios.")
        if not ((sizes > _LOWEST_RATIO) & (sizes < _HIGHEST_RATIO)).all():
            raise InputError("flux_ratios are over the nominal integrated flux, and so near 1.")


def in_real_flux(universe: Measurement, flux_ratio: float) -> Measurement:
    """Divide the result by Φ(universe) / Φ(nominal), by multiplying the response with it."""
    return scaled(universe, {None: np.full(universe.n_reco, flux_ratio)})


def in_reference_flux(universe: Measurement, nominal: Measurement) -> Measurement:
    """Divide one channel's matched events by the nominal generated events, and not by its own."""
    if universe.generated is None or nominal.generated is None:
        raise InputError(
            "`flux: reference` needs a simulation in each universe. A `response` is taken as it is."
        )
    cells = same_boxes(universe.truth, nominal.truth)

    def preferring_nominal(of_nominal: Array | None, of_universe: Array | None) -> Array | None:
        if of_nominal is None or of_universe is None:
            return of_universe
        return np.where(cells >= 0, of_nominal[cells], of_universe)

    generated = np.where(cells >= 0, nominal.generated[cells], universe.generated)
    factors = ratio(universe.generated, generated)
    channel = universe.lead_channel
    response = channel.response
    noise = response.noise and replace(response.noise, matched=response.noise.matched * factors**2)
    divided = universe.with_channel(
        response=Response(response.matrix * factors, response.fake_rate, noise),
        generated=generated,
        fine_counts=_with_nominal_truth(channel.fine_counts, nominal.lead_channel.fine_counts),
    )
    variances = preferring_nominal(nominal.reference_variances, universe.reference_variances)
    reference = preferring_nominal(nominal.reference, universe.reference)
    return replace(divided, reference=reference, reference_variances=variances)


def _with_nominal_truth(counts: FineCounts | None, nominal: FineCounts | None) -> FineCounts | None:
    """Return the counts with the nominal generated events, if both have the same finer bins."""
    if counts is None or nominal is None or not counts.bins.matches(nominal.bins):
        return None
    return replace(
        counts, generated=nominal.generated, generated_variances=nominal.generated_variances
    )
