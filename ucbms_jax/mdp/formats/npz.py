"""NumPy archives: the package's own format, and plain arrays named P and R."""

import io
import json
import zipfile
import zlib
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.errors import InputError, check_choice, notify
from ucbms_jax.mdp.build import Transitions, as_floats, check_size
from ucbms_jax.mdp.formats.arrays import read_arrays
from ucbms_jax.mdp.listing import Listing
from ucbms_jax.storage import check_format

FORMAT_VERSION = 1
MAX_UNPACKED_BYTES = 4 * 2**30


def read_npz(file: IO[bytes], name: str, options: dict[str, Any]) -> Listing:
    arrays = _arrays(file)
    if "about" in arrays:
        if options:
            raise InputError(f"{', '.join(options)} does not apply to a file from MDP.save")
        try:
            return _from_own_format(arrays)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"damaged ({type(error).__name__}: {error})") from None
    return from_named_arrays(arrays, options)._replace(name=name)


def from_named_arrays(arrays: dict[str, Any], options: dict[str, Any], **usual: str) -> Listing:
    if not {"P", "R"} <= arrays.keys():
        raise InputError(f"needs arrays named P and R, but holds {', '.join(arrays) or 'none'}")
    for option in options:
        check_choice("option for a file of arrays", option, ("layout", "reward_layout"))
    if unused := sorted(arrays.keys() - {"P", "R", "start", "allowed", "gamma", "discount"}):
        notify(f"arrays that were not used: {', '.join(map(repr, unused))}")
    start, allowed = arrays.get("start"), arrays.get("allowed")
    listing = read_arrays(arrays["P"], arrays["R"], start, allowed=allowed, **options, **usual)
    return listing._replace(gamma=arrays.get("gamma", arrays.get("discount")))


def write_npz(listing: Listing) -> bytes:
    about = {
        "format_version": FORMAT_VERSION,
        "name": listing.name,
        "gamma": listing.gamma,
        "state_ids": list(listing.labels.states),
        "action_ids": list(listing.labels.actions),
    }
    header, content = np.frombuffer(json.dumps(about).encode(), np.uint8), io.BytesIO()
    np.savez_compressed(content, about=header, start=listing.start, **listing.transitions._asdict())
    return content.getvalue()


def _arrays(file: IO[bytes]) -> dict[str, NDArray[Any]]:
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise InputError(
                "a zip archive or spreadsheet is not supported; unpack it, or save it as CSV"
            )
        if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
            raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB")
        file.seek(0)
        with np.load(file, allow_pickle=False) as arrays:
            return dict(arrays)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, MemoryError) as error:
        raise InputError(f"not a readable npz file of plain arrays ({error})") from None


def _from_own_format(arrays: dict[str, NDArray[Any]]) -> Listing:
    about = json.loads(arrays["about"].tobytes())
    check_format("it", about["format_version"], FORMAT_VERSION)
    state_ids, action_ids = about["state_ids"], about["action_ids"]
    check_size(len(state_ids), len(action_ids), 1)
    indices = [arrays[field] for field in Transitions._fields[:3]]
    numbers = [as_floats(field, arrays[field]) for field in Transitions._fields[3:]]
    if len({column.shape for column in indices + numbers}) != 1:
        raise ValueError("its columns differ in length")
    np.ravel_multi_index(indices, (len(state_ids), len(action_ids), len(state_ids)))  # range check
    allowed = np.zeros((len(state_ids), len(action_ids)), bool)
    allowed[indices[0], indices[1]] = True
    listed, start = Transitions(*indices, *numbers), arrays.get("start")
    return Listing(listed, allowed, about["name"], state_ids, action_ids, start, about["gamma"])
