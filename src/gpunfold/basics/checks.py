"""Checks on single arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from gpunfold.errors import InputError, suggest


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), choices)}")


def check_number(name: str, value: object, *, above: float = 0, inclusive: bool = False) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and (number > above or (inclusive and number == above))):
        bound = "at least" if inclusive else "above"
        raise InputError(f"{name} must be a number {bound} {above:g}, not {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
