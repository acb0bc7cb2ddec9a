"""Files of named arrays: the package's own npz format, and npz or MATLAB files with P and R.

MATLAB's MDP toolbox stores P and R as [S, S', A], or as cell arrays with a matrix per action.
"""

import io
import json
import math
import struct
import warnings
import zlib
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util import npz
from ucbms_jax._util.hardware import require_memory
from ucbms_jax._util.storage import check_format
from ucbms_jax.errors import InputError, check_choice, notify
from ucbms_jax.mdp.build import Transitions, as_floats, check_size
from ucbms_jax.mdp.formats.arrays import read_arrays
from ucbms_jax.mdp.raw import RawMDP

FORMAT_VERSION = 1
MAX_UNPACKED_BYTES = 4 * 2**30
_USED = ("P", "R", "start", "allowed", "gamma", "discount")
_NATIVE = ("about", "start", *Transitions._fields)
_COMPRESSED = 15  # the type code of a compressed element in a MAT-file
_HEAD_BYTES = 4096  # enough for a variable's type, shape and name


def read_npz(file: IO[bytes], name: str, options: dict[str, Any]) -> RawMDP:
    try:
        arrays = npz.read_arrays(
            file, MAX_UNPACKED_BYTES, lambda names: _USED if "P" in names else _NATIVE
        )
    except MemoryError as error:  # its header may claim any size
        raise InputError(f"not a readable npz file of plain arrays ({error})") from None
    if "about" in arrays and "P" not in arrays:
        if options:
            raise InputError(f"{', '.join(options)} does not apply to a file from MDP.save")
        try:
            return _from_native_format(arrays)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"damaged ({type(error).__name__}: {error})") from None
    return from_named_arrays(arrays, options)._replace(name=name)


def from_named_arrays(arrays: dict[str, Any], options: dict[str, Any], **usual: str) -> RawMDP:
    if not {"P", "R"} <= arrays.keys():
        raise InputError(f"needs arrays named P and R, but holds {', '.join(arrays) or 'none'}")
    for option in options:
        check_choice("option for a file of arrays", option, ("layout", "reward_layout"))
    if unused := sorted(arrays.keys() - set(_USED)):
        notify(f"arrays that were not used: {', '.join(map(repr, unused))}")
    start, allowed = arrays.get("start"), arrays.get("allowed")
    raw = read_arrays(arrays["P"], arrays["R"], start, allowed=allowed, **options, **usual)
    gamma: Any = arrays.get("gamma", other := arrays.get("discount"))
    differs = other is not None and not np.array_equal(gamma, other)
    return raw._replace(gamma=gamma, other_gamma=other if differs else None)


def write_npz(raw: RawMDP) -> bytes:
    about = {
        "format_version": FORMAT_VERSION,
        "name": raw.name,
        "gamma": raw.gamma,
        "state_ids": list(raw.labels.states),
        "action_ids": list(raw.labels.actions),
    }
    header, content = np.frombuffer(json.dumps(about).encode(), np.uint8), io.BytesIO()
    arrays = {"about": header, "start": raw.start, **raw.transitions._asdict()}
    npz.write_arrays(content, arrays, compress=True)
    return content.getvalue()


def _from_native_format(arrays: dict[str, NDArray[Any]]) -> RawMDP:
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
    return RawMDP(listed, allowed, about["name"], state_ids, action_ids, start, about["gamma"])


