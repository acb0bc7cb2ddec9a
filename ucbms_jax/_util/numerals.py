"""Number formatting for all output, such as 0.05, 72,400, 1.2e9 and 4e-10."""

import math
from decimal import Context, Decimal
from numbers import Integral, Real
from typing import Any

DAY = 86_400
_PLAIN_POWERS = range(-4, 6)
_MOST_DIGITS_OF_A_ROUND_COUNT = 4


def numeral(value: Any, digits: int | None = None) -> str:
    """Format a number to `digits` significant digits; by default six, or all of an integer's.

    >>> numeral(72_412.3, 3), numeral(10**18), numeral(2**22), numeral(0.00004)
    ('72,400', '1e18', '4,194,304', '4e-5')
    """
    if isinstance(value, Integral):
        number = Decimal(int(value))
        if digits is None and len(str(abs(int(value))).rstrip("0")) > _MOST_DIGITS_OF_A_ROUND_COUNT:
            return f"{number:,}"
    elif math.isfinite(value):
        number = Decimal(float(value) + 0.0)  # and not -0
    else:
        return str(float(value))
    return written(Context(prec=digits or 6).normalize(number))


def written(number: Decimal) -> str:
    """Format a number that is already rounded, keeping its trailing zeros."""
    if not number or number.adjusted() in _PLAIN_POWERS:
        return f"{number:,f}"
    return f"{number:e}".replace("+", "")


def as_typed(value: Any) -> str:
    """Format a setting for the command line, without commas, which separate settings there."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, Real):
        return str(value)
    whole = numeral(value, 10).replace(",", "")  # γ = 0.9999999 must not read as 1
    return whole if float(whole) == value else numeral(value, 6).replace(",", "")


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{numeral(count)} {noun}s"


def listed(values: Any) -> str:
    """List settings such as ε or γ, to 12 significant digits: "0.1, 0.05 and 0.01"."""
    *others, last = (numeral(value, 12) for value in dict.fromkeys(values))
    return f"{', '.join(others)} and {last}" if others else last


def as_duration(seconds: float) -> str:
    for name, length in ("years", 365 * DAY), ("days", DAY), ("hours", 3600), ("minutes", 60):
        if seconds >= 1.5 * length:
            return f"{numeral(max(round(seconds / length), 2), 2)} {name}"
    return f"{numeral(seconds, 1)} s" if seconds < 1 else f"{seconds:.0f} s"
