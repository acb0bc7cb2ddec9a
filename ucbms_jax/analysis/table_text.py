"""A table's numbers as text, with as many digits as their intervals support."""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import Any

import pandas as pd

from ucbms_jax._util.numerals import numeral, written

LOW, HIGH = "95% low", "95% high"
_SETTINGS = ("gamma", "epsilon", "agent's epsilon", "p")
_IDS = ("seed", "state", "action")
_ROUNDING = {LOW: ROUND_FLOOR, HIGH: ROUND_CEILING, "PAC high": ROUND_CEILING}
_OTHER_ESTIMATES = ("median", "PAC quantile")
_DIGITS_WITHOUT_INTERVAL, _MOST_DIGITS = 3, 6


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Cells rounded for reading. Grid values keep all their digits.

    An estimate is the column before "95% low". It is rounded to the first significant digit of the
    interval's half-width (the second, if the first is 1 or 2), and the interval is rounded
    outwards. It has "≥" if some of its runs are unsettled.
    """
    rows = [_row_as_text(row) for row in table.to_dict("records")]
    return pd.DataFrame(rows, columns=table.columns)


def numbered_notes(texts: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Turn the `note` column into footnotes, numbered if they apply to only some rows."""
    if "note" not in texts:
        return texts, []
    per_row = [list(filter(None, text.split("; "))) for text in texts["note"]]
    distinct = list(dict.fromkeys(note for notes in per_row for note in notes))
    varying = [note for note in distinct if not all(note in notes for notes in per_row)]
    numbers = {note: str(number) for number, note in enumerate(varying, 1)}
    sentences = [f"Note: {note}." for note in distinct if note not in numbers]
    sentences += [f"Note {number}: {note}." for note, number in numbers.items()]
    if not numbers:
        return texts.drop(columns="note"), sentences
    marks = [
        ", ".join(mark for note, mark in numbers.items() if note in notes) for notes in per_row
    ]
    return texts.assign(note=marks), sentences


def condensed(texts: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Move the notes and the constant columns of a table of texts into footnotes."""
    texts, notes = numbered_notes(texts)
    kept: list[Any] = []
    shared = []
    for name, column in texts.items():
        if kept and len(column) > 1 and column.nunique() == 1:
            shared += [f"{name} = {column.iloc[0]}"] if column.iloc[0] else []
        elif not kept or any(column):
            kept.append(column)
    sentences = [f"In every row: {'; '.join(shared)}."] if shared else []
    return pd.concat(kept, axis=1), sentences + notes


def _row_as_text(row: Mapping[Any, Any]) -> dict[Any, str]:
    names = list(row)
    if LOW not in names[1:] or HIGH not in names:
        return {name: _plain(name, value, 5) for name, value in row.items()}
    texts = {name: _plain(name, value, _DIGITS_WITHOUT_INTERVAL) for name, value in row.items()}
    estimates = [n for n in (names[names.index(LOW) - 1], *_OTHER_ESTIMATES) if n in row]
    half_width = (row[HIGH] - row[LOW]) / 2
    for name in *estimates, *(name for name in _ROUNDING if name in row):
        if isinstance(value := row[name], int | float) and math.isfinite(value):
            texts[name] = _rounded(value, half_width, _ROUNDING.get(name, ROUND_HALF_EVEN))
    if row.get("settled", math.inf) < row.get("seeds", 0):
        texts |= {name: f"≥{texts[name]}" for name in estimates if texts[name]}
    return texts


def _plain(name: Any, value: Any, digits: int) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float) or name in _IDS:
        return str(value)
    if isinstance(value, int):
        return numeral(value)
    return "" if math.isnan(value) else numeral(value, 12 if name in _SETTINGS else digits)


def _rounded(value: float, half_width: float, rounding: str) -> str:
    number = Decimal(f"{value:.14g}")  # so that 0.3 is not rounded down as 0.2999...
    if not number:
        return "0"
    place = number.adjusted() + 1 - _DIGITS_WITHOUT_INTERVAL
    if 0 <= half_width < math.inf:
        place = number.adjusted() + 1 - _MOST_DIGITS
        if half_width:
            place = max(place, math.floor(math.log10(half_width / 3)))
    place = min(place, number.adjusted())
    if isinstance(value, int) or (place < 0 and math.isnan(half_width) and value == int(value)):
        place = max(place, 0)
    return written(number.quantize(Decimal(1).scaleb(place), rounding))
