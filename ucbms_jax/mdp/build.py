"""Validate a list of transitions and build the successor lists. Every MDP constructor uses this."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from jax.errors import TracerArrayConversionError
from numpy.typing import NDArray

from ucbms_jax._util.hardware import require_memory
from ucbms_jax._util.numerals import numeral
from ucbms_jax.errors import InputError, check_count, notify

Id = int | str
MAX_ENTRIES = 100_000_000  # S·A·K
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_EXACT = 1e-15
_STATE_CHECK: ContextVar[Callable[[int], None] | None] = ContextVar("state_check", default=None)
SUM_TOLERANCE = 1e-6  # a sum this close to 1 is renormalised without a warning
TRACED_TOLERANCE = 1e-4  # for the sums of a table that may have passed through float32
_MAX_ROUNDING = 0.05
# Rounding to one digit is never assumed: 0.5 + 0.4 is far more likely a missing entry.
_MIN_DIGITS, _MAX_DIGITS = 2, 9
_FLOAT32 = float(np.finfo(np.float32).eps)


class Transitions(NamedTuple):
    """Parallel vectors, in any order. Entries that differ only in probability are merged."""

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
    """In this context, call `check` with an MDP's number of states before building its arrays."""
    token = _STATE_CHECK.set(check)
    try:
        yield
    finally:
        _STATE_CHECK.reset(token)


def check_size(states: int, actions: int, width: int) -> None:
    if check := _STATE_CHECK.get():
        check(states)
    what = (
        f"an MDP of {numeral(states)} states, {numeral(actions)} actions and up to "
        f"{numeral(width)} successors per state-action pair"
    )
    if states * actions * width > MAX_ENTRIES:
        raise InputError(f"{what} is past the limit of {numeral(MAX_ENTRIES)} for their product")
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
        place: Maps indices into `listed` to their source location, as a message prefix.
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
            f"{labels.pair(*divmod(int(pair), actions))} sum to {numeral(sums[pair], 9)}, not 1"
        )

    used &= listed.probabilities > 0
    keys, outcome_rewards = (pairs * states + listed.next_states)[used], listed.rewards[used] + 0.0
    order = np.lexsort((outcome_rewards, keys))
    keys, outcome_rewards = keys[order], outcome_rewards[order]
    # Outcomes that differ only in reward are not merged, as the agent observes reward noise.
    first = np.append(True, (np.diff(keys) != 0) | (outcome_rewards[1:] != outcome_rewards[:-1]))
    probs: NDArray[Any] = np.bincount(first.cumsum() - 1, listed.probabilities[used][order])
    (pairs, next_states), rewards = np.divmod(keys[first], states), outcome_rewards[first]
    # Rows within an ulp or so of 1 stay as they are, so that saving and loading changes nothing.
    probs = probs / np.where(abs(sums - 1) > _EXACT, sums, 1)[pairs]

    slots = np.arange(len(pairs)) - np.searchsorted(pairs, pairs)
    width = int(slots.max()) + 1
    check_size(states, actions, width)

    def table(values: NDArray[Any], dtype: type) -> NDArray[Any]:
        padded: NDArray[Any] = np.zeros((allowed.size, width), dtype)
        padded[pairs, slots] = values
        return padded.reshape(states, actions, width)

    successors, probabilities = table(next_states, np.int32), table(probs, np.float64)
    # An unavailable pair stays where it is, so every row is a distribution.
    successors[~allowed, 0], probabilities[~allowed, 0] = np.nonzero(~allowed)[0], 1
    return successors, probabilities, table(rewards, np.float64)


def _check_entries(
    listed: Transitions,
    used: NDArray[np.bool_],
    labels: Labels,
    place: Callable[[NDArray[np.intp]], str],
) -> None:
    probs = listed.probabilities
    for what, values, bad, wanted in (
        ("probability", probs, ~np.isfinite(probs) | (probs < 0), "in [0, 1]"),
        ("reward", listed.rewards, ~np.isfinite(listed.rewards), "finite"),
    ):
        for entry in np.flatnonzero(bad & used)[:1]:
            value = "NaN" if np.isnan(values[entry]) else numeral(values[entry])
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
            floats = np.asarray(values, float)
            return np.where(values.mask, np.nan, floats) if np.ma.isMaskedArray(values) else floats
    except TracerArrayConversionError:
        raise InputError(f"{name} is traced; under jit, vmap or grad use MDP.from_arrays") from None
    except (TypeError, ValueError, RuntimeError):  # a sparse array may raise the last
        pass
    for part in values if isinstance(values, list | tuple) else [values]:
        for method in "todense", "to_dense":
            if hasattr(part, method):
                raise InputError(
                    f"{name} has a sparse {type(part).__name__}, which is not read here; pass "
                    f"numpy.asarray(x.{method}()) in place of each such x"
                )
    raise InputError(f"{name} must be a rectangular array of real numbers, with one shape")


