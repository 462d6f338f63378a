"""Numbers with as many digits as their errors deserve."""

import math


def rounded(value: float, error: float) -> tuple[str, str, int]:
    """Value and error to two digits of the error, and the power of ten taken out of both.

    >>> rounded(1234.56, 12.3), rounded(2.5e-7, 3e-9)
    (('1235', '12', 0), ('2.500', '0.030', -7))
    """
    size = max(abs(value), error)
    power = math.floor(math.log10(size)) if size > 0 and not 1e-3 <= size < 1e6 else 0
    value, error = value / 10**power, error / 10**power
    decimals = min(max(1 - math.floor(math.log10(error or 1)), 0), 12)
    if error <= 1e-9 * abs(value):  # a constraint has fixed it
        return f"{value:.6g}", "0", power
    return f"{value:.{decimals}f}", f"{error:.{decimals}f}", power


def with_error(value: float, error: float) -> str:
    centre, reach, power = rounded(value, error)
    return f"({centre} ± {reach}) e{power}" if power else f"{centre} ± {reach}"
