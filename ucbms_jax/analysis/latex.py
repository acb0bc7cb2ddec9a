"""A table as LaTeX that fits the page of an `article`. Widths are in digits, of half an em each."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from ucbms_jax.analysis.digits import as_text
from ucbms_jax.analysis.latex_text import escaped, width

_PLAIN_PAGE, _PLAIN_GAP = 62, 2.4  # at the normal size, in an indented paragraph
_PAGE, _GAP = 76, 1.4  # at \footnotesize, for any size of article
_PAGE_LINES = 38
_WIDEST_TEXT, _WIDEST_KEYS = 24, 40


class _Column(NamedTuple):
    name: str
    texts: list[str]
    is_numeric: bool

    def width_of(self, text: str) -> float:
        # A power of ten is set as 2.5×10¹², which is a little wider than 2.5e+12.
        return width(text) + 0.5 * (self.is_numeric and "e" in text)

    @property
    def full_width(self) -> float:
        return max(map(self.width_of, [self.name, *self.texts]))

    def wrapped_width(self, most: float = _WIDEST_TEXT) -> float:
        cells = max(map(self.width_of, self.texts), default=0)
        heading = min(max(map(width, self.name.split()), default=0), most)
        return max(cells if self.is_numeric else min(cells, most), heading, 2)


def to_latex(table: pd.DataFrame) -> str:
    """LaTeX for a table. It needs only the booktabs package, and fits the width of an `article`.

    A small table is one `tabular`. In a larger one, text wraps, and notes and the columns that
    never change go underneath. If it is still too wide or too long it goes on in further
    `tabular`s, between which a page can break unless they are inside a float.
    """
    texts = as_text(table)
    columns = [
        _Column(str(name), texts.iloc[:, place].tolist(), dtype.kind in "iuf")
        for place, (name, dtype) in enumerate(table.dtypes.items())
    ]
    rows = range(len(table))
    if sum(c.full_width + _PLAIN_GAP for c in columns) <= _PLAIN_PAGE and len(rows) <= _PAGE_LINES:
        return _tabular([(column, math.inf) for column in columns], rows) + "\n"

    columns, remarks = _moved_underneath(columns)
    blocks = [_tabular(panel, some) for panel in _panels(columns) for some in _pages(panel, rows)]
    blocks += [escaped(remark, _PAGE / 2) for remark in remarks]
    opening = r"\par{\footnotesize\raggedright\setlength{\tabcolsep}{0.35em}"
    return "\n".join([opening, "\\par\\medskip\n".join(blocks) + r"\par}", ""])


def _moved_underneath(columns: list[_Column]) -> tuple[list[_Column], list[str]]:
    """The columns that are left, and the sentences that replace the others."""
    kept, shared, notes = [], [], []
    for column in columns:
        values = set(column.texts)
        if column.name == "note":
            lists = [list(filter(None, text.split("; "))) for text in column.texts]
            distinct = list(dict.fromkeys(note for own in lists for note in own))
            own_notes = [note for note in distinct if not all(note in own for own in lists)]
            notes = [f"Note: {note}." for note in distinct if note not in own_notes]
            notes += [f"Note {number}: {note}." for number, note in enumerate(own_notes, 1)]
            numbers = (
                [str(own_notes.index(n) + 1) for n in own if n in own_notes] for own in lists
            )
            if own_notes:
                kept.append(column._replace(texts=list(map(", ".join, numbers))))
        elif len(values) == 1 and len(column.texts) > 1 and kept:
            shared += [f"{column.name} = {value}" for value in values if value]
        elif any(values) or not kept:
            kept.append(column)
    return kept, ([f"In every row: {'; '.join(shared)}."] if shared else []) + notes


def _panels(columns: list[_Column]) -> Iterator[list[tuple[_Column, float]]]:
    """Columns with their widths, in groups that fit. Each begins with those that name the rows."""
    sized = [(column, column.wrapped_width()) for column in columns]
    if sum(size + _GAP for _, size in sized) <= _PAGE:
        yield sized
        return
    count = _naming_columns(columns)
    most = next(
        most
        for most in range(_WIDEST_TEXT, 0, -1)
        if most == 1 or sum(c.wrapped_width(most) + _GAP for c in columns[:count]) <= _WIDEST_KEYS
    )
    keys = [(column, column.wrapped_width(most)) for column in columns[:count]]
    panel = keys.copy()
    for column, size in sized[count:]:
        if len(panel) > count and sum(s + _GAP for _, s in panel) + size + _GAP > _PAGE:
            yield panel
            panel = keys.copy()
        panel.append((column, size))
    yield panel


def _naming_columns(columns: list[_Column]) -> int:
    """How many of the first columns tell the rows apart, if up to four do."""
    for count in range(1, 5):
        rows = list(zip(*(column.texts for column in columns[:count]), strict=True))
        if len(set(rows)) == len(rows):
            return count
    return 1


def _pages(panel: list[tuple[_Column, float]], rows: range) -> Iterator[list[int]]:
    page: list[int] = []
    used = 0
    for row in rows:
        # Ragged lines are about two thirds full.
        fills = (column.width_of(column.texts[row]) / size for column, size in panel)
        lines = max(math.ceil(1.5 * fill) if fill > 1 else 1 for fill in fills)
        if page and used + lines > _PAGE_LINES:
            yield page
            page, used = [], 0
        page.append(row)
        used += lines
    yield page


def _tabular(panel: Sequence[tuple[_Column, float]], rows: Sequence[int]) -> str:
    def line(cells: Iterator[str]) -> str:
        return " & ".join(cells) + r" \\"

    layout = "".join("r" if column.is_numeric else "l" for column, _ in panel)
    heading = line(_text(c.name, size, "b", c.is_numeric) for c, size in panel)
    body = [
        line(
            _number(c.texts[row]) if c.is_numeric else _text(c.texts[row], size, "t")
            for c, size in panel
        )
        for row in rows
    ]
    opening = rf"\begin{{tabular}}{{{layout}}}", r"\toprule", heading, r"\midrule"
    return "\n".join([*opening, *body, r"\bottomrule", r"\end{tabular}"])


def _text(text: str, size: float, anchor: str, to_the_right: bool = False) -> str:
    if width(text) <= size:
        return escaped(text)
    ragged = r"\raggedleft" if to_the_right else r"\raggedright"
    return rf"\parbox[{anchor}]{{{size / 2:.2f}em}}{{{ragged}\strut {escaped(text, size)}\strut}}"


def _number(text: str) -> str:
    power = re.fullmatch(r"(.*\d)e([+-]\d+)", text)
    if power:
        return rf"{escaped(power[1])}${{\times}}10^{{{int(power[2])}}}$"
    return escaped(text.replace("inf", "∞"))
