"""How far from 1 innocent rounding can put a sum of probabilities."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

SUM_TOLERANCE = 1e-6  # passes in silence; anything wider gets a notice
_MOST_ROUNDING = 0.05
# One digit is not taken as rounding: 0.5 + 0.4 is far more likely a missing entry.
_FEWEST_DIGITS, _MOST_DIGITS = 2, 9
_FLOAT32 = float(np.finfo(np.float32).eps)


def unit_of(values: Any) -> float:
    """The relative spacing of an array's own floats."""
    name = getattr(getattr(values, "dtype", None), "name", "")
    return {"float16": 2.0**-10, "bfloat16": 2.0**-7, "float32": _FLOAT32}.get(name, 0.0)


def allowance_for_text(rows: NDArray[Any], decimals: NDArray[Any], count: int) -> NDArray[Any]:
    """For each of `count` rows, from the decimals that each of its entries was written with."""
    # Spreadsheets drop trailing zeros, so a row's longest number tells its precision.
    longest = _longest(rows, np.minimum(decimals, 20), count)
    return _capped(np.bincount(rows, minlength=count) * 0.5 * 10.0**-longest)


def allowance_for_floats(
    rows: NDArray[Any], chances: NDArray[Any], count: int, unit: float
) -> NDArray[Any]:
    """For each of `count` rows, from its floats' spacing `unit`, its digits and its length."""
    off = abs(np.bincount(rows, chances, count) - 1) > SUM_TOLERANCE
    doubtful = off[rows] & (chances > 0) & (chances <= 2)
    rows, chances = rows[doubtful], chances[doubtful]
    lengths = np.bincount(rows, minlength=count)
    # A list of float32 values has lost its dtype, but not its spacing.
    narrow = np.bincount(rows, chances != chances.astype(np.float32), count) == 0
    units = np.maximum(unit, _FLOAT32 * narrow)

    def digits(values: NDArray[Any]) -> NDArray[Any]:
        """The decimals with which each row could have been typed."""
        found = np.full(len(values), 20)
        for places in range(_MOST_DIGITS, -1, -1):
            found[abs(values - values.round(places)) <= (units[rows] + 1e-15) * values] = places
        return _longest(rows, found, count)

    # Numbers are printed to so many decimals, or else to so many significant digits.
    scales = 10.0 ** np.maximum(np.floor(np.log10(chances)) + 1, -300).clip(max=0)
    fixed = lengths * 0.5 * 10.0 ** -digits(chances)
    significant = np.bincount(rows, scales, count) * 0.5 * 10.0 ** -digits(chances / scales)
    return _capped(np.maximum(fixed, significant) + units * (1 + lengths / 2))


def _longest(rows: NDArray[Any], digits: NDArray[Any], count: int) -> NDArray[Any]:
    longest = np.full(count, _FEWEST_DIGITS)
    np.maximum.at(longest, rows, digits)
    return longest


def _capped(allowance: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.minimum(allowance, _MOST_ROUNDING) + SUM_TOLERANCE)
