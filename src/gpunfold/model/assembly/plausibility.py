"""Warnings about inputs that are possible, but more likely to be a mistake."""

from collections.abc import Mapping

import numpy as np

from gpunfold.basics.arrays import Array, are_counts
from gpunfold.basics.finding_codes import WARNING
from gpunfold.basics.findings import Finding, finding
from gpunfold.model.backgrounds import BackgroundTemplate

# A background may well be uncertain by 100 %. From this on, the number was more likely in per cent.
_LARGEST_UNCERTAINTY = 2.0
# The backgrounds exceed the data if they do so by this many standard deviations of either.
_CLEAR_EXCESS = 3.0
# The same in a single bin, of which there are many.
_CLEAR_LOCAL_EXCESS = 5.0


def per_cent_notes(backgrounds: Mapping[str, BackgroundTemplate]) -> tuple[Finding, ...]:
    return tuple(
        finding(
            "per_cent_uncertainty",
            f"The background {name!r} is uncertain by {100 * size:g} %. Its `uncertainty` is a "
            f"fraction: for {size:g} %, give {size / 100:g}.",
        )
        for name, background in backgrounds.items()
        if (size := float(np.max(background.uncertainty))) >= _LARGEST_UNCERTAINTY
    )


def excess_notes(backgrounds: Mapping[str, BackgroundTemplate], data: Array) -> tuple[Finding, ...]:
    """Warn if the backgrounds whose size is known have more events than the `data`."""
    known = [background for background in backgrounds.values() if not background.free]
    total = sum(background.values.sum() for background in known)
    variance = sum(each.shift.sum() ** 2 + each.variances.sum() for each in known) + abs(total)
    if not known:
        return ()
    if total - data.sum() <= _CLEAR_EXCESS * np.sqrt(variance):
        return _local_excess_notes(known, data)
    return (
        finding(
            "background_above_data",
            f"The backgrounds have {total:.6g} events, and so exceed the {data.sum():.6g} of the "
            "data. Check their `scale`, and that the data have not been subtracted already.",
        ),
    )


def _local_excess_notes(known: list[BackgroundTemplate], data: Array) -> tuple[Finding, ...]:
    """Warn of the reco bins in which these backgrounds exceed data that are counts."""
    total = sum(each.values for each in known)
    variances = sum(each.shift**2 + each.variances for each in known) + np.abs(total)
    above = np.flatnonzero(total - data > _CLEAR_LOCAL_EXCESS * np.sqrt(variances))
    if not len(above) or not are_counts(data):
        return ()
    text = (
        f"The backgrounds clearly exceed the data in {len(above)} reco bin(s). Check their shape."
    )
    return (finding("background_above_data", text, severity=WARNING, reco_bins=above),)
