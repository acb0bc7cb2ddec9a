"""Reading and writing npz files. Nothing is unpickled, and a corrupt file raises `InputError`.

A sweep stores dozens of small arrays per cell. NumPy and `zipfile` spend longer on their headers
than a short run takes, so small files use a fast path with cached headers.
"""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import IO, Any

import numpy as np

from ucbms_jax.errors import InputError

_SMALL_BYTES = 2**16
_HEADER_START = 10  # after the magic string, the version 1.0 and the header's length
_PLAIN_ENTRY = struct.pack("<5H", 20, 0x800, 0, 0, 33)  # zip 2.0, UTF-8, not compressed, 1980
_SIZES, _PLACE, _END = struct.Struct("<3LH2x"), struct.Struct("<10xL"), struct.Struct("<4s4x2H2L2x")
_MEMBER, _LISTED = b"PK\3\4" + _PLAIN_ENTRY, b"PK\1\2" + _PLAIN_ENTRY[:2] + _PLAIN_ENTRY


def write_arrays(file: IO[bytes], arrays: Mapping[str, Any], compress: bool = False) -> None:
    """Write arrays as `np.savez` does. `compress` applies only to a large file."""
    if sum(array.nbytes for array in arrays.values()) > _SMALL_BYTES:
        return (np.savez_compressed if compress else np.savez)(file, **arrays)
    file.write(
        _zipped({name: _header(x.dtype, x.shape) + x.tobytes() for name, x in arrays.items()})
    )


def _zipped(contents: Mapping[str, bytes]) -> bytes:
    members, directory, place = list[bytes](), list[bytes](), 0
    for key, data in contents.items():
        name = f"{key}.npy".encode()
        sizes = _SIZES.pack(zlib.crc32(data), len(data), len(data), len(name))
        directory += _LISTED, sizes, _PLACE.pack(place), name
        members += _MEMBER, sizes, name, data
        place += len(_MEMBER) + len(sizes) + len(name) + len(data)
    listing = b"".join(directory)
    end = _END.pack(b"PK\5\6", len(contents), len(contents), len(listing), place)
    return b"".join([*members, listing, end])


@lru_cache(maxsize=1024)
def _header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    empty, file = np.zeros(shape, dtype), io.BytesIO()
    np.save(file, empty, allow_pickle=False)
    return file.getvalue()[: file.tell() - empty.nbytes]


def read_arrays(
    file: IO[bytes], most_bytes: float = math.inf, wanted: Callable[[list[str]], Any] = list
) -> dict[str, Any]:
    """Read arrays by name. `wanted` selects from the names, and the others may be `None`."""
    try:
        return _if_small(file.read(2 * _SMALL_BYTES)) or _unzipped(file, most_bytes, wanted)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise InputError(f"not a readable npz file of plain arrays ({error})") from None


def _unzipped(file: IO[bytes], most_bytes: float, wanted: Any) -> dict[str, Any]:
    with zipfile.ZipFile(file) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise InputError(
                "a zip archive or such a spreadsheet is not supported; unpack it, or save it as CSV"
            )
        arrays: dict[str, Any] = dict.fromkeys(name[:-4] for name in archive.namelist())
        members = {key: archive.getinfo(f"{key}.npy") for key in wanted([*arrays]) if key in arrays}
        if sum(member.file_size for member in members.values()) > most_bytes:
            raise InputError(f"unpacks to more than the limit of {most_bytes / 2**30:g} GiB")
        for key, info in members.items():
            with archive.open(info) as member:
                try:
                    arrays[key] = np.lib.format.read_array(member, allow_pickle=False)
                except ValueError as error:
                    raise ValueError(f"{key}: {error}") from None
                member.read()  # reading to its end is what checks its CRC
    return arrays


def _if_small(file: bytes) -> dict[str, Any] | None:
    """The arrays, if the file is byte for byte what `_zipped` makes of them."""
    contents, arrays, end = {}, {}, 0
    while file.startswith(_MEMBER, end) and (name := end + len(_MEMBER) + _SIZES.size) < len(file):
        _, size, _, length = _SIZES.unpack_from(file, name - _SIZES.size)
        end = name + length + size
        contents[file[name : name + length - 4].decode()] = file[name + length : end]
    if _zipped(contents) != file:
        return None
    for key, data in contents.items():
        start = _HEADER_START + int.from_bytes(data[8:_HEADER_START], "little")
        if not (layout := _layout(data[:start])):
            return None
        arrays[key] = np.frombuffer(data, layout[0], offset=start).reshape(layout[1]).copy()
    return arrays


@lru_cache(maxsize=1024)
def _layout(header: bytes) -> tuple[np.dtype[Any], tuple[int, ...]] | None:
    """The dtype and shape in a header, or `None` unless it is for a numeric array in C order."""
    file = io.BytesIO(header)
    if np.lib.format.read_magic(file) != (1, 0):
        return None
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
    return None if is_fortran or dtype.kind not in "biuf" else (dtype, shape)
