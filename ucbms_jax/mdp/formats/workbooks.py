"""Excel workbooks. A sheet is written out as CSV, so it is read just as that table would be."""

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

_MOST_CELLS = 2 * 10**7
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def is_workbook(file: IO[bytes]) -> bool:
    found = False
    with suppress(Exception):  # the reader of npz files reports the damage
        found = "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
    file.seek(0)
    return found


def read_workbook(
    file: IO[bytes], read_table: Callable[[IO[bytes]], RawMDP], sheet: Any, most_bytes: int
) -> RawMDP:
    """From the `sheet` of that name, or else from the only one that has a table's header."""
    texts = _as_csv(file, most_bytes)
    names = list(texts) if sheet is None else [check_choice("sheet", str(sheet), texts)]
    tables, faults = {}, []
    for name in names:
        try:
            with within(f"sheet {name!r}"):
                tables[name] = read_table(io.BytesIO(texts[name].encode()))
        except NoHeader as error:
            faults.append(error)
        except InputError as error:
            if len(names) > 1:
                raise InputError(f'{error}; or choose another with sheet="NAME"') from None
            raise
    if len(tables) > 1:
        listed = " and ".join(map(repr, tables))
        raise InputError(f'the sheets {listed} each have a table; choose one with sheet="NAME"')
    if not tables:  # a header that was nearly found has a line
        nearest = [fault for fault in faults if ": line " in str(fault)] or faults
        raise nearest[0] if nearest else InputError("the workbook has no sheet")
    return next(iter(tables.values()))


def _as_csv(file: IO[bytes], most_bytes: int) -> dict[str, str]:
    import pandas as pd

    try:
        _check_size(zipfile.ZipFile(file), most_bytes)
        with warnings.catch_warnings(action="ignore"):  # of styles and the like
            options = {"header": None, "dtype": object, "na_filter": False, "engine": "openpyxl"}
            frames = pd.read_excel(file, sheet_name=None, **options)
    except InputError:
        raise
    except ImportError:
        raise InputError("a workbook needs the `xlsx` extra; install it, or save as CSV") from None
    except Exception as error:  # its readers raise all kinds on a damaged file
        raise InputError(f"not a readable workbook ({error})") from None
    return {
        name: frame.replace(r"[\r\n]+", " ", regex=True).to_csv(
            header=False, index=False, na_rep="#ERROR"
        )
        for name, frame in frames.items()
    }


def _check_size(archive: zipfile.ZipFile, most_bytes: int) -> None:
    """pandas fills in the whole rectangle up to a sheet's furthest cell."""
    parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
    if sum(part.file_size for part in parts) > most_bytes:
        raise InputError(f"past the limit of {most_bytes >> 20} MiB once unpacked; use CSV or npz")
    total = 0
    for part in parts:
        rows = columns = 0
        for cell in _FILLED_CELL.finditer(archive.read(part)):
            rows, columns = (
                max(rows, int(cell[2])),
                max(columns, 26 ** (len(cell[1]) - 1) * (cell[1][0] - 64)),
            )
        if (total := total + rows * columns) > _MOST_CELLS:
            raise InputError(
                f"its sheets span more than the limit of {numeral(_MOST_CELLS)} cells; clear any "
                "that lie far from the table"
            )
