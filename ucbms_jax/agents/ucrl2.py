"""UCRL2 and KL-UCRL, for the average-reward setting."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax.agents._shared.doubling import DoublingAgent, DoublingState
from ucbms_jax.agents._shared.pac import too_few_steps
from ucbms_jax.agents._shared.planner import best_mean
from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.base import Info, parameter, whole
from ucbms_jax.arrays.control_flow import when
from ucbms_jax.arrays.counts import doubled
from ucbms_jax.arrays.indexing import best_of
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.arrays.running_sums import total
from ucbms_jax.errors import check_flag
from ucbms_jax.mdp import Task

# Later sweeps are damped by 1/2, as a nearly periodic model would need about √n undamped ones.
_WHOLE_SWEEPS = 1000
_BISECTIONS = 24


class UCRL2(DoublingAgent):
    """A staged variant of UCRL2 (Jaksch, Ortner and Auer, 2010), for the average-reward setting.

    An episode ends just after the visit that doubles a state-action pair's count n. In the paper it
    ends on the next arrival at that pair, so the trajectories differ. The agent then runs extended
    value iteration from u = 0, until span(u' - u) < 1/√t::

        u'(s) = max over a of  min(1, r̂ + √(Cr/n)) + max{P·u : ‖P - P̂‖₁ ≤ √(Cp/n)}

    with Cr = 3.5·ln(2SAt/p) and Cp = 14·S·ln(2At/p). It uses neither γ nor ε, so it may make
    mistakes under the discounted criterion for ever. Its Q holds the relative action values of the
    last sweep, so only differences between them are meaningful.

    Args:
        confidence_scale: A multiplier on Cr and Cp.
        kl: Whether to use KL-UCRL's confidence sets KL(P̂ ‖ P) ≤ Cp/n, with the Cr and Cp of Talebi
            and Maillard (2018) at T = max(2, t).
        max_sweeps: The maximum number of sweeps of extended value iteration. `record="counts"`
            reports how often it was reached without convergence, as `unfinished_plans`.
    """

    kl: bool = parameter(default=False, check=check_flag, static=True)
    max_sweeps: int = parameter(default=10_000, check=whole)

    def _log_terms(self, shape: tuple[int, ...], t: Any) -> tuple[Any, Any]:
        """Cr and Cp."""
        xp, (states, actions) = numerics(self, t), shape
        log_t, log_odds = xp.log(t), xp.log(2 * actions / self.failure_prob)
        if self.kl:
            log_t = xp.maximum(log_t, np.log(2))
            b = 1 + log_odds + xp.log(states**2 * log_t)
            g = b + 1 / log_t
            terms = (log_odds + xp.log(2 * states * log_t)) / 1.99, b + xp.log(g) * (1 + 1 / g)
        else:
            terms = 3.5 * (log_odds + np.log(states) + log_t), 14 * (log_odds + log_t)
        return self.confidence_scale * terms[0], self.confidence_scale * states * terms[1]

    def advice(self, task: Task, steps: int) -> str | None:
        visits = self._log_terms(task.allowed.shape, float(steps))[1] / 4
        return too_few_steps(task, steps, "confidence_scale", int(visits))

    def init(self, task: Task) -> DoublingState:
        return DoublingState.start(QTable.of(jnp.where(task.allowed, 1.0, -jnp.inf)), task)

    def close(
        self, state: DoublingState, position: Array, action: Array, due: Array
    ) -> tuple[DoublingState, Info]:
        def new_episode(_: Any) -> tuple[QTable, Array, Array]:
            return *self._plan(state), doubled(state.samples.visits)

        table, is_unfinished, triggers = when(
            due, new_episode, (state.table, jnp.zeros((), bool), state.triggers)
        )
        info = {"plans": due, "unfinished_plans": is_unfinished}
        return state._replace(table=table, triggers=triggers), info

    def _plan(self, state: DoublingState) -> tuple[QTable, Array]:
        samples, t = state.samples, state.steps + 1
        visits = jnp.maximum(samples.visits, 1).astype(float)
        for_rewards, for_transitions = (c / visits for c in self._log_terms(visits.shape, t))
        rewards = 1 + jnp.minimum(total(samples.rewards) / visits + jnp.sqrt(for_rewards), 0)
        rewards = jnp.where(state.table.q > -jnp.inf, rewards, -jnp.inf)
        transitions = samples.successors / visits[..., None]
        best_within = best_within_kl if self.kl else best_within_l1

        def backup(values: Array) -> Array:
            top = values.max()
            shortfall = best_within(transitions, for_transitions, values - top)
            return rewards + (top + jnp.where(samples.visits > 0, shortfall, 0))

        return _relative_values(backup, rewards, 1 / jnp.sqrt(t), self.max_sweeps)


def best_within_l1(estimate: Array, squared_radius: Array, shortfalls: Array) -> Array:
    """max p·x over ‖p - p̂‖₁² ≤ the squared radius, for x = `shortfalls`, whose maximum is 0."""
    is_best = jnp.arange(len(shortfalls)) == best_of(shortfalls)[1]
    high = estimate + is_best * jnp.sqrt(squared_radius)[..., None] / 2
    return best_mean(0 * estimate, high, shortfalls)


def best_within_kl(estimate: Array, radius: Array, shortfalls: Array) -> Array:
    """max p·x over KL(p̂ ‖ p) ≤ c, through its dual: min over ν ≥ 0 of ν - exp(p̂·ln(ν - x) - c)."""
    unit, span = jnp.finfo(shortfalls.dtype).eps, -shortfalls.min()
    span = jnp.where(span > 0, span, 1)

    def ratios(log_nu: Array) -> tuple[Array, Array]:
        z = -shortfalls / jnp.exp(log_nu)[..., None]
        return z, jnp.sum(estimate * jnp.log1p(z), axis=-1) - radius

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        z, exponent = ratios(middle)
        mean, rest = (jnp.sum(estimate * top / (1 + z), axis=-1) for top in (1, z))
        falls = exponent + jnp.where(mean < 0.5, jnp.log(mean), jnp.log1p(-rest)) > 0
        return jnp.where(falls, middle, ends[0]), jnp.where(falls, ends[1], middle)

    # The minimiser is below span/√(8c), by Kantorovich's inequality. Any ν gives an upper bound.
    ends = jnp.log(span * unit) + 0 * radius, jnp.log(span * (unit + lax.rsqrt(8 * radius)))
    log_nu = lax.fori_loop(0, _BISECTIONS, halve, ends)[1]
    return jnp.minimum(-jnp.exp(log_nu) * jnp.expm1(ratios(log_nu)[1]), 0)


def _relative_values(
    backup: Callable[[Array], Array], first: Array, tolerance: Array, most: Any
) -> tuple[QTable, Array]:
    """Relative value iteration from Q = `first`, the backup of 0.

    Returns Q, and whether the limit on sweeps was reached before convergence.
    """

    def is_moving(values: Array, q: Array) -> Array:
        rounding = 16 * jnp.finfo(q.dtype).eps * q.max()
        return jnp.ptp(q.max(axis=1) - values) >= jnp.maximum(tolerance, rounding)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, values, q = carry
        values = jnp.where(count < _WHOLE_SWEEPS, q.max(axis=1), (values + q.max(axis=1)) / 2)
        return count + 1, values - values.min(), backup(values - values.min())

    start = jnp.ones((), int), jnp.zeros(len(first)), first
    _, values, q = lax.while_loop(lambda c: (c[0] < most) & is_moving(*c[1:]), sweep, start)
    return QTable.of(q), is_moving(values, q)
