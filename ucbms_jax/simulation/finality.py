"""Whether a count of mistakes is final. Arrays have one row for each run of a group.

E is the number of accuracies scored. docs/concepts.md gives the rule and its measured error.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.bellman import worst_values
from ucbms_jax.engines.scoring import resolution
from ucbms_jax.mdp import graph
from ucbms_jax.simulation.group import Group

RULE = 2
"""Stored with the flags. Files without it were judged by a weaker rule."""
_LEAST_STEPS_PER_PAIR = 1000
_LEVEL_GROWTH = 0.01
_HARMLESS_GROWTH = 0.06
Flags = Any  # arrays of booleans, whose reductions NumPy's stubs type as scalars too


class Snapshot(NamedTuple):
    """Where some runs stand at a snapshot."""

    cell: NDArray[Any]  # [runs], an index into the group's cells
    mistakes: NDArray[Any]  # [runs, snapshots, E], so far
    position: NDArray[Any]  # [runs]
    losses: NDArray[Any]  # [runs, S], V* - V^π
    q: NDArray[Any]  # [runs, S, A]
    policy: NDArray[Any]  # [runs, S]
    events_ahead: Flags  # [runs, S, A]
    fixed_states: Flags  # [runs, S]

    @property
    def taken(self) -> Flags:
        """[runs, S, A], the policy's pairs."""
        return np.asarray(np.arange(self.q.shape[-1]) == self.policy[..., None])

    @property
    def eligible(self) -> Flags:
        """[runs, S, A], the pairs that the agent's own rules leave open to it."""
        return self.taken | ~self.fixed_states[..., None]

    def rows(self, chosen: Any) -> "Snapshot":
        return Snapshot(*(part[chosen] for part in self))


def judge(group: Group, stops: tuple[int, ...], runs: Snapshot) -> tuple[Flags, Flags]:
    """`settled` and `certified`, each [runs, E], after the snapshots `stops`.

    A run has settled if it is certified, or if its count is level and no mistake is in prospect.
    """
    pairs = group.problems.pairs[group.mdp_rows[runs.cell]]
    level = _is_level(runs.mistakes, stops)
    level &= (float(stops[-1]) >= _LEAST_STEPS_PER_PAIR * pairs)[:, None]
    settled, certified = np.zeros_like(level), np.zeros_like(level)
    loss_here = runs.losses[np.arange(len(level)), runs.position]
    hopeful = level.any(axis=1) | group.guarantees[runs.cell]
    hopeful &= loss_here <= group.thresholds[runs.cell].max(axis=1)
    if not hopeful.any():
        return settled, certified
    runs, level = runs.rows(hopeful), level[hopeful]

    visited = _reach(group, runs, runs.taken)
    right_now = (
        np.where(visited, runs.losses, 0).max(axis=1)[:, None] <= group.thresholds[runs.cell]
    )
    event_on_path = (runs.events_ahead & runs.taken & visited[..., None]).any(axis=(1, 2))
    only_events, guaranteed = np.isnan(group.spacings[runs.cell]), group.guarantees[runs.cell]
    frozen = right_now & (only_events & ~event_on_path)[:, None]

    proved = frozen & guaranteed[:, None]
    if (provable := guaranteed & ~only_events & group.cells[0].agent.q_never_rises).any():
        proved[provable] = is_certified(group, runs.rows(provable))
    clear = frozen.copy()
    if (undecided := (level & right_now & ~frozen & ~proved).any(axis=1)).any():
        clear[undecided] |= _nothing_in_prospect(group, runs.rows(undecided))

    certified[hopeful], settled[hopeful] = proved, proved | (level & clear)
    return settled, certified


def is_certified(group: Group, runs: Snapshot) -> Flags:
    """[runs, E]: whether no mistake can follow for as long as optimism holds.

    An optimistic agent whose Q never rises will not again take an action with Q(s,a) < V*(s). It
    suffices that the other actions make no mistake in any state that the run can reach.
    """
    rows, margin = group.mdp_rows[runs.cell], _margins(group, runs)
    best = rows_of(group.problems.solution, rows)
    optimistic = (runs.q >= best.q_values - margin).all(axis=(1, 2))
    remaining = (runs.q >= best.values[..., None] - 2 * margin) & group.problems.stack.allowed[rows]
    runs, certified = runs.rows(optimistic), np.zeros(group.thresholds[runs.cell].shape, bool)
    certified[optimistic] = _cannot_err(group, runs, _in_reach(group, runs, remaining[optimistic]))
    return certified


