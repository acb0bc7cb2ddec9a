"""The `settled` and `certified` flags, which say whether a run's mistake count is final.

Both are computed from a `Snapshot` of some runs of one `Group`. Arrays have one row per run, and
the runs may belong to different cells, so to different MDPs and agent constants. E is the number of
values of ε scored. The manual's Concepts page states the full rule.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.bellman import worst_values
from ucbms_jax.bellman.stack import resolution
from ucbms_jax.mdp import graph
from ucbms_jax.measures.base import Measure, Moment
from ucbms_jax.measures.standard import losses_of
from ucbms_jax.simulation.group import Group

RULE = 2
"""The version of the rule, stored with the flags so that outdated ones can be recognised."""
_LEAST_STEPS_PER_PAIR = 1000
_PLATEAU_GROWTH = 0.01
_NEGLIGIBLE_VISIT_GROWTH = 0.06
Flags = Any  # arrays of booleans, whose reductions NumPy's stubs type as scalars too


class Snapshot(NamedTuple):
    """The state of some runs at a snapshot."""

    row: NDArray[Any]  # [runs], the MDP's index in the group's stack
    thresholds: NDArray[Any]  # [runs, E], a larger suboptimality is a mistake
    guaranteed: Flags  # [runs], whether the agent keeps its guarantee
    spacing: NDArray[Any]  # [runs], its `update_spacing`, or NaN
    mistakes: NDArray[Any]  # [runs, snapshots, E], cumulative
    position: NDArray[Any]  # [runs], the current MDP state
    losses: Any  # [runs, S], the suboptimality V* - V^π; `None` without a dense inverse
    q: NDArray[Any]  # [runs, S, A]
    policy: NDArray[Any]  # [runs, S]
    events_ahead: Flags  # [runs, S, A]
    fixed_states: Flags  # [runs, S]

    @property
    def taken(self) -> Flags:
        """[runs, S, A], true for the state-action pairs that the policy takes."""
        return np.asarray(np.arange(self.q.shape[-1]) == self.policy[..., None])

    @property
    def eligible(self) -> Flags:
        """[runs, S, A], true for all pairs, except non-greedy ones in `fixed_states`."""
        return self.taken | ~self.fixed_states[..., None]

    def rows(self, chosen: Any) -> "Snapshot":
        some: Snapshot = rows_of(self, chosen)
        return some


def _outlook(_: None, at: Moment) -> tuple[Any, ...]:
    """The fields of `Snapshot` from `position` on."""
    agent, state = at.agent, at.absorbed()
    methods = agent.q_values, agent.policy, agent.events_ahead, agent.fixed_states
    return at.position, at.losses, *(method(state) for method in methods)


OUTLOOK = Measure("outlook", observe=_outlook)


def snapshot_of(group: Group, mistakes: NDArray[Any], outlook: Any) -> Snapshot:
    guarantees = np.array([cell.keeps_guarantee for cell in group.cells])
    spacings = np.array([cell.agent.update_spacing() for cell in group.cells], float)
    of_cells = rows_of((group.setups.thresholds, guarantees, spacings), group.cell_indices)
    return Snapshot._make((group.mdp_rows, *of_cells, mistakes, *outlook))


def judge(group: Group, stops: tuple[int, ...], runs: Snapshot) -> tuple[Flags, Flags]:
    """Compute `settled` and `certified`, each [runs, E], at the last of the snapshots `stops`.

    A run has settled if it is certified, or if its mistake count has plateaued and no further
    mistake is expected.
    """
    pairs = group.stack.pairs[runs.row]
    plateaued = _has_plateaued(runs.mistakes, stops)
    plateaued &= (float(stops[-1]) >= _LEAST_STEPS_PER_PAIR * pairs)[:, None]
    settled, certified = np.zeros_like(plateaued), np.zeros_like(plateaued)
    candidates = plateaued.any(axis=1) | runs.guaranteed
    if runs.losses is None:  # the runs are scored from logs
        runs = runs._replace(losses=np.full(runs.policy.shape, np.inf))
        if candidates.any():
            policies, rows = runs.policy[candidates], runs.row[candidates]
            runs.losses[candidates] = losses_of(policies, group.stack.model, rows)
    suboptimality = runs.losses[np.arange(len(plateaued)), runs.position]
    candidates &= suboptimality <= runs.thresholds.max(axis=1)
    if not candidates.any():
        return settled, certified
    runs, plateaued = runs.rows(candidates), plateaued[candidates]

    visited = _reachable_states(group, runs, runs.taken)
    no_mistake_now = np.where(visited, runs.losses, 0).max(axis=1)[:, None] <= runs.thresholds
    event_on_path = (runs.events_ahead & runs.taken & visited[..., None]).any(axis=(1, 2))
    only_events, guaranteed = np.isnan(runs.spacing), runs.guaranteed
    frozen = no_mistake_now & (only_events & ~event_on_path)[:, None]

    proved = frozen & guaranteed[:, None]
    if (provable := guaranteed & ~only_events & group.cells[0].agent.q_never_rises).any():
        proved[provable] = is_certified(group, runs.rows(provable))
    clear = frozen.copy()
    if (undecided := (plateaued & no_mistake_now & ~frozen & ~proved).any(axis=1)).any():
        clear[undecided] |= _no_mistake_expected(group, runs.rows(undecided))

    certified[candidates], settled[candidates] = proved, proved | (plateaued & clear)
    return settled, certified


def is_certified(group: Group, runs: Snapshot) -> Flags:
    """[runs, E]: whether no further mistake is possible, as long as optimism holds.

    An optimistic agent whose Q never rises will not again take an action with Q(s,a) < V*(s). So it
    suffices that every policy over the other actions is ε-optimal in every reachable state.
    """
    rows, margin = runs.row, _margins(group, runs)
    optimal = rows_of(group.stack.solution, rows)
    optimistic = (runs.q >= optimal.q_values - margin).all(axis=(1, 2))
    remaining = (runs.q >= optimal.values[..., None] - 2 * margin) & group.stack.mdps.allowed[rows]
    runs, certified = runs.rows(optimistic), np.zeros(runs.thresholds.shape, bool)
    certified[optimistic] = _all_epsilon_optimal(
        group, runs, _reachable_pairs(group, runs, remaining[optimistic])
    )
    return certified


def _has_plateaued(mistakes: NDArray[Any], stops: tuple[int, ...]) -> Flags:
    """[runs, E]: whether each count is 0, or grew by under 1% over the last decade of steps."""
    earlier = [index for index, stop in enumerate(stops) if 10 * stop <= stops[-1]]
    if not earlier:
        return np.zeros(mistakes[:, 0].shape, bool)
    then, now = mistakes[:, earlier[-1]], mistakes[:, -1]
    return np.asarray((now - then < _PLATEAU_GROWTH * then) | (now == 0))


def _margins(group: Group, runs: Snapshot) -> Any:
    """[runs, 1, 1]: the tolerance within which values count as equal."""
    return resolution(group.stack.mdps.gamma[runs.row, None, None], group.options.precision)


def _no_mistake_expected(group: Group, runs: Snapshot) -> Flags:
    """[runs, E]: whether none of the actions that the agent may try again can cause a mistake.

    With more samples the estimate V falls to V^π, so any action with Q(s,a) > V^π(s) may be
    retried.
    """
    rows, spacing = runs.row, runs.spacing[:, None, None]
    values = group.stack.solution.values[rows] - runs.losses
    excess = runs.q - values[..., None] - _margins(group, runs)
    may_try = _reachable_pairs(group, runs, runs.taken | (excess > 0))
    event = (runs.events_ahead & may_try).any(axis=(1, 2))

    if (is_frequent := spacing < _NEGLIGIBLE_VISIT_GROWTH).any():
        # A bonus decays as 1/√visits, so an excess this small is gone after few more visits.
        slight = np.sqrt((1 + _NEGLIGIBLE_VISIT_GROWTH) / (1 + spacing)) - 1
        matters = event[:, None, None] | (excess > slight * group.stack.model.action_gaps[rows])
        may_try = _reachable_pairs(group, runs, may_try & (runs.taken | matters | ~is_frequent))
    # Without the guarantee, an event can take V below V^π and make any action greedy again.
    foreseeable = runs.guaranteed | ~event
    return np.asarray(_all_epsilon_optimal(group, runs, may_try) & foreseeable[:, None])


def _all_epsilon_optimal(group: Group, runs: Snapshot, pairs: Flags) -> Flags:
    """[runs, E]: whether every policy over `pairs` (closed under transitions) is ε-optimal."""
    stack, rows, limits = group.stack, runs.row, runs.thresholds
    # The worst suboptimality is in [Δ, Δ/(1-γ)] for the largest gap Δ, which often decides.
    losses = np.where(pairs, stack.model.action_gaps[rows], 0).max(axis=(1, 2))[:, None]
    unclear = (losses <= limits) & (losses > limits * (1 - stack.mdps.gamma[rows, None]))
    keys = {run: (rows[run], pairs[run].tobytes()) for run in np.flatnonzero(unclear.any(axis=1))}
    if distinct := {key: run for run, key in keys.items()}:
        some = list(distinct.values())
        mdps, inside = rows_of(stack.mdps, rows[some]), pairs[some].any(axis=2)
        allowed = np.where(inside[..., None], pairs[some], mdps.allowed)
        worst = worst_values(dataclasses.replace(mdps, allowed=allowed))
        found = np.where(inside, stack.solution.values[rows[some]] - worst, -np.inf).max(axis=1)
        known = dict(zip(distinct, found, strict=True))
        losses[list(keys), 0] = [known[key] for key in keys.values()]
    return np.asarray(losses <= limits)


def _reachable_pairs(group: Group, runs: Snapshot, pairs: Flags) -> Flags:
    """The eligible `pairs` that a run can reach using only those pairs."""
    pairs = pairs & runs.eligible
    return pairs & _reachable_states(group, runs, pairs)[..., None]


def _reachable_states(group: Group, runs: Snapshot, pairs: Flags) -> Flags:
    """[runs, S]: the states that each run can reach from its current state through its `pairs`."""
    mdps, (count, states, _) = group.stack.mdps, pairs.shape
    # All runs at once, as one graph with a copy of the states for each.
    run, state, action = np.nonzero(pairs)
    place = runs.row[run], state, action
    pair, k = np.nonzero(mdps.probabilities[place])
    tails, heads = (run[pair] * states + s for s in (state[pair], mdps.successors[place][pair, k]))
    sources = np.arange(states) == runs.position[:, None]
    return graph.reachable(sources.ravel(), tails, heads).reshape(count, states)
