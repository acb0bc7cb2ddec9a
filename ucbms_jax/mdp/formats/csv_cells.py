"""Parse the cells of a table: typed ones, or CSV in a detected encoding and number format."""

import codecs
import csv
import io
import re
import unicodedata
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.errors import InputError, check_choice, notify

_HEADER_WITHIN = 100  # lines
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,4})?", re.ASCII)
_INFINITY = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "wahr", "vrai"), True)
_FLAGS |= dict.fromkeys(("false", "f", "no", "n", "0", "falsch", "faux"), False)
_FRACTION = re.compile(r"([+-]?\d{1,18}) ?/ ?(0*[1-9]\d{0,17})", re.ASCII)


class NoHeader(InputError):
    """The content has no transition table header."""


class Number(str):
    """A cell that holds a number, as Python prints it. It never equals a cell that holds text."""

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Number) and super().__eq__(other)


class Unreadable(str):
    """A cell without a value, which is an error only in a column that is read."""

    why: str

    def __new__(cls, why: str) -> "Unreadable":
        cell = super().__new__(cls)
        cell.why = why
        return cell


Rows = list[list[str]]


def typed(value: Any) -> str:
    """A cell of a workbook or a data frame."""
    is_number = isinstance(value, int | float | Decimal | np.integer | np.floating)
    return Number(value) if is_number and not isinstance(value, bool) else str(value)


class Column(NamedTuple):
    """A dictionary-encoded column: its distinct cells, and each row's index into them."""

    name: str
    cells: list[str]
    codes: NDArray[np.int64]
    heading: str


class Sheet(NamedTuple):
    columns: dict[str, Column]
    lines: NDArray[np.int64]  # each row's line number
    delimiter: str  # empty for typed cells

    def place(self, column: Column, cell: int) -> str:
        line = self.lines[np.argmax(column.codes == cell)]
        return f"line {line}: the {column.name} {column.cells[cell][:40]!r}"


def read_sheet(
    data: bytes | Rows,
    names: Mapping[str, Sequence[str]],
    required: Mapping[str, Sequence[str]],
    encoding: str | None,
    blank: Sequence[str] = (),
) -> Sheet:
    """Read the columns in `names`, which lists the headings that each may have.

    The header is the first line with one of the headings of each entry in `required`. Only the
    columns in `blank` may have empty cells.
    """
    heading = partial(heading_of, literal={one for some in names.values() for one in some})
    if isinstance(data, bytes):
        text, guessed = _decode(data, encoding)
        delimiter, header_line, header = _find_header(_split_lines(text), required, heading)
        places = _match(header, names, header_line, heading)
        rows = _rows(text, delimiter, header_line)
    else:
        candidates = (("", line, row) for line, row in enumerate(data[:_HEADER_WITHIN], 1))
        delimiter, header_line, header = _find_header(candidates, required, heading)
        places, guessed = _match(header, names, header_line, heading), False
        rows = _readable_rows(data, header_line, places)
    if ignored := [cell for i, cell in enumerate(header) if cell and i not in places.values()]:
        notify(f"columns that were not used: {', '.join(map(repr, ignored))}")

    seen: dict[str, dict[str, int]] = {name: {} for name in places}
    codes = {name: array("q") for name in places}
    lines, last = array("q"), max(places.values()) + 1
    needed = max(place for name, place in places.items() if name not in blank) + 1
    width = max(i for i, cell in enumerate(header) if cell) + 1
    readers = [(place, seen[name], codes[name].append) for name, place in places.items()]
    for line, row in rows:
        if not "".join(row).strip():
            continue
        if row[0].startswith("#") and not "".join(row[needed - 1 :]).strip():
            continue
        if len(row) < needed or (len(row) > width and "".join(row[width:]).strip()):
            may_be_split = delimiter == "," and len(row) > width
            hint = "; quote numbers with decimal commas" if may_be_split else ""
            raise InputError(f"line {line} has {len(row)} cells, and the header {width}{hint}")
        lines.append(line)
        if len(row) < last:
            row += [""] * last
        for place, known, append in readers:
            append(known.setdefault(row[place], len(known)))
    if not lines:
        raise InputError(f"no rows under the header on line {header_line}")

    columns = {
        name: Column(name, [_tidy(cell) for cell in seen[name]], np.array(codes[name]), header[i])
        for name, i in places.items()
    }
    sheet = Sheet(columns, np.array(lines), delimiter)
    for column in columns.values():
        if "" in column.cells and column.name not in blank:
            raise InputError(f"{sheet.place(column, column.cells.index(''))[:-3]} is empty")
    if guessed:
        notify(
            "the file is not UTF-8 and was read as Windows-1252; if names look wrong, set encoding"
        )
    return sheet