def _is_level(mistakes: NDArray[Any], stops: tuple[int, ...]) -> Flags:
    """[runs, E]: whether the counts grew by under 1% over their last tenfold of steps."""
    earlier = [index for index, stop in enumerate(stops) if 10 * stop <= stops[-1]]
    if not earlier:
        return np.zeros(mistakes[:, 0].shape, bool)
    then, now = mistakes[:, earlier[-1]], mistakes[:, -1]
    return np.asarray((now - then < _LEVEL_GROWTH * then) | (now == 0))


def _margins(group: Group, runs: Snapshot) -> Any:
    """[runs, 1, 1]: values this close count as equal."""
    return resolution(group.gammas[runs.cell, None, None], group.options.precision)


def _nothing_in_prospect(group: Group, runs: Snapshot) -> Flags:
    """[runs, E]: whether the actions that the agent may come back to are harmless.

    With more samples V falls to the policy's true value, and any action with a Q above that value
    gets another turn.
    """
    rows, spacing = group.mdp_rows[runs.cell], group.spacings[runs.cell, None, None]
    values = group.problems.solution.values[rows] - runs.losses
    excess = runs.q - values[..., None] - _margins(group, runs)
    in_play = _in_reach(group, runs, runs.taken | (excess > 0))
    event = (runs.events_ahead & in_play).any(axis=(1, 2))

    if (is_frequent := spacing < _HARMLESS_GROWTH).any():
        # A bonus falls as 1/√visits. So to lose this much excess, an action needs few more visits.
        slight = np.sqrt((1 + _HARMLESS_GROWTH) / (1 + spacing)) - 1
        matters = event[:, None, None] | (excess > slight * group.problems.action_gaps[rows])
        in_play = _in_reach(group, runs, in_play & (runs.taken | matters | ~is_frequent))
    # Without its guarantee, an event can take V below the truth, and bring any action back.
    foreseeable = group.guarantees[runs.cell] | ~event
    return np.asarray(_cannot_err(group, runs, in_play) & foreseeable[:, None])


def _cannot_err(group: Group, runs: Snapshot, pairs: Flags) -> Flags:
    """[runs, E]: whether every policy over `pairs`, which lead only to each other, is ε-optimal."""
    problems, rows, limits = group.problems, group.mdp_rows[runs.cell], group.thresholds[runs.cell]
    # The worst loss lies between the widest gap and Vmax times it, which often decides.
    losses = np.where(pairs, problems.action_gaps[rows], 0).max(axis=(1, 2))[:, None]
    unclear = (losses <= limits) & (losses > limits * (1 - group.gammas[runs.cell, None]))
    keys = {run: (rows[run], pairs[run].tobytes()) for run in np.flatnonzero(unclear.any(axis=1))}
    if distinct := {key: run for run, key in keys.items()}:
        some = list(distinct.values())
        stack, inside = rows_of(problems.stack, rows[some]), pairs[some].any(axis=2)
        allowed = np.where(inside[..., None], pairs[some], stack.allowed)
        worst = worst_values(dataclasses.replace(stack, allowed=allowed))
        found = np.where(inside, problems.solution.values[rows[some]] - worst, -np.inf).max(axis=1)
        known = dict(zip(distinct, found, strict=True))
        losses[list(keys), 0] = [known[key] for key in keys.values()]
    return np.asarray(losses <= limits)


def _in_reach(group: Group, runs: Snapshot, pairs: Flags) -> Flags:
    """Those of `pairs` that a run can come to while it keeps to them."""
    pairs = pairs & runs.eligible
    return pairs & _reach(group, runs, pairs)[..., None]


def _reach(group: Group, runs: Snapshot, pairs: Flags) -> Flags:
    """[runs, S]: the states that each run can reach from its position through its `pairs`."""
    stack, (count, states, _) = group.problems.stack, pairs.shape
    # All runs at once, as one graph with a copy of the states for each.
    run, state, action = np.nonzero(pairs)
    place = group.mdp_rows[runs.cell[run]], state, action
    pair, k = np.nonzero(stack.probabilities[place])
    tails, heads = (run[pair] * states + s for s in (state[pair], stack.successors[place][pair, k]))
    sources = np.arange(states) == runs.position[:, None]
    return graph.reachable(sources.ravel(), tails, heads).reshape(count, states)
