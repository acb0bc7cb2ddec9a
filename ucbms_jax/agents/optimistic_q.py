"""Optimistic Q-learning."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.ucb_q import BonusQLearning, UCBQState
from ucbms_jax.arrays.running_sums import accumulate
from ucbms_jax.mdp import Task


class OptimisticQ(BonusQLearning):
    """Optimistic Q-learning (Wei, Jafarnia-Jahromi, Luo, Sharma and Jain, 2020), as in their code.

    Q and Q̂ start at H + Vmax, and the agent acts greedily on Q̂. On the k-th visit to a
    state-action pair, with learning rate α = (H+1)/(H+k)::

        Q ← (1-α)·Q + α·(r + γ·max Q̂(s',·) + c·√(H/k)),  Q̂ ← min(Q̂, Q)

    It was designed for the average-reward setting, and has no PAC guarantee.

    Args:
        epsilon: ε, the accuracy against which mistakes are counted. It does not affect learning.
        bonus_scale: c, a multiplier on the bonus. The authors' experiments use 1, with γ = 0.99.
        horizon: H, which sets the learning rate and the bonus; by default γ/(1-γ).
    """

    def resolve(self, task: Task) -> Self:
        return self.with_defaults(horizon=task.gamma / (1 - task.gamma))

    def init(self, task: Task) -> UCBQState:
        state = super().init(task)
        return state._replace(
            table=QTable.of(state.table.q + state.horizon),
            estimates=accumulate(state.estimates, state.horizon),
        )

    def _bonus(self, gamma: Array, horizon: Array, pairs: int, visits: Array) -> Array:
        return self.bonus_scale * jnp.sqrt(horizon / visits)
