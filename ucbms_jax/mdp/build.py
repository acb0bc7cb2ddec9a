"""Checked successor lists from a list of transitions. Every way to make an MDP ends here."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.errors import InputError, check_count
from ucbms_jax.machine import require_memory

Id = int | str
MAX_ENTRIES = 100_000_000  # S·A·K
SUM_TOLERANCE = 1e-6  # admits float32 rows
_STATE_CHECK: ContextVar[Callable[[int], None] | None] = ContextVar("state_check", default=None)


class Transitions(NamedTuple):
    """Parallel vectors, in any order. A repeated (state, action, next state) is merged."""

    states: NDArray[Any]
    actions: NDArray[Any]
    next_states: NDArray[Any]
    probabilities: NDArray[Any]
    rewards: NDArray[Any]


class Labels(NamedTuple):
    """The user's ids, for messages."""

    states: Sequence[Id]
    actions: Sequence[Id]

    def pair(self, state: int, action: int) -> str:
        return f"state {self.states[state]!r}, action {self.actions[action]!r}"


@contextmanager
def checking_states(check: Callable[[int], None]) -> Iterator[None]:
    """In this context, `check` sees an MDP's number of states before its tables are built."""
    token = _STATE_CHECK.set(check)
    try:
        yield
    finally:
        _STATE_CHECK.reset(token)


def check_size(states: int, actions: int, width: int) -> None:
    if check := _STATE_CHECK.get():
        check(states)
    what = f"an MDP of {states:,} states, {actions:,} actions and up to {width:,} successors a pair"
    if states * actions * width > MAX_ENTRIES:
        raise InputError(f"{what} is past the limit of {MAX_ENTRIES:,} for their product")
    require_memory(60.0 * states * actions * width, what, "use a smaller one")


def successor_lists(
    listed: Transitions,
    allowed: NDArray[np.bool_],
    labels: Labels,
    tolerance: Any = SUM_TOLERANCE,
    place: Callable[[NDArray[np.intp]], str] = lambda entries: "",
) -> tuple[NDArray[np.int32], NDArray[np.float64], NDArray[np.float64]]:
    """Successors, probabilities and rewards, each [S, A, K].

    Args:
        tolerance: How far from 1 a pair's probabilities may sum; one number, or [S, A].
        place: Says where some entries of `listed` came from, as the start of a message.
    """
    states, actions = allowed.shape
    pairs = listed.states.astype(np.int64) * actions + listed.actions
    used = allowed.ravel()[pairs]
    _check_entries(listed, used, labels, place)
    for state in np.flatnonzero(~allowed.any(axis=1))[:1]:
        raise InputError(f"state {labels.states[state]!r} has no allowed action")
    sums = np.bincount(pairs[used], listed.probabilities[used], allowed.size)
    for pair in np.flatnonzero(allowed.ravel() & (abs(sums - 1) > np.ravel(tolerance)))[:1]:
        raise InputError(
            f"{place(np.flatnonzero(pairs == pair))}the probabilities of "
            f"{labels.pair(*divmod(int(pair), actions))} sum to {sums[pair]:.9g}, not 1"
        )

    used &= listed.probabilities > 0
    keys, first, merged = np.unique(
        (pairs * states + listed.next_states)[used], return_index=True, return_inverse=True
    )
    weights, paid = listed.probabilities[used], listed.rewards[used]
    chances: NDArray[Any] = np.bincount(merged, weights)
    # Averaging deviations keeps an unrepeated reward to the last bit.
    rewards = paid[first] + np.bincount(merged, weights * (paid - paid[first][merged])) / chances
    pairs, next_states = np.divmod(keys, states)
    # Rows within rounding of 1 stay as they are, so that saving and loading changes nothing.
    chances = chances / np.where(abs(sums - 1) > 1e-15, sums, 1)[pairs]

    slots = np.arange(len(pairs)) - np.searchsorted(pairs, pairs)
    width = int(slots.max()) + 1
    check_size(states, actions, width)

    def table(values: NDArray[Any], dtype: type) -> NDArray[Any]:
        padded: NDArray[Any] = np.zeros((allowed.size, width), dtype)
        padded[pairs, slots] = values
        return padded.reshape(states, actions, width)

    successors, probabilities = table(next_states, np.int32), table(chances, np.float64)
    # An unavailable pair stays where it is, so every row is a distribution.
    successors[~allowed, 0], probabilities[~allowed, 0] = np.nonzero(~allowed)[0], 1
    return successors, probabilities, table(rewards, np.float64)


