"""Transitions from dense or sparse arrays, in any order of their axes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from ucbms_jax.errors import InputError, notify
from ucbms_jax.mdp.build import Id, Transitions, as_floats, machine_epsilon
from ucbms_jax.mdp.formats.frames import Arrays, by_label
from ucbms_jax.mdp.raw import RawMDP

# Which of an array's axes are the state, the action and the next state.
LAYOUTS = {
    "SAS'": (0, 1, 2),
    "ASS'": (1, 0, 2),
    "AS'S": (2, 0, 1),
    "SS'A": (0, 2, 1),
    "S'SA": (1, 2, 0),
    "S'AS": (2, 1, 0),
}


class _Entries(NamedTuple):
    """The non-zero entries of an array over (state, action, next state), and optionally outcome."""

    coords: tuple[NDArray[Any], ...]
    values: NDArray[np.float64]
    shape: tuple[int, ...]


def read_arrays(
    P: Any,
    R: Any,
    start: Any = None,
    *,
    layout: str | None = None,
    reward_layout: str | None = None,
    allowed: Any = None,
    state_ids: Sequence[Id] | None = None,
    action_ids: Sequence[Id] | None = None,
    usual_layout: str = "SAS'",
) -> RawMDP:
    """Read the arguments of `MDP.from_arrays`. `usual_layout` is the source's default layout."""
    layout = layout and _parse_layout("layout", layout, list(LAYOUTS))
    reward_layout = reward_layout and _parse_layout(
        "reward_layout", reward_layout, [*LAYOUTS, "SA", "AS"]
    )
    given = by_label(Arrays(P, R, start, allowed, layout, reward_layout, state_ids, action_ids))
    P, R, allowed, reward_layout = given.P, given.R, given.allowed, given.reward_layout
    if isinstance(P, Mapping):
        raise InputError(
            "P is a dict, but not of data frames; pass a list with a matrix for each action and "
            'layout="ASS\'", or give a table P[s][a] of outcomes to MDP.from_gymnasium'
        )
    stated = given.layout or ("ASS'" if _is_sparse_list(P) else None)
    layout = stated or usual_layout

    if allowed is not None:
        allowed = as_floats("allowed", allowed)
        if allowed.ndim == 2:
            P = _patched(P, _shape_in(layout, *allowed.shape))
            R = _patched(R, _reward_shape(R, allowed.shape, layout, reward_layout))
    unit = machine_epsilon(P[0] if isinstance(P, list | tuple) and P else P)
    if _is_dense_matrix("P", P):  # a row for each pair, as in a sparse matrix
        P = coo_array(as_floats("P", P))
    p_entries = _entries("P", P, layout)
    size = p_entries.shape[:2]
    mask = np.ones(size) if allowed is None else allowed
    if mask.shape != size or not np.isin(mask, (0, 1)).all():
        raise InputError(f"allowed must be booleans of shape {size}, got shape {mask.shape}")
    if _is_sparse(P) and P.ndim == 2 and layout.endswith("S'") and size[1] > 1:
        R, reward_layout = _along_rows(R, size, layout, reward_layout)
    if _is_sparse(P) and _is_dense_matrix("R", R) and np.shape(R) == P.shape != size:
        R = coo_array(as_floats("R", R))
    rewards = _rewards(R, p_entries, mask == 1, layout, reward_layout)
    if stated is None and size[0] == size[1] > 1:
        notify(
            "with as many states as actions, P's shape does not identify its axes, which were read "
            f'as {layout}; give layout, which is "ASS\'" for one matrix for each action'
        )
    states, actions, next_states = p_entries.coords[:3]
    listed = Transitions(states, actions, next_states, p_entries.values, rewards)
    return RawMDP(
        listed, mask == 1, "mdp", given.state_ids, given.action_ids, given.start, unit=unit
    )


def _parse_layout(name: str, given: str, choices: list[str]) -> str:
    letters = "".join(c for c in str(given).upper().replace("’", "'") if c not in "[](), _")
    letters = {"SAS": "SAS'", "ASS": "ASS'"}.get(letters, letters)
    if letters not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {given!r}")
    return letters


def _shape_in(layout: str, states: int, actions: int) -> tuple[int, ...]:
    return tuple(actions if axis == LAYOUTS[layout][1] else states for axis in range(3))


