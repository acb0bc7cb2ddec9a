"""LaTeX tables that fit the page of an `article`. Widths are in digit widths (half an em)."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

import pandas as pd

from ucbms_jax.analysis.table_text import HIGH, LOW, as_text, condensed, holds_estimates, is_compact

_PLAIN_PAGE, _PLAIN_GAP = 62, 2.4  # at the normal size, in an indented paragraph
_PLAIN_LINES = 36
_GAP, _POWER = 1.4, 2.15  # 2.5×10¹² is that much wider than 2.5e12
_WIDEST_TEXT, _WIDEST_KEYS = 24, 40
_NARROWEST_TEXT, _NARROWEST_NAME = 9, 17
_JOINTS = r"(?<=[a-z])(?=[A-Z(])"  # where a long name breaks, as in UCBMultiStage|Advantage
_ROW_GAP = 0.5  # in lines, between rows of stacked estimates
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
}
_RAISED = dict(zip("0123456789,", "⁰¹²³⁴⁵⁶⁷⁸⁹˒", strict=True))
_ESCAPES |= {raised: f"$^{plain}$" for plain, raised in _RAISED.items()}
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
_WIDTHS |= dict.fromkeys(_RAISED.values(), 1.0)


class _Page(NamedTuple):
    """What a page holds at a font size, in an article of 10 to 12 points."""

    font: str
    width: float
    lines: int


_PAGES = _Page("footnotesize", 77, 43), _Page("scriptsize", 85, 55)


class _Column(NamedTuple):
    name: str
    texts: list[str]
    is_numeric: bool  # it holds numbers, or estimates with their intervals on one line or more

    def width_of(self, text: str) -> float:
        if not self.is_numeric:
            return width(text)
        # Punctuation is narrower than `width` allows.
        return max(
            width(line) - 0.24 * len(re.findall(r"[.,[\] ]", line)) + _POWER * line.count("e")
            for line in text.split("\n")
        )

    def lines_of(self, text: str, size: float) -> int:
        """The lines that a cell takes when it is wrapped to a width."""
        if width(text) <= size or (self.is_numeric and text is not self.name):
            return 1 + self.is_numeric * text.count("\n")
        lines, used = 1, 0.0
        for piece in map(width, re.split(rf" |{_JOINTS}", text)):
            if used and used + _WIDTHS[" "] + piece > size:
                lines, used = lines + 1, 0
            more, used = divmod(used + _WIDTHS[" "] * bool(used) + piece, size + 1e-9)
            lines += int(more)  # a long piece breaks anywhere
        return lines

    def wrapped_width(self, most: float) -> float:
        cells = max(map(self.width_of, self.texts), default=0)
        words = [self.name] if most == math.inf or " = " in self.name else self.name.split()
        heading = min(max(map(width, words), default=0), most)
        return max(cells if self.is_numeric else min(cells, most), heading, 2)


Panel = list[tuple[_Column, float]]
"""The columns of one `tabular`, each with its width."""


def to_latex(table: pd.DataFrame) -> str:
    """Format a table as LaTeX that fits the width of an `article` and needs only booktabs.

    A table that can fit a page is one `tabular`. To make it fit, text wraps, notes and constant
    columns are moved below it, and its font shrinks. Any other table is split into several, between
    which a page can break unless they are inside a float.

    Args:
        table: A table, such as one from `scaling_table`, `summary_table` or `fit_table`.

    Returns:
        The LaTeX source.
    """
    texts = as_text(table)
    numeric = {name for name, dtype in table.dtypes.items() if dtype.kind in "iuf"}
    numeric |= {name for name, column in texts.items() if holds_estimates(column)}

    def columns_of(texts: pd.DataFrame) -> list[_Column]:
        return [_Column(str(name), own.tolist(), name in numeric) for name, own in texts.items()]

    plain, rows = _sized(columns_of(texts), math.inf), range(len(table))
    if _width(plain, _PLAIN_GAP) <= _PLAIN_PAGE and len(rows) <= _PLAIN_LINES:
        return _tabular(plain, rows) + "\n"

    texts, remarks = condensed(texts)
    columns = columns_of(texts)
    layouts = _compact_layouts(columns) if is_compact(table) else [(columns, p, []) for p in _PAGES]
    for layout, page, more in layouts:
        if panel := _on_one_page(layout, page):
            blocks, remarks = [_tabular(panel, range(len(layout[0].texts)))], remarks + more
            break
    else:
        page, panels = _PAGES[0], _panels(columns, _PAGES[0])
        blocks = [_tabular(panel, some) for panel in panels for some in _pages(panel, page)]
    blocks += filter(None, ["\\par\n".join(escaped(one, page.width / 2) for one in remarks)])
    opening = rf"\par{{\{page.font}\raggedright\setlength{{\tabcolsep}}{{0.35em}}"
    return "\n".join([opening, "\\par\\medskip\n".join(blocks) + r"\par}", ""])


def _sized(columns: Sequence[_Column], most: float) -> Panel:
    return [(column, column.wrapped_width(most)) for column in columns]


def _width(panel: Panel, gap: float = _GAP) -> float:
    return sum(size + gap for _, size in panel)


def _compact_layouts(columns: list[_Column]) -> Iterator[tuple[list[_Column], _Page, list[str]]]:
    """Ever tighter layouts of a table of "mean [low, high]", each with any remark that it needs."""

    def with_cells(form: Callable[[str], str]) -> list[_Column]:
        return [c._replace(texts=list(map(form, c.texts))) if c.is_numeric else c for c in columns]

    if columns[-1].name == "note":  # its numbers take less room as superscripts
        (first, *others), marks = columns[:-1], columns[-1].texts
        raised = (mark.replace(" ", "").translate(str.maketrans(_RAISED)) for mark in marks)
        columns = [first._replace(texts=list(map(str.__add__, first.texts, raised))), *others]
    stacked, short = with_cells(lambda text: text.replace(" [", "\n[")), with_cells(_in_one_power)
    remarks = ["An interval without a power of ten has that of the mean above it."] * (
        short != stacked
    )
    yield from ((layout, _PAGES[0], []) for layout in (columns, stacked))
    first, *others = short
    turned = [_Column(first.name, [other.name for other in others], False)]  # a row for each γ
    turned += (
        _Column(name, [c.texts[row] for c in others], True) for row, name in enumerate(first.texts)
    )
    yield from ((layout, page, remarks) for layout in (short, turned) for page in _PAGES)


def _in_one_power(text: str) -> str:
    """Shorten "3.36e6 [3.35e6, 3.37e6]" to the lines "3.36e6" and "[3.35, 3.37]"."""
    if " [" not in text:
        return text
    mean, *ends = numbers = [Decimal(re.sub(r"[≥,[\]]", "", part)) for part in text.split()]
    if (power := mean.adjusted()) < 3:
        return text.replace(" [", "\n[")
    if any(end and abs(end.adjusted() - power) > 1 for end in ends):
        return text.replace(" ", "\n")
    first, low, high = (
        f"{x.scaleb(-power):.{2 + power - x.adjusted()}f}" if x else "0" for x in numbers
    )
    return f"{'≥' * text.startswith('≥')}{first}e{power}\n[{low}, {high}]"


def _on_one_page(columns: list[_Column], page: _Page) -> Panel | None:
    """The whole table with as little wrapping as it needs, if it can fit the page."""
    if len(columns[0].texts) > page.lines:
        return None
    for most in math.inf, *range(_WIDEST_KEYS, _NARROWEST_TEXT - 1, -1):
        panel = _sized(columns[:1], max(most, _NARROWEST_NAME)) + _sized(columns[1:], most)
        if _width(panel) <= page.width:
            return panel if len(list(_pages(panel, page))) == 1 else None
    return None


def _panels(columns: list[_Column], page: _Page) -> Iterator[Panel]:
    """Split the columns into groups that fit. Each repeats the key columns."""
    if _width(sized := _sized(columns, _WIDEST_TEXT)) <= page.width:
        yield sized
        return
    count = _key_columns(columns)
    for most in range(_WIDEST_TEXT, 0, -1):
        if _width(keys := _sized(columns[:count], most)) <= _WIDEST_KEYS:
            break
    panel = keys.copy()
    for place, one in enumerate(sized[count:], count):
        # An estimate stays with its interval, if a panel has room for both.
        interval = [other for other in sized[place + 1 : place + 3] if other[0].name in (LOW, HIGH)]
        if len(panel) > count and _width([*panel, one, *interval]) > page.width:
            yield panel
            panel = keys.copy()
        panel.append(one)
    yield panel


def _key_columns(columns: list[_Column]) -> int:
    """The number of leading columns that identify a row uniquely; 1 if four are not enough."""
    for count in range(1, 5):
        rows = list(zip(*(column.texts for column in columns[:count]), strict=True))
        if len(set(rows)) == len(rows):
            return count
    return 1


def _pages(panel: Panel, page: _Page) -> Iterator[list[int]]:
    rows: list[int] = []
    gap, heading = _ROW_GAP * _is_stacked(panel), max(c.lines_of(c.name, size) for c, size in panel)
    used = float(heading)
    for row in range(len(panel[0][0].texts)):
        lines = gap + max(column.lines_of(column.texts[row], size) for column, size in panel)
        if rows and used + lines > page.lines:
            yield rows
            rows, used = [], heading
        rows.append(row)
        used += lines
    yield rows


def _is_stacked(panel: Panel) -> bool:
    """Whether intervals stand beneath their estimates."""
    return any("\n" in text for column, _ in panel if column.is_numeric for text in column.texts)


def _tabular(panel: Panel, rows: Sequence[int]) -> str:
    def line(cells: Iterator[str]) -> str:
        return " & ".join(cells) + r" \\"

    def cell(column: _Column, text: str, size: float) -> str:
        if not column.is_numeric:
            return _text(text, size, "t")
        if "\n" not in text:
            return _numbers(text)
        lines = r"\\".join(rf"\strut\llap{{{_numbers(one)}}}" for one in text.split("\n"))
        return rf"\parbox[t]{{{size / 2:.2f}em}}{{\raggedleft{lines}}}"

    layout = "".join("r" if column.is_numeric else "l" for column, _ in panel)
    heading = line(_text(c.name, size, "b", c.is_numeric) for c, size in panel)
    body = [line(cell(c, c.texts[row], size) for c, size in panel) for row in rows]
    if _is_stacked(panel):
        body[1:] = (rf"\addlinespace {row}" for row in body[1:])
    opening = rf"\begin{{tabular}}{{{layout}}}", r"\toprule", heading, r"\midrule"
    return "\n".join([*opening, *body, r"\bottomrule", r"\end{tabular}"])


def _text(text: str, size: float, anchor: str, to_the_right: bool = False) -> str:
    if width(text) <= size:
        return escaped(text)
    ragged = r"\raggedleft" if to_the_right else r"\raggedright"
    return rf"\parbox[{anchor}]{{{size / 2:.2f}em}}{{{ragged}\strut {escaped(text, size)}\strut}}"


def _numbers(text: str) -> str:
    return re.sub(r"(?<=\d)e(-?\d+)", r"${\\times}10^{\1}$", escaped(text.replace("inf", "∞")))


def escaped(text: str, longest_word: float = float("inf")) -> str:
    """Escape text for pdflatex. Unsupported characters are written as code points.

    Words wider than `longest_word` may break: between the parts of a name, or else anywhere.
    """
    words = []
    for word in _printable(text).split(" "):
        pieces = re.split(_JOINTS, word) if width(word) > longest_word else [word]
        pieces = [
            p for piece in pieces for p in (piece if width(piece) > longest_word else [piece])
        ]
        words.append(r"\allowbreak{}".join("".join(map(_character, piece)) for piece in pieces))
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