def read_matlab(file: IO[bytes], options: dict[str, Any]) -> RawMDP:
    from scipy import io as matlab
    from scipy import sparse

    try:
        # SciPy warns that it will return sparse arrays in place of matrices; both work.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            names, in_use = _variables(file)
            found = matlab.loadmat(in_use, variable_names=_USED)
    except InputError:
        raise
    except NotImplementedError:
        raise InputError("MATLAB's -v7.3 files are not supported; save it with -v7") from None
    except Exception as error:  # a damaged file can raise any type of exception
        raise InputError(f"not a readable MATLAB file ({error})") from None

    # MATLAB has no vectors or scalars, and drops trailing axes of length 1.
    found = {name: found.get(name) for name in names if name[:2] != "__"}
    for name, value in found.items():
        if value is None:
            continue
        if value.dtype == object:
            found[name] = list(value.ravel())
        elif name not in ("P", "R") and sparse.issparse(value):
            require_memory(8.0 * math.prod(value.shape), name, "remove it, or rename it")
            found[name] = value.toarray()
    for name in found.keys() & {"gamma", "discount", "start"}:
        found[name] = np.squeeze(found[name])
    usual, P = "SS'A", found.get("P")
    if isinstance(P, list):
        options = {"layout": "ASS'"} | options
    elif P is not None and "layout" not in options:
        if P.ndim == 2 and P.shape[0] == P.shape[1]:
            found["P"], options = [P], {"layout": "ASS'"} | options
        elif P.ndim > 2 and P.shape[0] != P.shape[1]:
            usual = "SAS'"
    if "R" in found and P is not None:
        options = _shape_rewards(found, options)

    raw = from_named_arrays(found, options, usual_layout=usual)
    if raw.start is not None and np.ndim(raw.start) == 0:
        if len(raw.allowed) > 1:
            raise InputError("its start could count from 0 or from 1; store a probability vector")
        return raw._replace(start=None)
    return raw


def _variables(file: IO[bytes]) -> tuple[list[str], IO[bytes]]:
    """The names in a MAT-file, and a file of just the variables to read, if they fit in memory.

    SciPy sees only the head of any other, as it may unpack 100 MB to find a variable's name.
    """
    from scipy.io import whosmat

    header = file.read(128)
    if not (order := {b"IM": "<", b"MI": ">"}.get(header[126:])):  # version 4 is not compressed
        return [name for name, *_ in whosmat(file)], file
    whosmat(io.BytesIO(header))  # which rejects a later version
    names, spans, total = [], [], 0.0
    while tag := file.read(8):
        (element, length), start = struct.unpack(f"{order}2I", tag), file.tell() - 8
        head = tag + file.read(min(length, _HEAD_BYTES))
        if element == _COMPRESSED:
            head = zlib.decompressobj().decompress(head[8:], _HEAD_BYTES)
        name, shape, kind = whosmat(io.BytesIO(header + head))[0]
        names.append(name)
        if name in _USED:
            spans.append((start, 8 + length))
            as_dense = 0 if kind in ("sparse", "logical") else 8.0 * math.prod(shape)
            total += max(length, struct.unpack(f"{order}2I", head[:8])[1], as_dense)
        file.seek(start + 8 + length)
    if total > MAX_UNPACKED_BYTES:
        raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB")
    require_memory(3 * total, "unpacking it", "store P and R as sparse matrices")
    (in_use := io.BytesIO()).write(header)
    for start, length in spans:
        file.seek(start)
        in_use.write(file.read(length))
    return names, in_use


def _shape_rewards(found: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Restore R's intended shape in `found`, and return the options with its `reward_layout`."""
    P, R = found["P"], found["R"]
    by_action = isinstance(P, list)
    if isinstance(R, list):
        return {"reward_layout": "ASS'"} | options
    if R.ndim >= 3:
        return {"reward_layout": "SS'A"} | options if by_action else options
    sizes = np.shape(P[0]) if by_action else P.shape
    if 1 in R.shape and max(R.shape) > 1 and sizes.count(max(R.shape)) >= 2:
        found["R"] = np.ravel(R.toarray() if hasattr(R, "toarray") else R)  # one for each state
    elif by_action and len(P) == 1 and R.shape == sizes and R.shape != (1, 1):
        found["R"] = [R]
    elif by_action and R.shape == (sizes[0], len(P)):
        return {"reward_layout": "SA"} | options
    return options
