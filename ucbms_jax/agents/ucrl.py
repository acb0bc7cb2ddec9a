"""UCRL for discounted MDPs."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents._shared.pac import too_few_steps
from ucbms_jax.agents._shared.planner import PlanningAgent, Samples, best_mean, replan
from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.base import Info, StagedAgent, Transition, parameter, positive, whole
from ucbms_jax.arrays.control_flow import when
from ucbms_jax.arrays.counts import as_count, ceil_count, never, zero_counts
from ucbms_jax.arrays.indexing import get
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.arrays.running_sums import total
from ucbms_jax.mdp import Task

_MOST_LEVELS = 100


class UCRLState(NamedTuple):
    table: QTable
    samples: Samples  # includes the current episode; the model is read only between episodes
    triggers: Array  # [S, A], the visit count of the pair's next trigger
    delay: Array  # steps left in the delay phase, or 0 outside it
    thresholds: Array  # the counts at which some knownness changes
    gamma: Array
    horizon: Array
    log_term: Array  # of the confidence intervals
    tolerance: Array


class UCRLGamma(PlanningAgent[UCRLState], StagedAgent[UCRLState]):
    """UCRL-γ (Lattimore and Hutter, 2012), extended to any number of next states.

    An episode follows one optimistic policy until the knownness of some state-action pair (its
    discretised visit count) changes, and then for a delay phase of H more steps. The agent then
    replans by extended value iteration, with a confidence interval for each transition probability.
    The interval and its extension beyond the paper's two next states are reconstructions.

    Args:
        confidence_scale: A multiplier on L1, and so on the squared interval widths and the default
            m.
        log_term: L1 = ln(2/δ1), the logarithmic term in each confidence interval. The intervals add
            ln S to it, as a union bound over next states.
        m: The scale of the visit counts that end an episode. A pair's knownness changes at
            ⌈z·2^i·w_min·m⌉ visits, for z = 2, 6, 14, ... and i = 0, 1, ..., where
            w_min = ε(1-γ)/(4S).
        horizon: H, the length of the delay phase; by default ⌈ln(8S/(ε(1-γ)))/(1-γ)⌉.
    """

    confidence_scale: float = parameter(default=1.0, check=positive)
    log_term: float | None = parameter(default=None, check=positive)
    m: float | None = parameter(default=None, check=positive)
    horizon: int | None = parameter(default=None, check=whole)

    caution: ClassVar[str] = "confidence_scale"
    wide_counts: ClassVar[bool] = True
    _safe_when_larger = ("confidence_scale", "log_term", "m", "horizon")
    _safe_when_smaller = ("tolerance",)

    def resolve(self, task: Task) -> Self:
        xp = numerics(self, task.gamma)
        states, pairs, gap = len(task.allowed), task.allowed.size, 1 - task.gamma
        grades = (len(_knownness_values(states)) + 1) * self._levels(task)  # |K|·|I|
        log_term = xp.log(4.0 * pairs**2 * grades / self.failure_prob)
        agent = super().resolve(task).with_defaults(log_term=log_term)
        beta = xp.ceil(-xp.log2(gap) / 2 * (1 - 1e-12))
        m = 20 * grades * (2 * beta + 1) ** 2 / (self.epsilon**2 * gap ** (2 + 2 / beta))
        return agent.with_defaults(
            m=m * self.confidence_scale * xp.asarray(agent.log_term),
            horizon=ceil_count(xp.log(8 * states / (self.epsilon * gap)) / gap),
        )

    def _levels(self, task: Task) -> Array:
        xp = numerics(self, task.gamma)
        return xp.ceil(xp.log2(8 * len(task.allowed) / (self.epsilon * (1 - task.gamma) ** 2))) + 1

    def _thresholds(self, task: Task) -> Array:
        xp = numerics(self, task.gamma)
        states, levels = len(task.allowed), xp.arange(_MOST_LEVELS)
        smallest = self.epsilon * (1 - task.gamma) / (4 * states) * self.m
        counts = xp.ldexp(xp.array(_knownness_values(states), float)[:, None] * smallest, levels)
        return xp.where(levels < self._levels(task), xp.ceil(counts), xp.inf).ravel()

    def advice(self, task: Task, steps: int) -> str | None:
        return too_few_steps(task, steps, "confidence_scale", int(self._thresholds(task).min()))

    def events_ahead(self, state: UCRLState) -> Array:
        # The stored thresholds saturate at `never()`, so recompute the last one in floats.
        task = Task(state.gamma, state.table.q > -jnp.inf)
        thresholds = self.resolve(task)._thresholds(task)
        last = jnp.max(jnp.where(thresholds < jnp.inf, thresholds, 0))
        return (state.triggers < never()) | (state.samples.visits < last)

    def update_spacing(self) -> None:
        return None

    def init(self, task: Task) -> UCRLState:
        agent = self.resolve(task)
        thresholds = as_count(agent._thresholds(task))
        log_term = jnp.asarray(agent.log_term, float) + jnp.log(len(task.allowed))
        return UCRLState(
            QTable.optimistic(task),
            Samples.none(task),
            jnp.full(task.allowed.shape, thresholds.min()),
            zero_counts(),
            thresholds,
            jnp.asarray(task.gamma, float),
            as_count(agent.horizon),
            self.confidence_scale * log_term,
            jnp.asarray(agent.tolerance, float),
        )

    def absorb(self, state: UCRLState, transition: Transition, count: Array) -> UCRLState:
        return state._replace(samples=state.samples.add(transition, count))

    def visits_left(self, state: UCRLState, position: Array, action: Array) -> Array:
        return get(state.triggers, position, action) - get(state.samples.visits, position, action)

    def close(
        self, state: UCRLState, position: Array, action: Array, due: Array
    ) -> tuple[UCRLState, Info]:
        ends, visits = due & (state.delay == 1), state.samples.visits
        delay = jnp.where(
            due, jnp.where(state.delay > 0, state.delay - 1, state.horizon), state.delay
        )

        def new_episode(carry: Any) -> tuple[QTable, Array]:
            ahead = jnp.where(state.thresholds > visits[..., None], state.thresholds, never())
            return _plan(state, carry[0]), ahead.min(axis=-1)

        # In the delay phase every step is a trigger, which is how it is counted down.
        triggers = when(due, lambda _: visits + 1, state.triggers)
        table, triggers = when(ends, new_episode, (state.table, triggers))
        return state._replace(table=table, triggers=triggers, delay=delay), {"plans": ends}


def _knownness_values(states: int) -> list[int]:
    values = [2]
    while values[-1] < states:
        values.append(2 * values[-1] + 2)
    return values


def plausible_chances(estimate: Array, rate: Array) -> tuple[Array, Array]:
    """The interval {p : |p - p̂| ≤ min(√(2·rate·p(1-p)) + 2·rate/3, √(rate/2))}, for rate = L1/n."""
    u, hoeffding = 2 * rate, jnp.sqrt(rate / 2)

    def wilson(x: Array, sign: int) -> Array:
        return (2 * x + u + sign * jnp.sqrt(u**2 + 4 * u * x * (1 - x))) / (2 * (1 + u))

    low = jnp.maximum(wilson(jnp.maximum(estimate - u / 3, 0), -1), estimate - hoeffding)
    high = jnp.minimum(wilson(jnp.minimum(estimate + u / 3, 1), 1), estimate + hoeffding)
    return jnp.maximum(low, 0), jnp.minimum(high, 1)


def _plan(state: UCRLState, table: QTable) -> QTable:
    samples, top = state.samples, 1 / (1 - state.gamma)
    visits = jnp.maximum(samples.visits, 1).astype(float)
    rate = state.log_term / visits
    low, high = plausible_chances(samples.successors / visits[..., None], rate[..., None])
    reward_shortfall = jnp.minimum(total(samples.rewards) / visits + jnp.sqrt(rate / 2), 0)

    def backup(values: Array) -> Array:
        shortfalls = values - top
        future = best_mean(low, high, shortfalls)
        return (
            top
            + jnp.where(samples.visits > 0, reward_shortfall, 0)
            + state.gamma * jnp.where(samples.visits > 0, future, shortfalls.max())
        )

    return replan(table, backup, state.tolerance)
