"""FOCUS: optimistic planning with a Bernstein bonus and span clipping."""

from functools import partial
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.agents._shared.doubling import DoublingAgent, DoublingState
from ucbms_jax.agents._shared.pac import too_few_steps
from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.base import Info, Transition, parameter, positive
from ucbms_jax.arrays import exact_sums
from ucbms_jax.arrays.control_flow import when
from ucbms_jax.arrays.counts import doubled
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.arrays.running_sums import total
from ucbms_jax.errors import check_real
from ucbms_jax.mdp import Task


class FOCUS(DoublingAgent):
    """FOCUS (Zamir, Zurek and Chen, 2026), which has an optimal bound on discounted regret.

    When a state-action pair's visit count n reaches a power of 2, at step t, the agent runs
    ⌈ln((1 + 32HU)·t)/(1-γ)⌉ sweeps of optimistic value iteration from Q = 0::

        V(s) ← max Q(s,·),  V ← min(V, min V + H)
        Q ← r̂ + γ·(P̂·V + max(4·√(Var_P̂(V)·U/n), 32·H·U/n))

    The paper assumes known rewards. Here r̂ is 1 for an unvisited pair, and otherwise the sample
    mean plus 4·√(v̂·U/n), with v̂ the sample variance. The paper's proof does not cover v̂ > 0.

    Args:
        confidence_scale: A multiplier on U.
        span: H, a bound on the span max V - min V; by default 1/(1-γ), which is always valid.
        max_steps: T, the number of steps up to which the regret bound holds.
        log_term: U, the logarithmic term in the bonus; by default ln(9·S²·A·T/p).
    """

    span: float | None = parameter(default=None, check=positive)
    max_steps: float = parameter(default=1e36, check=partial(check_real, low=1, closed=True))
    log_term: float | None = parameter(default=None, check=positive)

    def resolve(self, task: Task) -> Self:
        xp, entries = numerics(self, task.gamma), len(task.allowed) * task.allowed.size
        log_term = xp.log(9.0 * entries / self.failure_prob) + xp.log(self.max_steps)
        return self.with_defaults(span=1 / (1 - task.gamma), log_term=log_term)

    def advice(self, task: Task, steps: int) -> str | None:
        assert self.span and self.log_term
        visits = 32 * task.gamma * self.span * self.confidence_scale * self.log_term
        return too_few_steps(task, steps, "confidence_scale", int(visits))

    def init(self, task: Task) -> DoublingState:
        start = DoublingState.start(QTable.optimistic(task), task)
        return start._replace(squares=exact_sums.none(*task.allowed.shape))

    def absorb(self, state: DoublingState, transition: Transition, count: Array) -> DoublingState:
        assert state.squares is not None
        pair, square = (transition.state, transition.action), (transition.reward - 1) ** 2
        squares = exact_sums.plus_copies(get(state.squares, *pair), count, square)
        state = state._replace(squares=put(state.squares, squares, *pair))
        return super().absorb(state, transition, count)

    def close(
        self, state: DoublingState, position: Array, action: Array, due: Array
    ) -> tuple[DoublingState, Info]:
        visits, trigger = (get(t, position, action) for t in (state.samples.visits, state.triggers))
        triggers = put(state.triggers, jnp.where(due, doubled(visits), trigger), position, action)
        table = when(due, lambda _: self._plan(state), state.table)
        return state._replace(table=table, triggers=triggers), {"plans": due}

    def _plan(self, state: DoublingState) -> QTable:
        samples, allowed, gamma = state.samples, state.table.q > -jnp.inf, state.gamma
        agent = self.resolve(Task(gamma, allowed))
        assert state.squares is not None and agent.span is not None and agent.log_term is not None
        span, log_term = agent.span, self.confidence_scale * agent.log_term
        visits = jnp.maximum(samples.visits, 1).astype(float)
        rate, is_seen = log_term / visits, samples.visits[..., None] > 0
        transitions = jnp.where(is_seen, samples.successors / visits[..., None], 1 / len(allowed))

        shortfall, square = total(samples.rewards) / visits, total(state.squares) / visits
        rounding = 8 * jnp.finfo(square.dtype).eps * square
        noise = jnp.where(square - shortfall**2 > rounding, square - shortfall**2, 0)
        rewards = jnp.where(allowed, 1 + shortfall + 4 * jnp.sqrt(noise * rate), -jnp.inf)

        def sweep(_: Array, q: Array) -> Array:
            least = q.max(axis=1).min()  # subtracted for precision, as early values are huge
            values = jnp.minimum(q.max(axis=1) - least, span)
            mean = jnp.sum(transitions * values, axis=-1)
            variance = jnp.sum(transitions * (values - mean[..., None]) ** 2, axis=-1)
            bonus = jnp.maximum(4 * jnp.sqrt(variance * rate), 32 * span * rate)
            return rewards + gamma * (least + mean + bonus)

        sweeps = jnp.ceil((jnp.log1p(32 * span * log_term) + jnp.log(state.steps)) / (1 - gamma))
        return QTable.of(lax.fori_loop(0, sweeps.astype(int), sweep, jnp.zeros(allowed.shape)))
