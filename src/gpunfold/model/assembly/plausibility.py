"""Warnings about inputs that are possible, but more likely to be a mistake."""

from collections.abc import Mapping

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.findings import Finding, finding
from gpunfold.model.backgrounds import BackgroundTemplate

# A background may well be uncertain by 100 %. From this on, the number was more likely in per cent.
_LARGEST_UNCERTAINTY = 2.0
# The backgrounds exceed the data if they do so by this many standard deviations of either.
_CLEAR_EXCESS = 3.0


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
    if not known or total - data.sum() <= _CLEAR_EXCESS * np.sqrt(variance):
        return ()
    return (
        finding(
            "background_above_data",
            f"The backgrounds have {total:.6g} events, and so exceed the {data.sum():.6g} of the "
            "data. Check their `scale`, and that the data have not been subtracted already.",
        ),
    )
