"""Whether a count of mistakes is final. Arrays have one row for each run of one cell.

E is the number of accuracies scored. docs/concepts.md gives the rule and its measured error.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.bellman import worst_values
from ucbms_jax.mdp import graph
from ucbms_jax.simulation.cell import Cell

RULE = 2
"""Stored with the flags. Files without it were judged by a weaker rule."""
_LEAST_STEPS_PER_PAIR = 1000
_LEVEL_GROWTH = 0.01
_HARMLESS_GROWTH = 0.06
Flags = Any  # arrays of booleans, whose reductions NumPy's stubs type as scalars too


class Snapshot(NamedTuple):
    """Where some runs stand at a snapshot."""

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


def judge(cell: Cell, stops: tuple[int, ...], runs: Snapshot) -> tuple[Flags, Flags]:
    """`settled` and `certified`, each [runs, E], after the snapshots `stops`.

    A run has settled if it is certified, or if its count is level and no mistake is in prospect.
    """
    level = _is_level(runs.mistakes, stops)
    level &= stops[-1] >= _LEAST_STEPS_PER_PAIR * int(cell.mdp.allowed.sum())
    settled, certified = np.zeros_like(level), np.zeros_like(level)
    loss_here = runs.losses[np.arange(len(level)), runs.position]
    hopeful = (level.any(axis=1) | cell.keeps_guarantee) & (loss_here <= cell.thresholds.max())
    if not hopeful.any():
        return settled, certified
    runs, level = runs.rows(hopeful), level[hopeful]

    visited = _reach(cell, runs.position, runs.taken)
    right_now = np.where(visited, runs.losses, 0).max(axis=1)[:, None] <= cell.thresholds
    event_on_path = (runs.events_ahead & runs.taken & visited[..., None]).any(axis=(1, 2))
    only_events = cell.agent.update_spacing() is None
    frozen = right_now & (only_events & ~event_on_path)[:, None]

    proved = np.zeros_like(level)
    if cell.keeps_guarantee and only_events:
        proved = frozen
    elif cell.keeps_guarantee and cell.agent.q_never_rises:
        proved = is_certified(cell, runs.q, runs)
    clear = frozen.copy()
    undecided = (level & right_now & ~frozen & ~proved).any(axis=1)
    clear[undecided] |= _nothing_in_prospect(cell, runs.rows(undecided))

    certified[hopeful], settled[hopeful] = proved, proved | (level & clear)
    return settled, certified


def is_certified(cell: Cell, q: NDArray[Any], runs: Snapshot | None = None) -> Flags:
    """[runs, E]: whether no mistake can follow for as long as optimism holds.

    An optimistic agent whose Q never rises will not again take an action with Q(s,a) < V*(s). It
    suffices that the other actions make no mistake in any state, or in any that `runs` can reach.
    """
    best, margin = cell.solution, cell.margin
    optimistic = (q >= best.q_values - margin).all(axis=(1, 2))
    remaining = (q[optimistic] >= best.values[:, None] - 2 * margin) & cell.mdp.allowed
    if runs is not None:
        remaining = _reachable_pairs(cell, runs.rows(optimistic), remaining)
    certified = np.zeros((len(q), len(cell.epsilons)), bool)
    certified[optimistic] = _cannot_err(cell, remaining)
    return certified


def _is_level(mistakes: NDArray[Any], stops: tuple[int, ...]) -> Flags:
    """[runs, E]: whether the counts grew by under 1% over their last tenfold of steps."""
    earlier = [index for index, stop in enumerate(stops) if 10 * stop <= stops[-1]]
    if not earlier:
        return np.zeros(mistakes[:, 0].shape, bool)
    then, now = mistakes[:, earlier[-1]], mistakes[:, -1]
    return np.asarray((now - then < _LEVEL_GROWTH * then) | (now == 0))


def _nothing_in_prospect(cell: Cell, runs: Snapshot) -> Flags:
    """[runs, E]: whether the actions that the agent may come back to are harmless.

    With more samples V falls to the policy's true value, and any action with a Q above that value
    gets another turn.
    """
    values = cell.solution.values - runs.losses
    excess = runs.q - values[..., None] - cell.margin
    in_play = _reachable_pairs(cell, runs, runs.taken | (excess > 0))
    event = (runs.events_ahead & in_play).any(axis=(1, 2))

    spacing = cell.agent.update_spacing()
    if spacing is not None and spacing < _HARMLESS_GROWTH:
        # A bonus falls as 1/√visits. So to lose this much excess, an action needs few more visits.
        slight = np.sqrt((1 + _HARMLESS_GROWTH) / (1 + spacing)) - 1
        in_play &= runs.taken | event[:, None, None] | (excess > slight * cell.action_gaps)
        in_play = _reachable_pairs(cell, runs, in_play)
    # Without its guarantee, an event can take V below the truth, and bring any action back.
    foreseeable = cell.keeps_guarantee | ~event
    return np.asarray(_cannot_err(cell, in_play) & foreseeable[:, None])


def _cannot_err(cell: Cell, pairs: Flags) -> Flags:
    """[runs, E]: whether every policy over `pairs`, which lead only to each other, is ε-optimal."""
    mdp, limits = cell.mdp, cell.thresholds
    # The worst loss lies between the widest gap and Vmax times it, which often decides.
    losses = np.where(pairs, cell.action_gaps, 0).max(axis=(1, 2))
    unclear = (losses[:, None] <= limits) & (losses[:, None] > limits * (1 - mdp.gamma))
    known: dict[bytes, float] = {}
    for run in np.flatnonzero(unclear.any(axis=1)):
        if (key := pairs[run].tobytes()) not in known:
            inside = pairs[run].any(axis=1)
            allowed = np.where(inside[:, None], pairs[run], mdp.allowed)
            worst = worst_values(dataclasses.replace(mdp, allowed=allowed))
            known[key] = (cell.solution.values - worst)[inside].max()
        losses[run] = known[key]
    return np.asarray(losses[:, None] <= limits)


def _reachable_pairs(cell: Cell, runs: Snapshot, pairs: Flags) -> Flags:
    """Those of `pairs` that a run can come to while it keeps to them."""
    pairs = pairs & runs.eligible
    return pairs & _reach(cell, runs.position, pairs)[..., None]


def _reach(cell: Cell, position: NDArray[Any], pairs: Flags) -> Flags:
    """[runs, S]: the states that each run can reach from its position through its `pairs`."""
    listed, (runs, states, _) = cell.mdp.transitions(), pairs.shape
    # All runs at once, as one graph with a copy of the MDP for each.
    run, edge = np.nonzero(pairs[:, listed.states, listed.actions])
    tails, heads = (run * states + ends[edge] for ends in (listed.states, listed.next_states))
    sources = np.arange(states) == position[:, None]
    return graph.reachable(sources.ravel(), tails, heads).reshape(runs, states)
