"""LaTeX tables that fit the page of an `article`. Widths are in digit widths (half an em)."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from ucbms_jax.analysis.table_text import HIGH, LOW, as_text, condensed

_PLAIN_PAGE, _PLAIN_GAP = 62, 2.4  # at the normal size, in an indented paragraph
_PAGE, _GAP = 76, 1.4  # at \footnotesize, for any size of article
_PAGE_LINES = 38
_WIDEST_TEXT, _WIDEST_KEYS = 24, 40
_LOWER_GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψω",
        """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
        tau upsilon phi chi psi omega""".split(),  # noqa: SIM905
        strict=True,
    )
)
_UPPER_GREEK = {
    name.capitalize(): g.upper() for g, name in _LOWER_GREEK.items() if g in "γδθλξπσφψω"
}
_MATHS = _LOWER_GREEK | {letter: name for name, letter in _UPPER_GREEK.items()}
_MATHS |= {"≥": "geq", "≤": "leq", "≈": "approx", "≠": "neq", "±": "pm", "×": "times", "·": "cdot"}
_MATHS |= {"∞": "infty", "→": "to", "√": "surd", "†": "dagger", "⊕": "oplus", "⊖": "ominus"}
_ESCAPES = {c: f"\\{c}" for c in "&%$#_{}"} | {c: f"$\\{name}$" for c, name in _MATHS.items()}
_ESCAPES |= {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's \\, a bare [ or * would be read as its argument
    "*": "{*}",
    "`": r"\`{}",
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
    "−": "$-$",
    "’": "'",
    "²": "$^2$",
    "³": "$^3$",
}
_ESCAPES |= {
    c: rf"\{name}{{}}"
    for c, name in zip("ßøØłŁæÆ", ["ss", "o", "O", "l", "L", "ae", "AE"], strict=True)
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_WIDTHS = dict.fromkeys(" ijlft.,:;'()[]!|-", 0.8) | dict.fromkeys("mwMW%@&#—→∞æÆ", 2.1)


class _Column(NamedTuple):
    name: str
    texts: list[str]
    is_numeric: bool

    def width_of(self, text: str) -> float:
        # A power of ten is set as 2.5×10¹², which is wider than 2.5e12.
        return width(text) + (2.15 if self.is_numeric and "e" in text else 0)

    @property
    def full_width(self) -> float:
        return max(map(self.width_of, [self.name, *self.texts]))

    def wrapped_width(self, most: float = _WIDEST_TEXT) -> float:
        cells = max(map(self.width_of, self.texts), default=0)
        heading = min(max(map(width, self.name.split()), default=0), most)
        return max(cells if self.is_numeric else min(cells, most), heading, 2)


def to_latex(table: pd.DataFrame) -> str:
    """Format a table as LaTeX that fits the width of an `article` and needs only booktabs.

    A small table is one `tabular`. In a larger one, text wraps, and notes and constant columns are
    moved below the table. If it is still too wide or too long, it is split into several `tabular`
    environments, between which a page can break unless they are inside a float.

    Args:
        table: A table, such as one from `summary_table` or `fit_table`.

    Returns:
        The LaTeX source.
    """
    texts = as_text(table)
    numeric = {name for name, dtype in table.dtypes.items() if dtype.kind in "iuf"}

    def columns_of(texts: pd.DataFrame) -> list[_Column]:
        return [_Column(str(name), own.tolist(), name in numeric) for name, own in texts.items()]

    columns = columns_of(texts)
    rows = range(len(table))
    if sum(c.full_width + _PLAIN_GAP for c in columns) <= _PLAIN_PAGE and len(rows) <= _PAGE_LINES:
        return _tabular([(column, math.inf) for column in columns], rows) + "\n"

    texts, remarks = condensed(texts)
    panels = _panels(columns_of(texts))
    blocks = [_tabular(panel, some) for panel in panels for some in _pages(panel, rows)]
    blocks += [escaped(remark, _PAGE / 2) for remark in remarks]
    opening = r"\par{\footnotesize\raggedright\setlength{\tabcolsep}{0.35em}"
    return "\n".join([opening, "\\par\\medskip\n".join(blocks) + r"\par}", ""])


def _panels(columns: list[_Column]) -> Iterator[list[tuple[_Column, float]]]:
    """Split the columns, with their widths, into groups that fit. Each repeats the key columns."""
    sized = [(column, column.wrapped_width()) for column in columns]
    if sum(size + _GAP for _, size in sized) <= _PAGE:
        yield sized
        return
    count = _key_columns(columns)
    most = next(
        most
        for most in range(_WIDEST_TEXT, 0, -1)
        if most == 1 or sum(c.wrapped_width(most) + _GAP for c in columns[:count]) <= _WIDEST_KEYS
    )
    keys = [(column, column.wrapped_width(most)) for column in columns[:count]]
    panel = keys.copy()
    for place, (column, size) in enumerate(sized[count:], count):
        # An estimate stays with its interval, if a panel has room for both.
        interval = [s for other, s in sized[place + 1 : place + 3] if other.name in (LOW, HIGH)]
        if (
            len(panel) > count
            and sum(s + _GAP for s in (*(s for _, s in panel), size, *interval)) > _PAGE
        ):
            yield panel
            panel = keys.copy()
        panel.append((column, size))
    yield panel


def _key_columns(columns: list[_Column]) -> int:
    """The number of leading columns that identify a row uniquely; 1 if four are not enough."""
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
    power = re.fullmatch(r"(.*\d)e(-?\d+)", text)
    if power:
        return rf"{escaped(power[1])}${{\times}}10^{{{int(power[2])}}}$"
    return escaped(text.replace("inf", "∞"))


def escaped(text: str, longest_word: float = float("inf")) -> str:
    """Escape text for pdflatex. Unsupported characters are written as code points.

    Words wider than `longest_word` may break anywhere.
    """
    words = []
    for word in _printable(text).split(" "):
        joint = r"\allowbreak{}" if width(word) > longest_word else ""
        words.append(joint.join(_character(c) for c in word))
    return re.sub(r"-(?=-)", "-{}", " ".join(words))  # two would join into a dash


def width(text: str) -> float:
    """A generous estimate of the printed width, in digit widths."""
    return sum(map(_character_width, _printable(text)))


def _character_width(character: str) -> float:
    if character in _WIDTHS:
        return _WIDTHS[character]
    if character.isdigit():
        return 1.0
    return 1.12 if character.islower() and character.isascii() else 1.65


def _printable(text: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(c if _character(c) else f"<U+{ord(c):04X}>" for c in text)


def _character(character: str) -> str:
    """The LaTeX for a character, or "" if it is unsupported."""
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isascii():
        return character if character.isprintable() else ""
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{letter}}}"
    return ""