def _reward_shape(R: Any, size: Any, layout: str, reward_layout: str | None) -> tuple[int, ...]:
    def depth(values: Any) -> int:
        if isinstance(values, np.ndarray) and values.dtype != object:
            return values.ndim
        return 1 + max(map(depth, values), default=0) if _is_nested(values) else 0

    if depth(R) >= 3:
        return _shape_in(reward_layout if reward_layout in LAYOUTS else layout, *size)
    return tuple(size[::-1] if reward_layout == "AS" else size)[: depth(R)]


def _is_nested(values: Any) -> bool:
    return isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim > 0)


def _patched(values: Any, shape: tuple[int, ...]) -> Any:
    """Fill missing or non-numeric entries with NaN, which is valid only for unavailable pairs."""

    def patched(part: Any, shape: tuple[int, ...]) -> Any:
        try:
            if (whole := as_floats("", part)).shape == shape:
                return whole
        except InputError:
            pass
        result = np.full(shape, np.nan)
        if shape and _is_nested(part) and len(part) <= shape[0]:
            for index, inner in enumerate(part):
                result[index] = patched(inner, shape[1:])
        return result

    if not _is_nested(values) or _is_sparse_list(values):
        return values
    try:
        as_floats("", values)
    except InputError:
        return patched(values, shape)
    return values


def _is_sparse(array: Any) -> bool:
    return hasattr(array, "tocoo")


def _is_sparse_list(array: Any) -> bool:
    return isinstance(array, list | tuple) and any(map(_is_sparse, array))


def _is_dense_matrix(name: str, array: Any) -> bool:
    return not (_is_sparse(array) or _is_sparse_list(array)) and as_floats(name, array).ndim == 2


def _entries(name: str, array: Any, layout: str) -> _Entries:
    if _is_sparse_list(array):
        index, values, shape = _stacked_entries(name, array)
    elif _is_sparse(array):
        index, values, shape = _sparse_entries(name, array, layout)
    else:
        dense = np.atleast_1d(as_floats(name, array))
        index, shape = np.nonzero(dense), dense.shape
        values = dense[index]

    def fits(axes: tuple[int, ...]) -> bool:
        return len(shape) in (3, 4) and shape[axes[0]] == shape[axes[2]] and 0 not in shape

    if not fits(LAYOUTS[layout]):
        others = " or ".join(f'layout="{key}"' for key, order in LAYOUTS.items() if fits(order))
        hint = f"; it would fit {others}" if others else ""
        raise InputError(f"{name} has shape {shape}, which does not fit the layout {layout}{hint}")
    axes = (*LAYOUTS[layout], 3)[: len(shape)]
    ordered = tuple(index[axis].astype(np.int64) for axis in axes)
    return _Entries(ordered, as_floats(name, values), tuple(shape[axis] for axis in axes))


def _stacked_entries(name: str, matrices: Any) -> _Entries:
    shapes = {np.shape(matrix) for matrix in matrices if matrix is not None}
    if len(shapes) != 1 or len(shape := next(iter(shapes))) != 2:
        raise InputError(f"the matrices in {name} must have one shape, got {sorted(shapes)}")
    parts = [coo_array(shape if matrix is None else matrix) for matrix in matrices]
    first = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])
    rows, columns, values = (
        np.concatenate([getattr(part, field) for part in parts]) for field in ("row", "col", "data")
    )
    return _Entries((first, rows, columns), values, (len(parts), *shape))


