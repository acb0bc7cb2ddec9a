"""Median-PAC."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.agents._shared.pac import bonus_too_large
from ucbms_jax.agents._shared.planner import PlanningAgent, Samples, replan
from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.base import (
    Info,
    StagedAgent,
    Transition,
    non_negative,
    parameter,
    positive,
    whole,
)
from ucbms_jax.arrays.control_flow import select, when_any
from ucbms_jax.arrays.counts import add_counts, as_count, ceil_count, count_type, never
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.arrays.vectorising import is_for_a_device
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import Task

_GROUP, _GROUP_SIZE, _LEFT = range(3)


class MedianState(NamedTuple):
    table: QTable
    active: Samples  # [S, A, k_m], the set u
    pending: Samples  # [S, A, k_m], the set u_new
    # For each pair: the group being filled, the size of its groups, and the samples it lacks.
    cursors: Array  # [S, A, 3]
    gamma: Array
    largest_group: Array  # k/k_m
    bonus: Array  # ε_b
    tolerance: Array  # ε_a


class MedianPAC(PlanningAgent[MedianState], StagedAgent[MedianState]):
    """Median-PAC (Pazis, Parr and How, 2016), reconstructed without the paper's full text.

    It replaces the empirical mean in the Bellman backup by a median of means. Each state-action
    pair collects sample sets of doubling size, each split into k_m groups of consecutive samples.
    When a new set is full it replaces the active set u, and the agent runs value iteration on::

        Q = min(Vmax, c·ε_b/√|u| + median over groups of the group mean of r + γ·V(s'))

    where ε_b = ε_a·√k.

    Args:
        tolerance: ε_a, the Bellman residual at which planning stops; by default ε(1-γ)/5.
        bonus_scale: c, a multiplier on the bonus. The guarantee needs c ≥ 1.
        groups: k_m, the number of groups in a set; the default grows as ln(SA/p). It determines
            array shapes, so it must be given if γ or ε is traced under `jit`.
        max_samples: k, the size of the largest set; by default k_m·2^⌈log2(Vmax²/ε_a²)⌉.
    """

    bonus_scale: float = parameter(default=1.0, check=non_negative)
    groups: int | None = parameter(default=None, check=whole, static=True)
    max_samples: float | None = parameter(default=None, check=positive)

    caution: ClassVar[str] = "bonus_scale"
    wide_counts: ClassVar[bool] = True
    _safe_when_larger = ("bonus_scale", "groups", "max_samples")
    _safe_when_smaller = ("tolerance",)

    def resolve(self, task: Task) -> Self:
        xp = numerics(self, task.gamma)
        if self.groups is None and xp is jnp:
            raise InputError("MedianPAC needs `groups` when gamma or its parameters are traced")
        agent = self.with_defaults(tolerance=self.epsilon * (1 - task.gamma) / 5)
        doublings = xp.maximum(-2 * xp.log2(agent.tolerance * (1 - task.gamma)), 0)
        logs = xp.log(4 * (doublings + 2) * task.allowed.size**2.0 / self.failure_prob)
        agent = agent.with_defaults(groups=ceil_count(50 / 9 * logs))
        samples = xp.ldexp(1.0 * agent._groups(), xp.ceil(doublings).astype(int))
        return agent.with_defaults(max_samples=samples)

    def _groups(self) -> int:
        assert self.groups is not None
        return self.groups

    def advice(self, task: Task, steps: int) -> str | None:
        assert self.tolerance is not None and self.max_samples is not None
        per_pair = max(steps / int(task.allowed.sum()) / 2, 1)
        unscaled = self.tolerance * (self.max_samples / per_pair) ** 0.5
        return bonus_too_large("bonus_scale", self.bonus_scale, self.bonus_scale * unscaled)

    def events_ahead(self, state: MedianState) -> Array:
        return state.cursors[..., _GROUP_SIZE] < never()

    def update_spacing(self) -> None:
        return None

    def init(self, task: Task) -> MedianState:
        agent = self.resolve(task)
        groups, tolerance = agent._groups(), jnp.asarray(agent.tolerance, float)
        cap = jnp.asarray(agent.max_samples, float)
        return MedianState(
            QTable.optimistic(task),
            Samples.none(task, groups),
            Samples.none(task, groups),
            jnp.tile(jnp.array([0, 1, 1], count_type()), (*task.allowed.shape, 1)),
            jnp.asarray(task.gamma, float),
            as_count(cap / groups),
            self.bonus_scale * tolerance * jnp.sqrt(cap),
            tolerance,
        )

    def absorb(self, state: MedianState, transition: Transition, count: Array) -> MedianState:
        pair = transition.state, transition.action
        group, left = get(state.cursors, *pair, _GROUP), get(state.cursors, *pair, _LEFT)
        return state._replace(
            pending=state.pending.add(transition, count, group),
            cursors=put(state.cursors, left - count, *pair, _LEFT),
        )

    def visits_left(self, state: MedianState, position: Array, action: Array) -> Array:
        return get(state.cursors, position, action, _LEFT)

    def close(
        self, state: MedianState, position: Array, action: Array, due: Array
    ) -> tuple[MedianState, Info]:
        pair, groups = (position, action), state.active.visits.shape[-1]
        cursor = get(state.cursors, *pair)
        group, size = cursor[_GROUP] + 1, cursor[_GROUP_SIZE]
        full = due & (group == groups)
        doubled = jnp.where(size < state.largest_group, add_counts(size, size), never())
        size = jnp.where(full, doubled, size)
        cursor = jnp.where(due, jnp.stack([jnp.where(full, 0, group), size, size]), cursor)

        def promote(sets: tuple[Samples, Samples]) -> tuple[Samples, Samples]:
            active, pending = sets
            row = select(full, pending.of(*pair), active.of(*pair))
            return active.with_pair(*pair, row), pending.emptied(*pair, full)

        active, pending = when_any(full, promote, (state.active, state.pending))

        def backup(values: Array) -> Array:
            bonus = state.bonus * lax.rsqrt(jnp.maximum(1.0 * groups * active.visits[..., 0], 1))
            middle = _median(active.backup(state.gamma, values))
            return jnp.minimum(middle + bonus, 1 / (1 - state.gamma))

        return state._replace(
            table=replan(state.table, backup, state.tolerance, full),
            active=active,
            pending=pending,
            cursors=put(state.cursors, cursor, *pair),
        ), {"plans": full}


def _median(values: Array) -> Array:
    """The median along the last axis, from ranks: a sort would prevent a native CPU loop."""
    size = values.shape[-1]
    if is_for_a_device():  # an accelerator sorts in one kernel
        ordered = jnp.sort(values, stable=False)
        return (ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2
    ranks = jnp.sum(values[..., None] <= values[..., None, :], axis=-2)
    lower, upper = (
        jnp.where(ranks > rank, values, jnp.inf).min(axis=-1)
        for rank in ((size - 1) // 2, size // 2)
    )
    return (lower + upper) / 2
