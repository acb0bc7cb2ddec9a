"""`RawMDP`, the output of every reader, and the conventions that all formats share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax._util.numerals import numeral
from ucbms_jax.errors import InputError, notify
from ucbms_jax.mdp.build import (
    SUM_TOLERANCE,
    Id,
    Labels,
    Transitions,
    checked_ids,
    start_distribution,
    tolerance_for_floats,
    tolerance_for_text,
)
from ucbms_jax.mdp.graph import reachable

_SHOWN = 5


class RawMDP(NamedTuple):
    """An unvalidated MDP. Entries are never reordered, so `place` can locate them in the source."""

    transitions: Transitions
    allowed: NDArray[np.bool_]  # [S, A], the state-action pairs available in the source
    name: str = "mdp"
    state_ids: Sequence[Any] | None = None
    action_ids: Sequence[Any] | None = None
    start: Any = None
    gamma: Any = None
    ends: NDArray[np.bool_] | None = None  # for each entry, whether it ends the episode
    decimals: NDArray[Any] | None = None  # decimal places of each probability, if read from text
    unit: float = 0.0  # otherwise, the machine epsilon of the probabilities' dtype
    place: Callable[[NDArray[np.intp]], str] = lambda entries: ""
    other_gamma: Any = None  # a second discount that the source holds, if it differs

    @property
    def labels(self) -> Labels:
        states, actions = self.allowed.shape
        return Labels(
            checked_ids("state_ids", self.state_ids, states),
            checked_ids("action_ids", self.action_ids, actions),
        )

    @property
    def pairs(self) -> NDArray[np.int64]:
        """Each entry's pair, as an index into the flattened [S, A]."""
        listed = self.transitions
        return listed.states.astype(np.int64) * self.allowed.shape[1] + listed.actions

    def tolerance(self) -> NDArray[Any]:
        """[S·A], how far from 1 rounding could have put each pair's sum."""
        if self.decimals is not None:
            rows = self.pairs[: len(self.decimals)]  # added entries are exact
            return tolerance_for_text(rows, self.decimals, self.allowed.size)
        probabilities = self.transitions.probabilities
        return tolerance_for_floats(self.pairs, probabilities, self.allowed.size, self.unit)

    def largest_rounding(self) -> float:
        sums = np.bincount(self.pairs, self.transitions.probabilities, self.allowed.size)
        return float(abs(sums - 1)[self.allowed.ravel()].max())


def completed(raw: RawMDP) -> tuple[RawMDP, list[str]]:
    """The MDP as a continuing task with an action in every state, and warnings of the changes."""
    labels, messages = raw.labels, list[str]()
    raw = raw._replace(state_ids=labels.states, action_ids=labels.actions)
    raw = raw._replace(start=start_distribution(raw.start, labels.states))
    for change in _without_marked_pairs, _with_absorbing_ends, _with_terminal_states:
        raw = change(raw, messages)
    return raw, messages


def issue_warnings(raw: RawMDP, messages: list[str]) -> None:
    """Issue the warnings for a completed MDP. Call this only after it has passed validation."""
    silent = SUM_TOLERANCE if raw.decimals is None else 1e-9
    if (worst := raw.largest_rounding()) > silent:
        notify(
            "rounded probabilities were renormalised; their sums were off by up to "
            f"{numeral(worst, 2)}"
        )
    for message in messages:
        notify(message)


def _without_marked_pairs(raw: RawMDP, messages: list[str]) -> RawMDP:
    """Make an action unavailable if it has a reward of -inf, or all its probabilities are 0."""
    listed, allowed = raw.transitions, raw.allowed
    # Rounding can make 1 - Σp slightly negative.
    negligible = (listed.probabilities < 0) & (listed.probabilities >= -max(4 * raw.unit, 1e-12))
    listed = listed._replace(probabilities=np.where(negligible, 0, listed.probabilities))

    def any_entry(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return np.bincount(raw.pairs[flags], minlength=allowed.size).reshape(allowed.shape) > 0

    possible = listed.probabilities != 0
    marks = {
        "a reward of -inf": allowed & any_entry(possible & (listed.rewards == -np.inf)),
        "no probability of any next state": allowed & ~any_entry(possible),
    }
    for mark, marked in marks.items():
        if marked.any():
            first = raw.labels.pair(*np.argwhere(marked)[0])
            messages.append(
                f"pairs with {mark} are unavailable ({numeral(marked.sum())}, such as {first})"
            )
            allowed = allowed & ~marked
    return raw._replace(transitions=listed, allowed=allowed)


def _with_absorbing_ends(raw: RawMDP, messages: list[str]) -> RawMDP:
    """Make every transition that ends an episode lead to an absorbing state with reward 0."""
    if raw.ends is None:
        return raw
    listed, allowed, start = raw.transitions, raw.allowed.copy(), raw.start
    possible = (listed.probabilities > 0) & allowed.ravel()[raw.pairs]
    ends, continues = raw.ends & possible, ~raw.ends & possible
    live = reachable(start > 0, listed.states[continues], listed.next_states[continues])
    # A state that is also visited mid-episode cannot be absorbing, so a new end state is added.
    diverted, ids = ends & live[listed.next_states], list(raw.labels.states)
    if diverted.any():
        listed = listed._replace(next_states=np.where(diverted, len(ids), listed.next_states))
        allowed, start = np.pad(allowed, ((0, 1), (0, 0))), np.append(start, 0)
        ids.append(_unused_id(ids))
        messages.append(
            f"episodes can end in states that they also pass through; they end in state {ids[-1]!r}"
        )
    terminal = np.isin(np.arange(len(ids)), listed.next_states[ends])
    allowed[terminal] = True
    listed = _with_self_loops(listed, allowed & terminal[:, None])
    return raw._replace(transitions=listed, allowed=allowed, start=start, state_ids=ids, ends=None)


def _with_terminal_states(raw: RawMDP, messages: list[str]) -> RawMDP:
    listed, stuck = raw.transitions, np.asarray(~raw.allowed.any(axis=1))
    if not stuck.any():
        return raw
    if stuck.all():
        raise InputError("no state has an available action; are all the probabilities 0?")
    terminal, ids, allowed = np.flatnonzero(stuck), raw.labels.states, raw.allowed.copy()
    shown = ", ".join(repr(ids[state]) for state in terminal[:_SHOWN])
    more = ", ..." if len(terminal) > _SHOWN else ""
    message = f"states with no available action are terminal, with reward 0: {shown}{more}"
    rewards = listed.rewards[(listed.probabilities > 0) & allowed.ravel()[raw.pairs]]
    if (rewards <= 0).all() and (rewards < 0).any():
        message += "; no other reward is positive, so to reach one is the goal"
    messages.append(message)
    allowed[terminal, 0] = True
    return raw._replace(
        transitions=_with_self_loops(listed, allowed & stuck[:, None]), allowed=allowed
    )


def _with_self_loops(listed: Transitions, pairs: NDArray[np.bool_]) -> Transitions:
    """Replace the outcomes of the pairs in the mask `pairs` [S, A] by self-loops with reward 0."""
    replaced, (states, actions) = pairs[listed.states, listed.actions], np.nonzero(pairs)
    listed = listed._replace(
        probabilities=np.where(replaced, 0, listed.probabilities),
        rewards=np.where(replaced, 0, listed.rewards),
    )
    loops = states, actions, states, np.ones(len(states)), np.zeros(len(states))
    return Transitions(*map(np.append, listed, loops))


def _unused_id(ids: list[Any]) -> Id:
    if isinstance(ids[0], int):
        return int(max(ids) + 1)
    name = "end"
    while name in ids:
        name += "_"
    return name
