"""Excel workbooks. Each sheet goes to the table reader as typed cells."""

import re
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import IO, Any

from ucbms_jax._util.numerals import numeral
from ucbms_jax.errors import InputError, check_choice, within
from ucbms_jax.mdp.formats.csv_cells import NoHeader, Rows, Unreadable, typed
from ucbms_jax.mdp.raw import RawMDP

_MAX_CELLS = 2 * 10**7
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ />]")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def is_workbook(file: IO[bytes]) -> bool:
    found = False
    with suppress(Exception):  # the reader of npz files reports the damage
        found = "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
    file.seek(0)
    return found


def read_workbook(
    file: IO[bytes], read_table: Callable[[Any], RawMDP], sheet: Any, max_bytes: int
) -> RawMDP:
    """Read the named `sheet`, or else the only sheet with a transition table's header."""
    sheets = _sheets(file, max_bytes)
    names = list(sheets) if sheet is None else [check_choice("sheet", str(sheet), sheets)]
    tables, errors = {}, []
    for name in names:
        try:
            with within(f"sheet {name!r}"):
                tables[name] = read_table(_unless_pasted(sheets[name]))
        except NoHeader as error:
            errors.append(error)
        except InputError as error:
            if len(names) > 1:
                raise InputError(f'{error}; or choose another with sheet="NAME"') from None
            raise
    if len(tables) > 1:
        listed = " and ".join(map(repr, tables))
        raise InputError(f'the sheets {listed} each have a table; choose one with sheet="NAME"')
    if not tables:  # prefer the error of a partial header, which cites a line
        nearest = [failure for failure in errors if ": line " in str(failure)] or errors
        raise nearest[0] if nearest else InputError("the workbook has no sheet")
    return next(iter(tables.values()))


def _sheets(file: IO[bytes], max_bytes: int) -> dict[str, Rows]:
    try:
        import openpyxl

        _check_size(archive := zipfile.ZipFile(file), max_bytes)
        parts = (archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
        has_formulas = any(map(_FORMULA.search, parts))
        # A program that cannot calculate stores nothing or 0 as the value of each formula.
        unset = (None, 0) if _NEVER_CALCULATED.search(archive.read("xl/workbook.xml")) else (None,)

        def cells(data_only: bool) -> dict[str, Any]:
            book = openpyxl.load_workbook(file, read_only=True, data_only=data_only)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # the stated ones can be wrong
            return {sheet.title: list(sheet.iter_rows()) for sheet in book.worksheets}

        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            values = cells(data_only=True)
            sources = cells(data_only=False) if has_formulas else values
        return {
            name: [
                list(map(partial(_cell, unset), *both))
                for both in zip(rows, sources[name], strict=True)
            ]
            for name, rows in values.items()
        }
    except InputError:
        raise
    except ImportError:
        raise InputError("a workbook needs the `xlsx` extra; install it, or save as CSV") from None
    except Exception as error:  # a damaged file can raise any type of exception
        raise InputError(f"not a readable workbook ({error})") from None


def _cell(unset: tuple[Any, ...], stored: Any, source: Any) -> str:
    value = stored.value
    if stored.data_type == "e":
        return Unreadable(f"is the error {value}")
    if source.data_type == "f" and stored.data_type == "n" and value in unset:
        return Unreadable(
            "is a formula that was never calculated; open the workbook in a spreadsheet program "
            "and save it, or write values in place of formulas"
        )
    if isinstance(value, str | None):
        return re.sub(r"[\r\n]+", " ", value or "")
    return typed(int(value) if isinstance(value, float) and value.is_integer() else value)


def _unless_pasted(rows: Rows) -> Rows | bytes:
    """The rows, or the text of a CSV file whose lines were pasted into the first column."""
    if any(any(row[1:]) or any(isinstance(cell, Unreadable) for cell in row) for row in rows):
        return rows
    return "\n".join("".join(row) for row in rows).encode()


def _check_size(archive: zipfile.ZipFile, max_bytes: int) -> None:
    """Reject a huge workbook: a sheet is read as the rectangle up to its furthest cell."""
    parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
    if sum(part.file_size for part in parts) > max_bytes:
        raise InputError(f"past the limit of {max_bytes >> 20} MiB once unpacked; use CSV or npz")
    total = 0
    for part in parts:
        rows = columns = 0
        for cell in _FILLED_CELL.finditer(archive.read(part)):
            rows = max(rows, int(cell[2]))
            columns = max(columns, 26 ** (len(cell[1]) - 1) * (cell[1][0] - 64))
        if (total := total + rows * columns) > _MAX_CELLS:
            raise InputError(
                f"its sheets span more than the limit of {numeral(_MAX_CELLS)} cells; clear any "
                "that lie far from the table"
            )
