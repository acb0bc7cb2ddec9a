"""A table's numbers as text, with as many digits as their intervals support."""

import dataclasses
import math
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import Any

import pandas as pd

from ucbms_jax._util.numerals import numeral, written

LOW, HIGH = "95% low", "95% high"
_SETTINGS = ("gamma", "epsilon", "agent's epsilon", "p")
_IDS = ("seed", "state", "action")
_ROUNDING = {LOW: ROUND_FLOOR, HIGH: ROUND_CEILING, "PAC high": ROUND_CEILING}
_OTHER_ESTIMATES = ("median", "PAC quantile", "in validation")
_DIGITS_WITHOUT_INTERVAL, _MOST_DIGITS = 3, 6
_NUMBER = r"-?\d[\d,]*(?<!,)(?:\.\d+)?(?:e-?\d+)?"
_COMPACT = re.compile(rf"(≥?{_NUMBER}( \[{_NUMBER}, {_NUMBER}\])?)?")


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Cells rounded for reading. Grid values keep all their digits.

    An estimate is the column before "95% low". It is rounded to the first significant digit of the
    interval's half-width (the second, if the first is 1 or 2), and the interval is rounded
    outwards. A number gets more digits wherever rounding would reverse its order with another. An
    estimate has "≥" if some of its runs are unsettled.
    """
    names, rows = list(table.columns), table.to_dict("records")
    has_interval = LOW in names[1:] and HIGH in names
    digits = _DIGITS_WITHOUT_INTERVAL if has_interval else 5
    texts = [{name: _plain(name, value, digits) for name, value in row.items()} for row in rows]
    if not has_interval:
        return pd.DataFrame(texts, columns=table.columns)

    estimates = [n for n in (names[names.index(LOW) - 1], *_OTHER_ESTIMATES) if n in names]
    for compared in estimates, *([name] for name in _ROUNDING if name in names):
        cells = [
            (own, name, _Rounded.of(value, (row[HIGH] - row[LOW]) / 2, _ROUNDING.get(name)))
            for row, own in zip(rows, texts, strict=True)
            for name in compared
            if isinstance(value := row[name], int | float) and math.isfinite(value)
        ]
        _keep_order([number for *_, number in cells])
        for own, name, number in cells:
            own[name] = written(number.value)
    for row, own in zip(rows, texts, strict=True):
        if row.get("settled", math.inf) < row.get("seeds", 0):
            own |= {name: f"≥{own[name]}" for name in estimates if own[name]}
    if not is_compact(table):
        return pd.DataFrame(texts, columns=table.columns)
    merged = [compact(row[estimates[0]], row[LOW], row[HIGH], decimals=2) for row in rows]
    return (
        pd.DataFrame(texts, columns=table.columns)
        .drop(columns=[LOW, HIGH])
        .assign(**{estimates[0]: merged})
    )


def printed(table: pd.DataFrame, is_brief: bool = False) -> str:
    """A table and its notes, for a terminal. A brief one is `condensed`, and has narrow gaps."""
    texts, notes = (condensed if is_brief else numbered_notes)(as_text(table))
    # Headings hold spaces, so columns need a wider gap.
    widths = {name: max(map(len, [name, *texts[name]])) + 1 for name in texts.columns[1:]}
    lines = texts.replace("", "-").to_string(index=False, col_space=None if is_brief else widths)
    return "\n".join([lines, *notes])


def compact(mean: float, low: float, high: float, decimals: int | None = None) -> str:
    """The text "mean [low, high]", to three digits or so many `decimals`. NaN is left out."""

    def text(value: float, rounding: str | None = None) -> str:
        number = _Rounded.of(float(value), math.nan, rounding)
        number.place = number.place if decimals is None else -decimals
        return written(number.value)

    if math.isnan(low + high):
        return "" if math.isnan(mean) else text(mean)
    return f"{text(mean)} [{text(low, ROUND_FLOOR)}, {text(high, ROUND_CEILING)}]"


def holds_estimates(column: pd.Series) -> bool:
    """Whether a column of texts came from `compact`."""
    is_of_axis = column.name == "exponent" or re.fullmatch(rf"\w+ = {_NUMBER}", str(column.name))
    return bool(is_of_axis) and all(isinstance(t, str) and _COMPACT.fullmatch(t) for t in column)


def is_compact(table: pd.DataFrame) -> bool:
    """Whether a table has columns of "mean [low, high]", as one from `scaling_table` has."""
    return any(holds_estimates(column) for name, column in table.items() if name != "exponent")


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
        if holds_estimates(column) and is_compact(texts):
            kept.append(column)
        elif kept and len(column) > 1 and column.nunique() == 1:
            shared += [f"{name} = {column.iloc[0]}"] if column.iloc[0] else []
        elif not kept or any(column):
            kept.append(column)
    sentences = [f"In every row: {'; '.join(shared)}."] if shared else []
    return pd.concat(kept, axis=1), sentences + notes


def _plain(name: Any, value: Any, digits: int) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float) or name in _IDS:
        return str(value)
    if isinstance(value, int):
        return numeral(value)
    return "" if math.isnan(value) else numeral(value, 12 if name in _SETTINGS else digits)


@dataclasses.dataclass
class _Rounded:
    exact: Decimal
    place: int  # the power of ten of its last digit
    rounding: str

    @classmethod
    def of(cls, value: float, half_width: float, rounding: str | None) -> "_Rounded":
        number = Decimal(f"{value:.14g}")  # so that 0.3 is not rounded down as 0.2999...
        first = number.adjusted()
        place = first + 1 - _DIGITS_WITHOUT_INTERVAL
        if 0 <= half_width < math.inf:
            place = first + 1 - _MOST_DIGITS
            if half_width:
                place = max(place, math.floor(math.log10(half_width / 3)))
        # The zeros of 100,000 look like digits, so such an estimate keeps at least two.
        place = min(place, first - (first > 0 and not rounding))
        is_whole = isinstance(value, int) or (math.isnan(half_width) and number == int(number))
        place = (max(place, 0) if is_whole else place) if number else 0
        return cls(number, place, rounding or ROUND_HALF_EVEN)

    @property
    def value(self) -> Decimal:
        rounded = self.exact.quantize(Decimal(1).scaleb(self.place), self.rounding)
        if rounded.adjusted() > self.exact.adjusted() and self.place > 0:  # 9.996e8 is 1.00e9
            rounded = rounded.quantize(Decimal(1).scaleb(self.place + 1))
        return rounded or abs(rounded)  # and not -0


def _keep_order(numbers: list[_Rounded]) -> None:
    """Add digits until the rounded numbers are in the order of the exact ones."""
    numbers, index = sorted(numbers, key=lambda number: number.exact), 1
    while index < len(numbers):
        lower, upper = pair = numbers[index - 1 : index + 1]
        if lower.value > upper.value or (lower.exact == upper.exact and lower.value != upper.value):
            max(pair, key=lambda number: number.place).place -= 1
            index = max(index - 1, 1)
        else:
            index += 1
