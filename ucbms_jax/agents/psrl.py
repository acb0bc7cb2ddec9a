"""Posterior sampling. It uses only names that `ucbms_jax.agents` offers to any agent."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.agents._shared.planner import replan
from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.base import Info, StagedAgent, Transition, parameter, positive
from ucbms_jax.arrays.control_flow import when
from ucbms_jax.arrays.counts import count_type, doubled
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.running_sums import kahan_add
from ucbms_jax.mdp import Task


class PSRLState(NamedTuple):
    table: QTable  # of the MDP that was drawn last
    key: Array
    visits: Array  # [S, A]
    doubled: Array  # [S, A], the visits at which the episode ends
    successors: Array  # [S, A, S], counts
    rewards: Array  # [S, A], sums
    gamma: Array
    carry: Array | None = None  # [S, A], in 32 bits: what rounding has dropped from `rewards`


class PSRL(StagedAgent[PSRLState]):
    """Posterior sampling (Osband, Russo and Van Roy, 2013), for a task that never ends.

    An episode draws an MDP from the posterior, and follows its optimal policy until some pair's
    count has doubled. A pair with n visits draws::

        P ~ Dirichlet(a + the counts of its next states),  r ~ N(Σr/(n + 1), σ²/(n + 1))

    It has no PAC guarantee, and any draw may err again, so its counts never settle.

    Args:
        epsilon: The accuracy ε that its mistakes are counted against.
        concentration: a, the prior's count of each next state.
        reward_noise: σ, the deviation of a reward and of the prior on its mean.
        tolerance: Planning stops at this Bellman residual; by default 1e-7·ε·(1-γ).
    """

    concentration: float = parameter(default=1.0, check=positive)
    reward_noise: float = parameter(default=1.0, check=positive)
    tolerance: float | None = parameter(default=None, check=positive)

    caution: ClassVar[str] = "reward_noise"
    wide_counts: ClassVar[bool] = True

    def resolve(self, task: Task) -> Self:
        return self.with_defaults(tolerance=1e-7 * self.epsilon * (1 - task.gamma))

    def init(self, task: Task, key: Array) -> PSRLState:  # type: ignore[override]
        """Make the state before the first step.

        Args:
            task: γ and the allowed actions.
            key: A JAX random key of this run's own.

        Returns:
            Its state.
        """
        none = jnp.zeros(task.allowed.shape, count_type())
        successors = jnp.zeros((*none.shape, len(none)), count_type())
        rewards, gamma = jnp.zeros(none.shape), jnp.asarray(task.gamma, float)
        prior = PSRLState(QTable.optimistic(task), key, none, none, successors, rewards, gamma)
        carry = rewards if rewards.dtype == jnp.float32 else None
        return self._new_episode(prior._replace(carry=carry))

    def q_values(self, state: PSRLState) -> Array:
        return state.table.q

    def policy(self, state: PSRLState) -> Array:
        return state.table.policy

    def absorb(self, state: PSRLState, transition: Transition, count: Array) -> PSRLState:
        s, a, reward, following = transition
        rewards = get(state.rewards, s, a)
        if state.carry is None:
            rewards += count * reward
        else:
            before = rewards, get(state.carry, s, a)
            after = kahan_add(*before, count * reward)
            rewards, carry = jnp.where(count > 0, jnp.stack(after), jnp.stack(before))
            state = state._replace(carry=put(state.carry, carry, s, a))
        return state._replace(
            visits=put(state.visits, get(state.visits, s, a) + count, s, a),
            successors=put(
                state.successors, get(state.successors, s, a, following) + count, s, a, following
            ),
            rewards=put(state.rewards, rewards, s, a),
        )

    def visits_left(self, state: PSRLState, position: Array, action: Array) -> Array:
        return get(state.doubled, position, action) - get(state.visits, position, action)

    def close(
        self, state: PSRLState, position: Array, action: Array, due: Array
    ) -> tuple[PSRLState, Info]:
        return when(due, self._new_episode, state), {"episodes": due}

    def _new_episode(self, state: PSRLState) -> PSRLState:
        key, for_chances, for_rewards = jax.random.split(state.key, 3)
        chances = _dirichlet(for_chances, self.concentration + state.successors.astype(float))
        weight = state.visits + 1.0
        noise = self.reward_noise * jax.random.normal(for_rewards, weight.shape)
        rewards = state.rewards / weight + noise / jnp.sqrt(weight)

        def backup(values: Array) -> Array:
            return rewards + state.gamma * jnp.sum(chances * values, axis=-1)

        tolerance = self.resolve(Task(state.gamma, state.table.q > -jnp.inf)).tolerance
        table = replan(state.table, backup, jnp.asarray(tolerance))
        return state._replace(table=table, key=key, doubled=doubled(state.visits))


def _dirichlet(key: Array, shapes: Array) -> Array:
    """Marsaglia and Tsang's gamma draws (2000) for a whole table at once.

    `jax.random.dirichlet` draws one entry at a time, which on a CPU is several times slower.
    """
    centres = shapes + 2 / 3  # of Gamma(a + 1), which times U^(1/a) is Gamma(a)

    def redraw(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        key, for_normals, for_tests = jax.random.split(carry[0], 3)
        normals = jax.random.normal(for_normals, shapes.shape)
        w = normals / jnp.sqrt(9 * centres)
        log_cubes = 3 * jnp.log1p(w)
        log_chances = normals**2 / 2 + centres * (log_cubes - w * (3 + w * (3 + w)))
        accepted = -jax.random.exponential(for_tests, shapes.shape) < log_chances
        return key, jnp.where(jnp.isnan(carry[1]) & accepted, log_cubes, carry[1])

    start = key, jnp.full(shapes.shape, jnp.nan, float)
    key, log_cubes = lax.while_loop(lambda carry: jnp.isnan(carry[1]).any(), redraw, start)
    logs = jnp.log(centres) + log_cubes - jax.random.exponential(key, shapes.shape) / shapes
    return jax.nn.softmax(logs)