def _sparse_entries(name: str, array: Any, layout: str) -> _Entries:
    """The entries of a 3-D sparse array, or of a matrix with rows over the first two axes."""
    entries = array.tocoo()
    if entries.ndim != 2:
        return _Entries(entries.coords, entries.data, entries.shape)
    (rows, columns), action_last = entries.shape, layout.endswith("A")
    states = math.isqrt(rows) if action_last else columns
    shape = _shape_in(layout, states, columns if action_last else rows // max(states, 1))
    if 0 in shape or shape[0] * shape[1] != rows:
        wanted = "(S·S, A)" if action_last else "(S·A, S)"
        raise InputError(f"a sparse matrix {name} must have shape {wanted}, got {entries.shape}")
    return _Entries((*np.divmod(entries.row, shape[1]), entries.col), entries.data, shape)


def _along_rows(R: Any, size: tuple[int, ...], layout: str, reward_layout: str | None) -> Any:
    """R and its layout, after reshaping a vector with one reward for each row of a sparse P."""
    flat = (math.prod(size),), (math.prod(size), 1), (1, math.prod(size))
    if _is_sparse_list(R) or (R if _is_sparse(R) else as_floats("R", R)).shape not in flat:
        return R, reward_layout
    order = reward_layout if reward_layout in ("SA", "AS") else layout[:2]
    return np.reshape(
        R.toarray() if _is_sparse(R) else R, size[:: -1 if order == "AS" else 1]
    ), order


def _rewards(
    R: Any, p_entries: _Entries, allowed: NDArray[np.bool_], layout: str, reward_layout: str | None
) -> NDArray[Any]:
    size, actions = p_entries.shape[:2]
    by_pair = (size, actions), (actions, size), (size,)
    if _is_sparse(R) and R.shape in by_pair and reward_layout not in LAYOUTS:
        R = R.toarray()
    if _is_sparse_list(R) and all(np.shape(part) == (size, 1) for part in R):
        R = [part.toarray() if _is_sparse(part) else part for part in R]
    if not (_is_sparse(R) or _is_sparse_list(R)):
        R, order = as_floats("R", R), reward_layout or layout
        if R.ndim == 3 and size > 1 and order in LAYOUTS and R.shape[LAYOUTS[order][2]] == 1:
            R, reward_layout = R.squeeze(LAYOUTS[order][2]), order.replace("S'", "")  # no s' in it
        if len(p_entries.shape) == 4 and R.shape == p_entries.shape[3:] != (1,):
            if len(R) == size:
                notify(
                    "R was read as the reward of each outcome along P's fourth axis; for a reward "
                    "for each state, sum P over that axis"
                )
            return np.asarray(R[p_entries.coords[3]])
        if R.ndim < 3:
            return _pair_rewards(R, size, actions, layout, reward_layout)[p_entries.coords[:2]]

    if reward_layout not in (None, *LAYOUTS):
        raise InputError(f"R has three axes, which does not fit reward_layout {reward_layout}")
    r_entries = _entries("R", R, reward_layout or layout)
    if r_entries.shape != p_entries.shape:
        raise InputError(
            f"R has shape {r_entries.shape} as [S, A, S'], but P has {p_entries.shape}"
        )
    keys, merged = np.unique(
        np.ravel_multi_index(r_entries.coords, r_entries.shape), return_inverse=True
    )
    wanted = np.ravel_multi_index(p_entries.coords, p_entries.shape)
    values = np.append(np.bincount(merged, r_entries.values), 0.0)
    found = np.searchsorted(keys, wanted)
    rewards = np.where(np.append(keys, -1)[found] == wanted, values[found], 0.0)

    in_use = np.zeros_like(allowed)
    in_use[p_entries.coords[:2]] = True
    for entry in np.flatnonzero(
        np.isnan(r_entries.values) & (in_use & allowed)[r_entries.coords[:2]]
    )[:1]:
        place = "state {}, action {}, next state {}".format(*(i[entry] for i in r_entries.coords))
        raise InputError(f"the reward of {place} is NaN; it must be finite")
    if reward_layout is None and layout == "AS'S" and len(keys):
        notify(
            "R was read in P's layout, AS'S. If it is [A, S, S'] instead, pass "
            'reward_layout="ASS\'"; pass reward_layout="AS\'S" to silence this'
        )
    return rewards


def _pair_rewards(
    R: NDArray[np.float64], size: int, actions: int, layout: str, reward_layout: str | None
) -> NDArray[np.float64]:
    if R.shape == (size,) and reward_layout is None:
        return np.broadcast_to(R[:, None], (size, actions))
    action_first = layout.replace("S'", "") == "AS"
    if R.shape == (size, actions) and reward_layout in (None, "SA"):
        if reward_layout is None and action_first and size == actions and (R != R.T).any():
            notify('R is square and was read as [S, A]; say reward_layout="SA" or "AS" to be sure')
        return R
    if R.shape == (actions, size) and (
        reward_layout == "AS" or (not reward_layout and action_first)
    ):
        return R.T
    raise InputError(
        f"R has shape {R.shape}; for {size} states and {actions} actions it must be ({size},), "
        f'({size}, {actions}), ({actions}, {size}) with reward_layout="AS", or the shape of P'
    )