def _decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The decoded text, and whether its encoding was guessed."""
    encoding = encoding or next(
        (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None
    )
    if encoding is None and data[:200].count(0) * 4 > len(data[:200]):
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    for name in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = data.decode(name).lstrip("\ufeff").rstrip("\x1a\0")
            return text, encoding is None and name != "utf-8"
        except LookupError:
            raise InputError(f"unknown encoding {name!r}") from None
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
    raise NoHeader(f"line {line} is not {encoding or 'UTF-8'} text; set encoding")


def _tidy(cell: str) -> str:
    if isinstance(cell, Number):
        return cell
    return unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b"))


def _rows(text: str, delimiter: str, after: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(
        islice(io.StringIO(text, newline=None), after, None),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    try:
        for row in reader:
            yield after + reader.line_num, row
    except csv.Error as error:
        raise InputError(f"line {after + reader.line_num}: {error}") from None


def _readable_rows(
    rows: Rows, header_line: int, places: Mapping[str, int]
) -> Iterator[tuple[int, list[str]]]:
    for cell in rows[header_line - 1]:
        if isinstance(cell, Unreadable):
            raise InputError(f"line {header_line}: a heading {cell.why}")
    width = len(rows[header_line - 1])
    for line, row in enumerate(rows[header_line:], header_line + 1):
        row = row + [""] * (width - len(row))
        for name, place in places.items():
            if isinstance(cell := row[place], Unreadable):
                raise InputError(f"line {line}: the {name} {cell.why}")
        yield line, row


def literal_heading(cell: str) -> str:
    """The key for a heading that the caller named. It matches only that text, ignoring case."""
    return f"={_tidy(cell).casefold()}"


def heading_of(cell: str, literal: Collection[str] = ()) -> str:
    if literal_heading(cell) in literal:
        return literal_heading(cell)
    return re.sub(r"[^a-z0-9']", "", cell.lower().replace("’", "'"))


def _match(
    header: list[str], names: Mapping[str, Sequence[str]], line: int, heading: Callable[[str], str]
) -> dict[str, int]:
    places = {}
    for name, headings in names.items():
        found = [place for place, cell in enumerate(header) if heading(cell) in headings]
        if len(found) > 1:
            both = " and ".join(repr(header[place]) for place in found)
            raise InputError(f"line {line}: the columns {both} could each be the {name}")
        if found:
            places[name] = found[0]
        elif headings[0].startswith("="):
            raise InputError(f"line {line}: the header has no column {headings[0][1:]!r}")
    return places


def _split_lines(text: str) -> Iterator[tuple[str, int, list[str]]]:
    """The first lines, each split at every possible delimiter."""
    lines = islice(io.StringIO(text[: 2**20], newline=None), _HEADER_WITHIN)
    for line, content in enumerate(lines, 1):
        for delimiter in ",;\t| ":
            yield delimiter, line, next(_rows(content[:10_000], delimiter, 0))[1]


def _find_header(
    candidates: Iterable[tuple[str, int, list[str]]],
    required: Mapping[str, Sequence[str]],
    heading: Callable[[str], str],
) -> tuple[str, int, list[str]]:
    """The delimiter, the line number and the cells of the first line that names every column."""
    nearest, nearest_line = list(required), 1
    for delimiter, line, row in candidates:
        cells = [_tidy(cell) for cell in row]
        headings = set(map(heading, cells))
        missing = [name for name in required if headings.isdisjoint(required[name])]
        if not missing:
            return delimiter, line, cells
        if len(missing) < len(nearest):
            nearest, nearest_line = missing, line
    remedy = f'rename it, or give its heading as in columns="{nearest[0]}=HEADING"'
    if len(nearest) < len(required) - 1:
        absent = ", ".join(nearest)
        raise NoHeader(f"line {nearest_line}: the header has no column for {absent}; {remedy}")
    raise NoHeader(
        f"no header in the first {_HEADER_WITHIN} lines names {', '.join(required)}; if a column "
        f"has another name, {remedy}"
    )


def read_flags(sheet: Sheet, name: str, blank: bool | None = None) -> NDArray[np.bool_]:
    """Parse a column as booleans. `blank` is the value of an empty cell."""
    column, values = sheet.columns[name], []
    for cell, text in enumerate(column.cells):
        values.append(_FLAGS.get(re.sub(r"[.,]0+$", "", text.lower())) if text else blank)
        if values[-1] is None:
            raise InputError(
                f"{sheet.place(column, cell)} must be true or false; rename the column "
                f"{column.heading!r} if it means something else"
            )
    return np.array(values, bool)[column.codes]


def read_numbers(sheet: Sheet, names: Sequence[str], decimal: str | None) -> list[list[Decimal]]:
    """Parse the distinct cells of some numeric columns, which share one decimal mark.

    The values are `Decimal`s, which record how many digits were written.
    """
    columns = [sheet.columns[name] for name in names]
    stated = decimal is not None
    mark = check_choice("decimal", decimal, ".,") if stated else _decimal_mark(sheet, columns)
    other = "," if mark == "." else "."

    def read(column: Column, cell: int) -> Decimal:
        text = column.cells[cell]
        if isinstance(text, Number) or (mark == "." and _PLAIN_NUMBER.fullmatch(text)):
            return Decimal(text)
        text = text.replace("−", "-").replace("–", "-")
        if not text:
            return Decimal(0)
        if _INFINITY.fullmatch(text):
            return Decimal("-inf" if text.startswith("-") else "inf")
        if fraction := _FRACTION.fullmatch(text):
            return Decimal(fraction[1]) / Decimal(fraction[2]) + Decimal("0e-20")
        percent, text = text.endswith("%"), text.removesuffix("%").strip()
        whole, point, rest = text.partition(mark)
        if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other}'’\s]\d{{3}})+", whole):
            # A lone "1.250" among decimal commas may be 1250, or 1.25 with a decimal point.
            plain_csv = mark == "." and sheet.delimiter == ","
            if whole.count(other) == 1 and not (point or stated or plain_csv):
                raise InputError(f"{sheet.place(column, cell)} is ambiguous; set decimal to . or ,")
            whole = re.sub(r"[^\d+-]", "", whole)
        digits = f"{whole}.{rest}" if point else whole + rest
        if other in whole or not _PLAIN_NUMBER.fullmatch(digits):
            why = f" with the decimal mark {mark!r}" if other in text else ""
            raise InputError(f"{sheet.place(column, cell)} is not a finite number{why}")
        return Decimal(digits).scaleb(-2 * percent)

    return [[read(column, cell) for cell in range(len(column.cells))] for column in columns]


def _decimal_mark(sheet: Sheet, columns: list[Column]) -> str:
    """The decimal mark of the first unambiguous number."""
    ambiguous: Any = None
    for column in columns:
        for cell, text in enumerate(column.cells):
            if isinstance(text, Number):
                continue
            marks = re.findall(r"[.,]", text)
            if re.fullmatch(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}", text) and column is not columns[0]:
                if marks != ["."] or sheet.delimiter == ";":
                    ambiguous = ambiguous or (column, cell)
            elif marks and marks.count(marks[-1]) == 1:
                return str(marks[-1])
    if ambiguous:
        raise InputError(f"{sheet.place(*ambiguous)} is ambiguous; set decimal to . or ,")
    return "."
