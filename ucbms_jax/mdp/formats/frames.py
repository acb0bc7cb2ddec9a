"""Align the containers that hold an MDP's arrays (pandas, xarray and others) by their labels.

Each is first converted to lists, arrays or pandas objects. An axis with a default index (0, 1, ...)
counts as unlabelled, and is read by position.
"""

import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ucbms_jax.errors import InputError, notify
from ucbms_jax.mdp.build import plain_id
from ucbms_jax.mdp.formats.csv_cells import Rows, typed
from ucbms_jax.mdp.formats.csv_table import role_of

Ids = Sequence[Any] | None
_ROLES = "state", "action", "next_state", "outcome"
_LETTERS = dict(zip(_ROLES, ("S", "A", "S'"), strict=False))


class Arrays(NamedTuple):
    """The arguments of `MDP.from_arrays`."""

    P: Any
    R: Any
    start: Any
    allowed: Any
    layout: str | None
    reward_layout: str | None
    state_ids: Ids
    action_ids: Ids


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")  # slow to import, and already loaded if a frame exists
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def _is_xarray(value: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray)


def converted(value: Any, is_part: bool = False) -> Any:
    """Convert object arrays to lists, and anything with `to_pandas` to pandas, one level deep."""
    if isinstance(value, np.ndarray) and value.dtype == object and not np.ma.isMaskedArray(value):
        value = value.tolist()
    if _is_xarray(value):
        if value.ndim not in (1, 2):
            return value if value.ndim else value.item()
        roles = list(map(role_of, value.dims))
        is_transposed = roles[-1] == "state" or roles[0] == "next_state"
        return (value.T if is_transposed else value).to_pandas()
    if hasattr(value, "data_vars") and len(value.dims) > 1:  # an xarray.Dataset
        raise InputError("pass a dataset's arrays, as in MDP.from_arrays(data.P, data.R, gamma)")
    if hasattr(value, "to_pandas"):
        return value.to_pandas()
    if is_part or not isinstance(value, list | tuple | dict):
        return value
    if isinstance(value, dict):
        return {key: converted(part, True) for key, part in value.items()}
    parts = [converted(part, True) for part in value]
    return tuple(parts) if isinstance(value, tuple) else parts


