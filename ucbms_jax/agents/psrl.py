"""Posterior sampling, written with only the public helpers of `ucbms_jax.agents`."""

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
    table: QTable  # the optimal Q of the latest posterior sample
    key: Array
    visits: Array  # [S, A]
    doubled: Array  # [S, A], the visit count that ends the episode
    successors: Array  # [S, A, S], counts
    rewards: Array  # [S, A], sums
    gamma: Array
    carry: Array | None = None  # [S, A], the Kahan compensation of `rewards`; float32 only


class PSRL(StagedAgent[PSRLState]):
    """Posterior sampling for RL (Osband, Russo and Van Roy, 2013), adapted to continuing tasks.

    Each episode samples an MDP from the posterior, and follows that MDP's optimal policy until the
    visit count of some state-action pair has doubled. For a pair with n visits, the posterior is::

        P ~ Dirichlet(a + next-state counts),  r ~ N(Σr/(n + 1), σ²/(n + 1))

    It has no PAC guarantee. Any posterior sample may cause more mistakes, so its runs never settle.

    Args:
        epsilon: ε, the accuracy against which mistakes are counted.
        concentration: a, the Dirichlet prior's pseudo-count for each next state.
        reward_noise: σ, the standard deviation of both the Gaussian reward likelihood and the prior
            on the mean reward.
        tolerance: The Bellman residual at which planning stops; by default 1e-7·ε·(1-γ).
    """

    concentration: float = parameter(default=1.0, check=positive)
    reward_noise: float = parameter(default=1.0, check=positive)
    tolerance: float | None = parameter(default=None, check=positive)

    caution: ClassVar[str] = "reward_noise"
    wide_counts: ClassVar[bool] = True

    def resolve(self, task: Task) -> Self:
        return self.with_defaults(tolerance=1e-7 * self.epsilon * (1 - task.gamma))

    def init(self, task: Task, key: Array) -> PSRLState:  # type: ignore[override]
        """Create the initial agent state, with an MDP sampled from the prior.

        Args:
            task: γ and the allowed actions.
            key: This run's PRNG key.

        Returns:
            The agent state.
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
        s, a, reward, next_state = transition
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
                state.successors, get(state.successors, s, a, next_state) + count, s, a, next_state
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
        key, for_transitions, for_rewards = jax.random.split(state.key, 3)
        transitions = _dirichlet(
            for_transitions, self.concentration + state.successors.astype(float)
        )
        weight = state.visits + 1.0
        noise = self.reward_noise * jax.random.normal(for_rewards, weight.shape)
        rewards = state.rewards / weight + noise / jnp.sqrt(weight)

        def backup(values: Array) -> Array:
            return rewards + state.gamma * jnp.sum(transitions * values, axis=-1)

        tolerance = self.resolve(Task(state.gamma, state.table.q > -jnp.inf)).tolerance
        table = replan(state.table, backup, jnp.asarray(tolerance))
        return state._replace(table=table, key=key, doubled=doubled(state.visits))


def _dirichlet(key: Array, shapes: Array) -> Array:
    """Sample a table of Dirichlet vectors at once, by Marsaglia and Tsang's gamma method (2000).

    `jax.random.dirichlet` samples one entry at a time, which is several times slower on a CPU.
    """
    centres = shapes + 2 / 3  # for Gamma(a + 1), as Gamma(a + 1)·U^(1/a) ~ Gamma(a)

    def redraw(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        key, for_normals, for_tests = jax.random.split(carry[0], 3)
        normals = jax.random.normal(for_normals, shapes.shape)
        w = normals / jnp.sqrt(9 * centres)
        log_cubes = 3 * jnp.log1p(w)
        log_acceptance = normals**2 / 2 + centres * (log_cubes - w * (3 + w * (3 + w)))
        accepted = -jax.random.exponential(for_tests, shapes.shape) < log_acceptance
        return key, jnp.where(jnp.isnan(carry[1]) & accepted, log_cubes, carry[1])

    # An invalid traced shape would be rejected for ever.
    start = key, jnp.where((shapes > 0) & (shapes < jnp.inf), jnp.nan, jnp.zeros_like(shapes))
    key, log_cubes = lax.while_loop(lambda carry: jnp.isnan(carry[1]).any(), redraw, start)
    logs = jnp.log(centres) + log_cubes - jax.random.exponential(key, shapes.shape) / shapes
    return jax.nn.softmax(logs)
