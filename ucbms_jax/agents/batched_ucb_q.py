"""A batched variant of UCB Q-learning, which `leap` can simulate."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.base import Info, StagedAgent, Transition, parameter, positive
from ucbms_jax.agents.ucb_q import UCBQLearning, UCBQState
from ucbms_jax.arrays import exact_sums
from ucbms_jax.arrays.counts import as_count, count_type
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.running_sums import total
from ucbms_jax.mdp import Task

_SEEN, _SIZE = range(2)


class BatchedUCBQState(NamedTuple):
    learner: UCBQState  # as of each pair's last full batch
    batches: Array  # [S, A, 2], the current batch's sample count and target size
    sums: Array  # [S, A, 2, 2], the batch's sums of r and of max Q̂(s',·) - Vmax

    @property
    def table(self) -> QTable:
        return self.learner.table


class BatchedUCBQLearning(StagedAgent[Any], UCBQLearning):
    """A batched variant of `UCBQLearning`, specific to this package and not in Dong et al.'s paper.

    After k visits, a state-action pair collects a batch of n = max(1, ⌊k/(M·H)⌋) samples, and then
    applies the updates i = k+1, ..., k+n at once::

        Q ← w·Q + (1-w)·(batch mean of r + b_i + γ·max Q̂(s',·)),  w = Π(1 - α_i)

    It is identical to `UCBQLearning` for a pair's first 2·M·H visits, and converges to it as M
    grows. At M = 8 it made 0.64 to 1.28 times as many mistakes on the MDPs measured. Dong et al.'s
    theorem does not cover it, so its runs are never certified.

    Args:
        bonus_scale: c, a multiplier on the bonus.
        resolution: M. A larger value gives smaller batches; the running time of `leap` is
            proportional to it.
    """

    resolution: float = parameter(default=8.0, check=positive)

    wide_counts: ClassVar[bool] = True
    _local_stages = True

    def update_spacing(self) -> float:
        assert self.horizon is not None
        return 1 / (self.resolution * self.horizon)

    def init(self, task: Task) -> BatchedUCBQState:  # type: ignore[override]
        pairs = task.allowed.shape
        batches = jnp.tile(jnp.array([0, 1], count_type()), (*pairs, 1))
        return BatchedUCBQState(super().init(task), batches, exact_sums.none(*pairs, 2))

    def absorb(
        self, state: BatchedUCBQState, transition: Transition, count: Array
    ) -> BatchedUCBQState:
        pair = transition.state, transition.action
        samples = jnp.stack([transition.reward, self._shortfall(state.learner, transition)])
        sums = exact_sums.plus_copies(get(state.sums, *pair), count, samples)
        batches = put(state.batches, get(state.batches, *pair, _SEEN) + count, *pair, _SEEN)
        return state._replace(batches=batches, sums=put(state.sums, sums, *pair))

    def visits_left(self, state: BatchedUCBQState, position: Array, action: Array) -> Array:
        pair = position, action
        return get(state.batches, *pair, _SIZE) - get(state.batches, *pair, _SEEN)

    def close(
        self, state: BatchedUCBQState, position: Array, action: Array, due: Array
    ) -> tuple[BatchedUCBQState, Info]:
        pair, learner = (position, action), state.learner
        earlier, batch, sums = (get(x, *pair) for x in (learner.visits, state.batches, state.sums))
        size = batch[_SIZE]

        def bonus(visits: Array) -> Array:
            return self._bonus(learner.gamma, learner.horizon, learner.visits.size, visits)

        def log_weight(visits: Array) -> Array:
            return jnp.log1p(-self._rate(learner, visits))

        rate = -jnp.expm1(size * _batch_mean(log_weight, earlier, size))
        rate = jnp.where(size == 1, self._rate(learner, earlier + 1), rate)  # bit-exact
        reward, shortfall = total(sums) / size
        target = self._target(learner, reward, shortfall, _batch_mean(bonus, earlier, size))
        visits = earlier + jnp.where(due, size, 0)
        learner, info = self._learn(learner, pair, visits, jnp.where(due, rate, 0), target)

        next_size = as_count(
            jnp.maximum(jnp.floor(visits / (self.resolution * learner.horizon)), 1)
        )
        batch = jnp.where(due, jnp.stack([0, next_size]), batch)
        sums = jnp.where(due, 0, sums)
        return BatchedUCBQState(
            learner, put(state.batches, batch, *pair), put(state.sums, sums, *pair)
        ), info


def _batch_mean(function: Callable[[Array], Array], earlier: Array, size: Array) -> Array:
    """The mean of `function` over visits k + 1 to k + n, by two-point Gaussian quadrature.

    It is exact for n ≤ 2, and otherwise has a relative error of about (n/k)⁴/200.
    """
    size = size.astype(float)
    middle, offset = earlier + (size + 1) / 2, jnp.sqrt((size**2 - 1) / 12)
    return (function(middle - offset) + function(middle + offset)) / 2