def rows_of_frame(table: Any) -> Rows:
    """A frame's header and rows as typed cells. A named index gives the first columns."""
    import pandas as pd

    table, columns = pd.DataFrame(table), []
    if any(name is not None for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    for name, column in table.items():
        if column.dtype == object:  # its cells need not be hashable
            codes, values = np.where(column.isna(), -1, np.arange(len(column))), column
        else:
            codes, values = pd.factorize(column)  # a missing value has the code -1
        cells = np.array([*map(typed, np.asarray(values)), ""], object)
        columns.append([str(name[0] if isinstance(name, tuple) else name), *cells[codes]])
    return list(map(list, zip(*columns, strict=True)))


def _by_dimension(given: Arrays) -> Arrays:
    """Rename xarray dimensions to their roles (state, action, ...), and set the layouts."""
    roles: dict[Any, str] = {}

    def named(name: str, array: Any, layout: str | None) -> Any:
        order = [_ROLES["SAN".index(axis)] for axis in (layout or "SAN").replace("S'", "N")]
        order = [*order, "outcome"] if array.ndim >= len(order) else list(_ROLES)
        known = [roles.get(dim) or role_of(dim) for dim in array.dims]
        free = (role for role in order if role not in known)
        found = [role if role in _ROLES else next(free, "") for role in known]
        if len(set(found) - {""}) < array.ndim or (layout and found != order[: len(found)]):
            against = f" in the layout {layout}" if layout and array.ndim <= len(order) else ""
            raise InputError(
                f"the dimensions {array.dims} of {name} do not fit{against}; name them state, "
                "action and next_state, or pass `.to_numpy()` to go by position"
            )
        renaming = dict(zip(array.dims, found, strict=True))
        # xarray's default names (dim_0, ...) do not correspond between arrays.
        roles.update({d: role for d, role in renaming.items() if not str(d).startswith("dim_")})
        return array.reset_coords(drop=True).rename(renaming)

    P, R, layout = given.P, given.R, given.layout
    if _is_xarray(P) and P.ndim > 2:
        is_clear = layout or any(map(role_of, P.dims))
        P = named("P", P, layout)
        own = [role for role in P.dims if role != "outcome"]  # a plain R follows this order
        layout = "".join(_LETTERS[role] for role in own) if is_clear else None
        given = given._replace(P=P.transpose(*own, ...), layout=layout)
    if _is_xarray(R) and R.ndim:
        is_named = all(roles.get(dim) or role_of(dim) for dim in R.dims)
        stated = given.reward_layout or (layout if R.ndim > 2 and not is_named else None)
        R = named("R", R, stated).transpose(*_ROLES, missing_dims="ignore")
        if "outcome" in R.indexes and _is_xarray(P) and "outcome" in P.indexes:
            R = R.isel(outcome=_order("R", R.indexes["outcome"], P.indexes["outcome"].tolist()))
        if R.dims != _ROLES[: R.ndim] or (_is_xarray(P) and 2 < R.ndim < P.ndim):
            if not _is_xarray(P):
                raise InputError(f"R has only the dimensions {R.dims}; broadcast it against P")
            R = R.expand_dims({d: P.sizes[d] for d in P.dims if d not in R.dims})
            R = R.transpose(*_ROLES, missing_dims="ignore")
        reward_axes = (
            "SAS'" if R.ndim > 2 else "SA" if R.ndim == 2 and (is_named or stated) else None
        )
        given = given._replace(R=R, reward_layout=reward_axes)
    if _is_xarray(given.allowed):
        given = given._replace(
            allowed=named("allowed", given.allowed, None).transpose("state", ...)
        )
    return given


def by_label(given: Arrays) -> Arrays:
    """Align the arguments by label and convert them to plain arrays, with ids from P's labels."""
    given = _by_dimension(given)
    given = Arrays._make((*map(converted, given[:4]), *given[4:]))
    if _is_stack(given.P):
        P, layout, states, actions = _cube("P", given.P, given.layout, *given[-2:])
        given = given._replace(P=P, layout=layout, state_ids=states, action_ids=actions)
    states, actions = _orders(given)
    if _is_stack(given.R):
        R, layout, *ids = _cube("R", given.R, given.reward_layout or given.layout, states, actions)
        if any(
            isinstance(own[0], str)
            for own, known in zip(ids, (states, actions), strict=True)
            if own and known is None
        ):
            notify("P has no labels, so it was taken in the order of R's; give its ids to be sure")
        given = given._replace(R=R, reward_layout=layout)
    elif is_pandas(given.R):
        R, by_name = aligned("R", given.R, states, actions, given.reward_layout == "AS")
        given = given._replace(R=R, reward_layout="SA" if by_name else given.reward_layout)
    if is_pandas(given.allowed):
        given = given._replace(allowed=aligned("allowed", given.allowed, states, actions)[0])
    given = given._replace(start=start_by_label(given.start))
    if states is not None and given.state_ids is None:  # the labels did not come from P
        given = given._replace(start=_as_positions(given.start, states))
    return given


def start_by_label(start: Any) -> Any:
    start = converted(start)
    is_labelled = is_pandas(start) and start.ndim == 1 and _labels(start.index)
    return start.to_dict() if is_labelled else start


def aligned(name: str, frame: Any, states: Ids, actions: Ids, flipped: bool = False) -> Any:
    """A Series [S] or frame [S, A] as an array in id order, and whether its axes are identified."""
    if frame.ndim == 1 and frame.index.nlevels == 2 and not _same(_labels(frame.index), states):
        frame = frame.unstack()
    if frame.ndim == 1:
        return frame.to_numpy()[_order(name, frame.index, states)], False
    upright, transposed = (
        _same(_labels(side.index), states) or _same(_labels(side.columns), actions)
        for side in (frame, frame.T)
    )
    flipped = transposed if upright != transposed else flipped
    frame = frame.T if flipped else frame
    rows, columns = _order(name, frame.index, states), _order(name, frame.columns, actions)
    return frame.to_numpy()[rows][:, columns], flipped or upright != transposed


def _is_stack(value: Any) -> bool:
    """Whether `value` has three axes: an xarray, several frames, or a frame indexed by pairs."""
    if _is_xarray(value):
        return True
    if is_pandas(value):
        return bool(value.ndim == 2 and value.index.nlevels == 2 and _has_pair_rows(value))
    parts = list(value.values()) if isinstance(value, Mapping) else value
    return isinstance(parts, list | tuple) and any(is_pandas(p) and p.ndim == 2 for p in parts)


def _has_pair_rows(frame: Any) -> bool:
    """Whether a two-level index holds state-action pairs, and not, say, a grid's coordinates.

    For pairs, one level holds states, which also label the columns.
    """
    columns = set(map(str, frame.columns))
    return any(set(map(str, frame.index.unique(level))) <= columns for level in (0, 1))


def _cube(name: str, value: Any, layout: str | None, states: Ids, actions: Ids) -> Any:
    """An array with three axes, its layout if that is known, and the ids along it."""
    if _is_xarray(value):
        here, chosen, there = (value.indexes.get(role) for role in _ROLES[:3])
        axes = [there if here is None else here, chosen, here if there is None else there]
        # P keeps its own order, which any plain array beside it follows.
        arranged: Any = list if name == "P" else _natural
        states, actions = (
            arranged(axis.tolist()) if ids is None and axis is not None else ids
            for ids, axis in ((states, axes[0]), (actions, chosen))
        )
        orders = map(partial(_order, name), axes, (states, actions, states))
        return value.isel(dict(zip(_ROLES, orders, strict=False))).values, layout, states, actions
    if is_pandas(value):
        rows = value.index.unique(1)
        value = {key: value.loc[key].reindex(rows, fill_value=0) for key in value.index.unique(0)}
    frames = list(value.values()) if isinstance(value, Mapping) else list(value)
    if not all(is_pandas(frame) and frame.ndim == 2 for frame in frames):
        raise InputError(f"{name} mixes data frames with other things")
    keys = list(value) if isinstance(value, Mapping) else None
    axes = [keys, _labels(frames[0].index), _labels(frames[0].columns)]
    if layout is None:
        rows, columns = (set(map(str, axis)) for axis in frames[0].axes)
        if rows != columns:
            layout = "SAS'"
        elif len(frames) != len(rows) or (axes[1] and not _same(keys, axes[1])):
            layout = "ASS'"
    roles = (layout or "SAS'").replace("'", "")
    if len(roles) != 3:
        raise InputError(f"{name} has three axes, which does not fit reward_layout {layout}")
    known = {"S": states, "A": actions}
    for role, labels in zip(roles, axes, strict=True):
        if known[role] is None and labels:
            known[role] = _natural(labels)
    first, second, third = (known[role] for role in roles)
    places = np.arange(len(frames))[_order(name, keys, first)]
    cube = [
        frames[k].to_numpy()[_order(name, frames[k].index, second)][
            :, _order(name, frames[k].columns, third)
        ]
        for k in places
    ]
    return cube, layout, known["S"], known["A"]


def _orders(given: Arrays) -> tuple[Ids, Ids]:
    """The state and action ids to align to. If P has none, the first labels found are used."""
    found = [given.state_ids, given.action_ids]
    for name, frame in ("R", given.R), ("allowed", given.allowed), ("start", given.start):
        if not is_pandas(frame) or _is_stack(frame):
            continue
        if frame.ndim == 1 and frame.index.nlevels == 2 and name != "start" and found[0] is None:
            frame = frame.unstack().reindex(
                index=frame.index.unique(0), columns=frame.index.unique(1)
            )
        transposed = name == "R" and given.reward_layout == "AS"
        transposed |= (
            frame.ndim == 2 and _same(_labels(frame.columns), found[0]) and found[1] is None
        )
        for role, axis in enumerate(frame.axes[:: -1 if transposed else 1]):
            if found[role] is None and (labels := _labels(axis)):
                if name == "start" and all(isinstance(label, int) for label in labels):
                    continue  # it may list only some of the states
                found[role] = _natural(labels)
                if not all(isinstance(label, int) for label in labels):
                    kind = ("state", "action")[role]
                    notify(
                        f"P has no labels, so its {kind}s were taken in the order of {name}'s; "
                        f"give {kind}_ids to be sure"
                    )
    return found[0], found[1]


def _as_positions(start: Any, states: Sequence[Any]) -> Any:
    place = {_text(name): index for index, name in enumerate(states)}
    if isinstance(start, Mapping):
        return {place.get(_text(name), name): probability for name, probability in start.items()}
    return start if start is None else place.get(_text(start), start)


def _labels(axis: Any) -> list[Any] | None:
    if axis is None or isinstance(axis, list):
        return axis
    is_default = type(axis).__name__ == "RangeIndex" and (axis.start, axis.step) == (0, 1)
    return None if is_default else list(axis.tolist())


def _natural(labels: list[Any]) -> list[Any]:
    """Sort integer labels, and leave names in their order, as for a CSV file."""
    return sorted(labels) if all(isinstance(label, int) for label in labels) else labels


def _text(name: Any) -> str:
    return str(plain_id(name))


def _same(labels: Ids, ids: Ids) -> bool:
    return labels is not None and ids is not None and {*map(_text, labels)} == {*map(_text, ids)}


def _order(name: str, axis: Any, ids: Ids) -> Any:
    """An indexer that puts an axis in the order of `ids`."""
    if ids is None or axis is None:
        return slice(None)
    labels = list(axis)
    if _labels(axis) is None and not _same(labels, ids):
        return slice(None)
    place = {_text(label): index for index, label in enumerate(labels)}
    if len(place) != len(labels):
        raise InputError(f"{name} has the same label twice")
    if odd := place.keys() ^ set(map(_text, ids)):
        raise InputError(
            f"the labels of {name} do not match the MDP's ids: only one has {min(odd)!r}; rename "
            "them, or pass `.to_numpy()` to go by position"
        )
    return [place[_text(one)] for one in ids]
