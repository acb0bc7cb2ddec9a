"""Excel workbooks. Each sheet is converted to CSV text and passed to the CSV reader."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

from ucbms_jax._util.numerals import numeral
from ucbms_jax.errors import InputError, check_choice, within
from ucbms_jax.mdp.formats.csv_cells import NoHeader
from ucbms_jax.mdp.raw import RawMDP

_MAX_CELLS = 2 * 10**7
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def is_workbook(file: IO[bytes]) -> bool:
    found = False
    with suppress(Exception):  # the reader of npz files reports the damage
        found = "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
    file.seek(0)
    return found


def read_workbook(
    file: IO[bytes], read_table: Callable[[IO[bytes]], RawMDP], sheet: Any, max_bytes: int
) -> RawMDP:
    """Read the named `sheet`, or else the only sheet with a transition table's header."""
    texts = _as_csv(file, max_bytes)
    names = list(texts) if sheet is None else [check_choice("sheet", str(sheet), texts)]
    tables, errors = {}, []
    for name in names:
        try:
            with within(f"sheet {name!r}"):
                tables[name] = read_table(io.BytesIO(texts[name].encode()))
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


def _as_csv(file: IO[bytes], max_bytes: int) -> dict[str, str]:
    import pandas as pd

    try:
        _check_size(zipfile.ZipFile(file), max_bytes)
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            options = {"header": None, "dtype": object, "na_filter": False, "engine": "openpyxl"}
            frames = pd.read_excel(file, sheet_name=None, **options)
    except InputError:
        raise
    except ImportError:
        raise InputError("a workbook needs the `xlsx` extra; install it, or save as CSV") from None
    except Exception as error:  # a damaged file can raise any type of exception
        raise InputError(f"not a readable workbook ({error})") from None
    return {
        name: frame.replace(r"[\r\n]+", " ", regex=True).to_csv(
            header=False, index=False, na_rep="#ERROR"
        )
        for name, frame in frames.items()
    }


def _check_size(archive: zipfile.ZipFile, max_bytes: int) -> None:
    """Reject a huge workbook: pandas fills the whole rectangle up to a sheet's furthest cell."""
    parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
    if sum(part.file_size for part in parts) > max_bytes:
        raise InputError(f"past the limit of {max_bytes >> 20} MiB once unpacked; use CSV or npz")
    total = 0
    for part in parts:
        rows = columns = 0
        for cell in _FILLED_CELL.finditer(archive.read(part)):
            rows, columns = (
                max(rows, int(cell[2])),
                max(columns, 26 ** (len(cell[1]) - 1) * (cell[1][0] - 64)),
            )
        if (total := total + rows * columns) > _MAX_CELLS:
            raise InputError(
                f"its sheets span more than the limit of {numeral(_MAX_CELLS)} cells; clear any "
                "that lie far from the table"
            )