def _check_entries(
    listed: Transitions,
    used: NDArray[np.bool_],
    labels: Labels,
    place: Callable[[NDArray[np.intp]], str],
) -> None:
    chances = listed.probabilities
    for what, values, bad, wanted in (
        ("probability", chances, ~np.isfinite(chances) | (chances < 0), "in [0, 1]"),
        ("reward", listed.rewards, ~np.isfinite(listed.rewards), "finite"),
    ):
        for entry in np.flatnonzero(bad & used)[:1]:
            value = "NaN" if np.isnan(values[entry]) else f"{values[entry]:g}"
            if what == "probability" and values[entry] < 0:
                value = f"negative ({value})"
            raise InputError(
                f"{place(np.array([entry]))}the {what} of "
                f"{labels.pair(listed.states[entry], listed.actions[entry])}, next state "
                f"{labels.states[listed.next_states[entry]]!r} is {value}; it must be {wanted}"
            )


def as_floats(name: str, values: Any) -> NDArray[np.float64]:
    try:
        if not np.iscomplexobj(values):
            return np.asarray(values, float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a rectangular array of real numbers, with one shape")


def start_distribution(start: Any, state_ids: Sequence[Id]) -> NDArray[np.float64]:
    """From a state's id, a vector, or a mapping of ids to chances. `None` is the first state."""
    size = len(state_ids)
    if start is None:
        start = state_ids[0]
    if isinstance(start, str) or np.ndim(start) == 0:
        chances = np.zeros(size)
        for state, chance in (start if isinstance(start, Mapping) else {_key(start): 1}).items():
            chances[_index_of(state, state_ids)] += as_floats("start", chance)
    else:
        chances = as_floats("start", start)
    if chances.shape != (size,):
        raise InputError(f"start must be a state or have shape ({size},), got {chances.shape}")
    for state in np.flatnonzero(~(chances >= 0))[:1]:
        raise InputError(f"start gives state {state_ids[state]!r} the chance {chances[state]}")
    if abs(chances.sum() - 1) > SUM_TOLERANCE:
        raise InputError(f"the start distribution sums to {chances.sum():.9g}, not 1")
    return chances / chances.sum() if abs(chances.sum() - 1) > 1e-15 else chances.copy()


def _key(state: Any) -> Any:
    return state.item() if hasattr(state, "item") else state


def _index_of(state: Any, state_ids: Sequence[Id]) -> int:
    if isinstance(state_ids, range):
        return check_count("the start state", state, 0, len(state_ids) - 1)
    names = [str(name) for name in state_ids]
    if str(state) not in names:
        shown = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
        raise InputError(f"the start state {state!r} is not one of the states ({shown})")
    return names.index(str(state))


def checked_ids(name: str, ids: Sequence[Any] | None, size: int) -> Sequence[Id]:
    """Ids as plain integers or strings; a `range` if they are 0, 1, ..."""
    if ids is None:
        return range(size)
    plain = [int(i) if isinstance(i, int | np.integer) else str(i) for i in ids]
    if len(plain) != size or len(set(map(str, plain))) != size:
        raise InputError(f"{name} must hold {size} different ids")
    if plain == list(range(size)):
        return range(size)
    return tuple(plain if all(isinstance(i, int) for i in plain) else map(str, plain))