def start_distribution(start: Any, state_ids: Sequence[Id]) -> NDArray[np.float64]:
    """The start distribution [S], from an id, a vector or {id: probability}; `None` is index 0."""
    size = len(state_ids)
    if start is None:
        start = state_ids[0]
    # The state (0, 1) of a grid is not the distribution (0, 1).
    is_named = isinstance(start, tuple | list) and str(plain_id(start)) in map(str, state_ids)
    if isinstance(start, Mapping):
        places = indices_of("the start state", start, state_ids)
        probs = np.bincount(places, _vector("start", list(start.values())), size).astype(float)
    elif is_named or (not isinstance(start, tuple | list) and np.ndim(start) == 0):
        return 1.0 * (np.arange(size) == indices_of("the start state", [start], state_ids))
    else:
        probs = as_floats("start", start)
    if probs.shape != (size,):
        raise InputError(f"start must be a state or have shape ({size},), got {probs.shape}")
    for state in np.flatnonzero(~(probs >= 0))[:1]:
        raise InputError(f"start gives state {state_ids[state]!r} the probability {probs[state]}")
    error = abs(probs.sum() - 1)
    if not error <= tolerance_for_floats(np.zeros(size, int), probs, 1, machine_epsilon(start))[0]:
        raise InputError(f"the start distribution sums to {numeral(probs.sum(), 9)}, not 1")
    if error > SUM_TOLERANCE:
        notify(f"the start distribution was renormalised; its sum was off by {numeral(error, 2)}")
    return probs / probs.sum() if error > _EXACT else probs.copy()


def plain_id(name: Any) -> Any:
    """An id with NumPy scalars converted to Python's, since the two print differently."""
    if type(name) in (tuple, list):
        return type(name)(map(plain_id, name))
    return name.item() if getattr(name, "ndim", None) == 0 else name


def _vector(name: str, values: list[Any]) -> NDArray[np.float64]:
    if (floats := as_floats(name, values)).size != len(values):
        raise InputError(f"{name} must give one number for each state")
    return floats.ravel()


def indices_of(what: str, names: Iterable[Any], ids: Sequence[Id]) -> NDArray[np.intp]:
    """The index in `ids` of each of the states or actions `names`."""
    if isinstance(ids, range):
        return np.array([check_count(what, plain_id(n), 0, len(ids) - 1) for n in names], np.intp)
    places, found = {str(name): place for place, name in enumerate(ids)}, []
    for name in map(plain_id, names):
        if str(name) not in places and isinstance(name, float) and name.is_integer():
            name = int(name)
        if str(name) not in places:
            shown = ", ".join(map(str, ids[:5])) + (", ..." if len(ids) > 5 else "")
            raise InputError(f"{what} {name!r} is not one of the {what.split()[-1]}s ({shown})")
        found.append(places[str(name)])
    return np.array(found, np.intp)


def checked_ids(name: str, ids: Sequence[Any] | None, size: int) -> Sequence[Id]:
    """Ids in a type that a results file can store: int64 or str; a `range` for 0, 1, ..."""
    if ids is None or (isinstance(ids, range) and ids == range(size)):
        return range(size)
    plain = [int(i) if isinstance(i, int | np.integer) else str(plain_id(i)) for i in ids]
    if len(plain) != size or len(set(map(str, plain))) != size:
        raise InputError(f"{name} must hold {size} different ids")
    if plain == list(range(size)):
        return range(size)
    if all(isinstance(i, int) and -(2**63) <= i < 2**63 for i in plain):
        return tuple(plain)
    for text in filter(_UNSTORABLE.search, map(str, plain)):
        raise InputError(f"{name} has {text!r}, with a character that no file can hold; rename it")
    return tuple(map(str, plain))


def machine_epsilon(values: Any) -> float:
    """The machine epsilon of an array's dtype if it is narrower than float64, and otherwise 0."""
    name = getattr(getattr(values, "dtype", None), "name", "")
    return {"float16": 2.0**-10, "bfloat16": 2.0**-7, "float32": _FLOAT32}.get(name, 0.0)


def tolerance_for_text(rows: NDArray[Any], decimals: NDArray[Any], count: int) -> NDArray[Any]:
    """A bound on the rounding error of each of `count` row sums, from the decimals written."""
    # Spreadsheets drop trailing zeros, so a row's longest number gives its precision.
    longest = _longest(rows, np.minimum(decimals, 20), count)
    return _capped(np.bincount(rows, minlength=count) * 0.5 * 10.0**-longest)


def tolerance_for_floats(
    rows: NDArray[Any], probs: NDArray[Any], count: int, unit: float
) -> NDArray[Any]:
    """A bound on the rounding error of each row sum of floats with machine epsilon `unit`."""
    off = abs(np.bincount(rows, probs, count) - 1) > SUM_TOLERANCE
    doubtful = off[rows] & (probs > 0) & (probs <= 2)
    rows, probs = rows[doubtful], probs[doubtful]
    lengths = np.bincount(rows, minlength=count)
    # A list of float32 values has lost its dtype, but still has float32 rounding errors.
    narrow = np.bincount(rows, probs != probs.astype(np.float32), count) == 0
    units = np.maximum(unit, _FLOAT32 * narrow)

    def digits(values: NDArray[Any]) -> NDArray[Any]:
        """The fewest decimal places to which each row could have been rounded."""
        found = np.full(len(values), 20)
        for places in range(_MAX_DIGITS, -1, -1):
            found[abs(values - values.round(places)) <= (units[rows] + 1e-15) * values] = places
        return _longest(rows, found, count)

    # Numbers may be rounded to a fixed number of decimal places, or of significant digits.
    scales = 10.0 ** np.maximum(np.floor(np.log10(probs)) + 1, -300).clip(max=0)
    fixed = lengths * 0.5 * 10.0 ** -digits(probs)
    significant = np.bincount(rows, scales, count) * 0.5 * 10.0 ** -digits(probs / scales)
    return _capped(np.maximum(fixed, significant) + units * (1 + lengths / 2))


def _longest(rows: NDArray[Any], digits: NDArray[Any], count: int) -> NDArray[Any]:
    longest = np.full(count, _MIN_DIGITS)
    np.maximum.at(longest, rows, digits)
    return longest


def _capped(tolerance: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.minimum(tolerance, _MAX_ROUNDING) + SUM_TOLERANCE)
