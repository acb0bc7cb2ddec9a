"""Infinite-horizon Q-learning with an upper confidence bound."""

import math
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents._shared.pac import PACAgent, bonus_too_large
from ucbms_jax.agents._shared.q_table import QTable, TableAgent
from ucbms_jax.agents.base import Info, Transition, non_negative, parameter, positive
from ucbms_jax.arrays.counts import zero_counts
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.arrays.running_sums import accumulate, total, zero_sums
from ucbms_jax.mdp import Task


class UCBQState(NamedTuple):
    table: QTable  # Q̂, the running minimum that the agent acts on
    estimates: Array  # [S, A, 1 or 2], Q - Vmax, before the running minimum
    visits: Array  # [S, A]
    gamma: Array
    horizon: Array


class BonusQLearning(TableAgent[UCBQState]):
    """Q-learning with a bonus and learning rate α = (H+1)/(H+k), greedy on Q's running minimum."""

    bonus_scale: float = parameter(default=1.0, check=non_negative)
    horizon: float | None = parameter(default=None, check=positive)

    caution: ClassVar[str] = "bonus_scale"
    local_updates: ClassVar[bool] = True
    q_never_rises: ClassVar[bool] = True

    def init(self, task: Task) -> UCBQState:
        pairs, horizon = task.allowed.shape, self.resolve(task).horizon
        constants = (jnp.asarray(x, float) for x in (task.gamma, horizon))
        table = QTable.optimistic(task)
        return UCBQState(table, zero_sums(*pairs), zero_counts(*pairs), *constants)

    def update(self, state: UCBQState, transition: Transition) -> tuple[UCBQState, Info]:
        pair = transition.state, transition.action
        visits = get(state.visits, *pair) + 1
        bonus = self._bonus(state.gamma, state.horizon, state.visits.size, visits.astype(float))
        target = self._target(state, transition.reward, self._shortfall(state, transition), bonus)
        return self._learn(state, pair, visits, self._rate(state, visits), target)

    def _rate(self, state: UCBQState, visits: Array) -> Array:
        return (state.horizon + 1) / (state.horizon + visits)

    def _shortfall(self, state: UCBQState, transition: Transition) -> Array:
        """max Q̂(s',·) - Vmax."""
        return get(state.table.values, transition.next_state) - 1 / (1 - state.gamma)

    def _target(self, state: UCBQState, reward: Array, shortfall: Array, bonus: Array) -> Array:
        """r + b + γ·max Q̂(s',·) - Vmax."""
        return reward - 1 + bonus + state.gamma * shortfall

    def _learn(
        self, state: UCBQState, pair: tuple[Array, Array], visits: Array, rate: Array, target: Array
    ) -> tuple[UCBQState, Info]:
        estimate = get(state.estimates, *pair)
        estimate = accumulate(estimate, rate * (target - total(estimate)), rate > 0)
        before, proposed = get(state.table.q, *pair), 1 / (1 - state.gamma) + total(estimate)
        return state._replace(
            table=state.table.assign(*pair, jnp.minimum(before, proposed)),
            estimates=put(state.estimates, estimate, *pair),
            visits=put(state.visits, visits, *pair),
        ), {"updates": proposed < before}

    def _bonus(self, gamma: Array, horizon: Array, pairs: int, visits: Array) -> Array:
        raise NotImplementedError


class UCBQLearning(BonusQLearning, PACAgent[UCBQState]):
    """Infinite-horizon Q-learning with UCB exploration (Dong, Wang, Chen and Wang, 2019).

    Q and Q̂ start at Vmax, and the agent acts greedily on Q̂. On the k-th visit to a state-action
    pair, with learning rate α = (H+1)/(H+k)::

        Q ← (1-α)·Q + α·(r + b_k + γ·max Q̂(s',·)),  Q̂ ← min(Q̂, Q),
        b_k = c·4√2/(1-γ)·√(H·ln(SA(k+1)(k+2)/p)/k)

    Args:
        bonus_scale: c, a multiplier on the bonus. The guarantee needs c ≥ 1.
        horizon: H, which sets the learning rate and the bonus. It is not rounded, and its default
            is partly a reconstruction.
    """

    _safe_when_larger = ("bonus_scale", "horizon")
    _staged_variant = "BatchedUCBQLearning"

    def resolve(self, task: Task) -> Self:
        xp = numerics(self, task.gamma)
        gap = 1 - xp.asarray(task.gamma, float)
        third, log_horizon = self.epsilon / 3, -xp.log(gap)
        steps = xp.maximum(xp.ceil(-xp.log(third * gap) / gap), 1)  # R
        levels = xp.floor(xp.log2(steps + 0.5))  # L
        finest = third / (2 ** (levels + 2) * log_horizon)  # ξ_L
        scales = xp.maximum(xp.ceil(-2 * xp.log2(finest * gap)), 10)  # M
        accuracy = self.epsilon / (24 * steps * scales * log_horizon)  # ε1
        horizon = xp.log(gap * accuracy) / xp.log(task.gamma)
        return self.with_defaults(horizon=xp.maximum(horizon, 1))

    def advice(self, task: Task, steps: int) -> str | None:
        visits = max(steps / int(task.allowed.sum()), 1)
        bonus = float(self._bonus(task.gamma, self.horizon, task.allowed.size, visits))
        return bonus_too_large("bonus_scale", self.bonus_scale, bonus)

    def _bonus(
        self, gamma: Array, horizon: Array | float | None, pairs: int, visits: Array | float
    ) -> Array:
        assert horizon is not None
        xp = numerics(self, gamma, visits)
        log_term = xp.log(pairs * (visits + 1) * (visits + 2) / self.failure_prob)
        scale = self.bonus_scale * 4 * math.sqrt(2) / (1 - gamma)
        return scale * xp.sqrt(horizon * log_term / visits)
