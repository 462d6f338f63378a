"""Checks on single arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from gpunfold.errors import InputError, suggest


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the `choices`, and suggest the nearest."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), choices)}")


def check_number(name: str, value: object, *, above: float = 0, inclusive: bool = False) -> None:
    """Refuse all but a finite number above the bound, or also at it if `inclusive`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    in_range = number >= above if inclusive else number > above
    if not (math.isfinite(number) and in_range):
        bound = "at least" if inclusive else "above"
        raise InputError(f"{name} must be a number {bound} {above:g}, not {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse all but an integer of at least `least`. A bool is not one."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
