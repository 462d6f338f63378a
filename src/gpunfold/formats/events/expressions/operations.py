"""The operators, functions and constants that an expression can use."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpunfold.errors import InputError

Operation = Callable[..., Any]


def _true(value: Any) -> Any:
    """Return whether each value is true. A missing value, NaN, is false."""
    return value if np.asarray(value).dtype.kind == "b" else (value != 0) & ~np.isnan(value)


def _on_floats(function: Operation) -> Operation:
    """Make a function work on floats, so that flags add up and integers never wrap or truncate."""
    return lambda *values: function(*(np.asarray(value, np.float64) for value in values))


def _on_bits(function: Operation) -> Operation:
    """Make a function work on 64-bit integers. NaN counts as 0, and fractions are refused."""

    def whole(value: Any) -> Any:
        value = np.asarray(value)
        if value.dtype.kind == "f":
            value = np.where(np.isnan(value), 0, value)
            if (value != np.round(value)).any():
                raise InputError("Bits need whole numbers. For logic, write `and` and `or`.")
        return value.astype(np.int64)

    return lambda *values: function(*map(whole, values))


def _comparison(function: Operation) -> Operation:
    """Make a comparison that keeps integers exact: event numbers can exceed a float's digits."""

    def compare(left: Any, right: Any) -> Any:
        if np.asarray(left).dtype.kind in "iu" and np.asarray(right).dtype.kind in "iu":
            return function(left, right)
        return _on_floats(function)(left, right)

    return compare


def _remainder(left: Any, right: Any) -> Any:
    """Return left % right, exactly if an integer is divided by a positive integer constant."""
    whole = np.asarray(left).dtype.kind in "iu" and isinstance(right, int) and right > 0
    return np.mod(np.asarray(left, np.int64), right) if whole else _on_floats(np.mod)(left, right)


def _inverted(flag: Any) -> Any:
    if (_true(flag) & (flag != 1)).any():
        raise InputError("~ applies to flags of 0 or 1 only. Write `not` or `== 0`.")
    return ~_true(flag)


def choose(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(_true(condition), yes, no)


COMPARISONS: dict[str, Operation] = {
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
}
BINARY: dict[str, Operation] = {
    "or": lambda left, right: _true(left) | _true(right),
    "and": lambda left, right: _true(left) & _true(right),
    "|": _on_bits(np.bitwise_or),
    "&": _on_bits(np.bitwise_and),
    "<<": _on_bits(np.left_shift),
    ">>": _on_bits(np.right_shift),
    "+": _on_floats(np.add),
    "-": _on_floats(np.subtract),
    "*": _on_floats(np.multiply),
    "/": _on_floats(np.divide),
    "//": _on_floats(np.floor_divide),
    "%": _remainder,
    "**": _on_floats(np.power),
}
UNARY: dict[str, Operation] = {
    "-": _on_floats(np.negative),
    "+": _on_floats(np.positive),
    "!": lambda value: np.logical_not(_true(value)),
    "~": lambda value: _inverted(np.asarray(value)),
}
_UFUNCS = (
    "abs sqrt cbrt square exp log log10 log2 sin cos tan arcsin arccos arctan arctan2 sinh cosh "
    "tanh arcsinh arccosh arctanh hypot power minimum maximum floor ceil trunc "
    "copysign sign isnan isfinite"
)
# Each function with its number of arguments.
FUNCTIONS: dict[str, tuple[Operation, int]] = {
    name: (_on_floats(getattr(np, name)), getattr(np, name).nin) for name in _UFUNCS.split()
} | {"where": (choose, 3), "pi": (lambda: math.pi, 0)}
# The names that C++, ROOT and NumPy also have for those functions, such as asin for arcsin.
OTHER_SPELLINGS = {
    "fabs": "abs",
    "absolute": "abs",
    "sq": "square",
    "int": "trunc",
    "pow": "power",
    "min": "minimum",
    "max": "maximum",
    "finite": "isfinite",
} | {"a" + name[3:]: name for name in FUNCTIONS if name.startswith("arc")}
# The constants by their names in lower case, with C's M_PI and ROOT's kTRUE and kFALSE.
CONSTANTS = {"pi": math.pi, "m_pi": math.pi, "true": 1, "false": 0, "ktrue": 1, "kfalse": 0}
