"""MATLAB files with P and R, as its MDP toolbox has them: [S, S', A], or a cell for each action."""

from typing import IO, Any

import numpy as np

from ucbms_jax.errors import InputError
from ucbms_jax.mdp.formats.npz import from_named_arrays
from ucbms_jax.mdp.listing import Listing


def read_matlab(file: IO[bytes], options: dict[str, Any]) -> Listing:
    from scipy import io, sparse

    try:
        found = {name: value for name, value in io.loadmat(file).items() if name[:2] != "__"}
    except NotImplementedError:
        raise InputError("MATLAB's -v7.3 files are not supported; save it with -v7") from None
    except Exception as error:  # SciPy raises all kinds on a damaged file
        raise InputError(f"not a readable MATLAB file ({error})") from None

    # MATLAB has no vectors or scalars, and drops trailing axes of length 1.
    for name, value in found.items():
        if value.dtype == object:
            found[name] = list(value.ravel())
        elif name not in ("P", "R") and sparse.issparse(value):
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

    listing = from_named_arrays(found, options, usual_layout=usual)
    if listing.start is not None and np.ndim(listing.start) == 0:
        if len(listing.allowed) > 1:
            raise InputError("its start could count from 0 or from 1; store a vector of chances")
        return listing._replace(start=None)
    return listing


def _shape_rewards(found: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Give R the axes that it had for its author, and return the options that say so."""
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
