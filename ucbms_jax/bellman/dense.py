"""Policy iteration in JAX, for one MDP. Each evaluation is a dense linear solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import linalg

from ucbms_jax.arrays.indexing import lookup
from ucbms_jax.arrays.modes import with_default_promotion
from ucbms_jax.mdp import MDP

# A warm start by value iteration is cheap, and saves most of the linear solves.
_WARM_UP_BACKUPS = 8


def backup(mdp: MDP, values: Array) -> Array:
    """Q = r + γ·P·V, with -inf for unavailable actions."""
    future = jnp.sum(mdp.probabilities * lookup(values, mdp.successors), axis=-1)
    return jnp.where(mdp.allowed, mdp.mean_rewards + mdp.gamma * future, -jnp.inf)


def policy_matrix(successors: Array, weights: Array) -> Array:
    """I - γP, from each state's successors [S, ...] and their probabilities times γ."""
    size = len(successors)
    rows = jnp.arange(size)[:, None]
    return jnp.eye(size).at[rows, successors.reshape(size, -1)].add(-weights.reshape(size, -1))


def mixed(mdp: MDP, policy: Any) -> MDP:
    """The one-action MDP induced by a stochastic `policy` [S, A]."""
    tables: list[Any] = [mdp.successors, policy[..., None] * mdp.probabilities, mdp.rewards]
    successors, weights, rewards = (table.reshape(mdp.num_states, 1, -1) for table in tables)
    allowed = np.ones((mdp.num_states, 1), bool)
    return MDP(successors, weights, rewards, allowed, mdp.start, mdp.gamma)


def evaluate(mdp: MDP, policy: Array) -> Array:
    """V^π, for a `policy` given as actions [S] or as action probabilities [S, A]."""
    if policy.ndim == 2:
        mdp, policy = mixed(mdp, policy), jnp.zeros(len(policy), int)
    return _values_and_scales(mdp, policy)[0]


def _values_and_scales(mdp: MDP, policy: Array) -> tuple[Array, Array]:
    """A policy's values, and its values under |r|, which set the scale of the rounding error."""

    def chosen(table: Array) -> Array:
        return table[jnp.arange(len(policy)), policy]

    successors, probabilities, rewards = map(
        jnp.asarray, (mdp.successors, mdp.probabilities, mdp.mean_rewards)
    )
    matrix = policy_matrix(chosen(successors), mdp.gamma * chosen(probabilities))
    right_sides = jnp.stack([chosen(rewards), jnp.abs(chosen(rewards))], axis=1)
    # The transpose is column diagonally dominant, so partial pivoting swaps no rows. A swap would
    # spread a huge value's rounding error to states that never reach it.
    values, scales = linalg.lu_solve(linalg.lu_factor(matrix.T), right_sides, trans=1).T
    return values, scales


@jax.custom_jvp
@with_default_promotion
def solve(mdp: MDP) -> tuple[Array, Array, Array]:
    """V*, Q* and the lowest-indexed optimal action in each state."""
    eps = jnp.finfo(float).eps
    noise = 16 * eps / (1 - mdp.gamma)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        policy, _, _, highest, tolerance, _ = carry
        values, scales = _values_and_scales(mdp, policy)
        q = backup(mdp, values)
        # An action is switched only if it gains more than a tolerance, which grows after each round
        # in which no value exceeded its running maximum by more than rounding error. There are
        # finitely many policies, so the maxima rise finitely often and ties cannot cause a cycle.
        rose = jnp.any(values - highest > noise * scales)
        tolerance = jnp.where(rose, tolerance, 4 * tolerance)
        gains = q.max(axis=1) - q[jnp.arange(len(q)), policy]
        switch = gains > tolerance * jnp.maximum(scales, jnp.finfo(float).tiny / eps)
        policy = jnp.where(switch, q.argmax(axis=1), policy)
        return policy, values, scales, jnp.maximum(highest, values), tolerance, switch.any()

    zeros = jnp.zeros(mdp.num_states)
    guess = lax.fori_loop(0, _WARM_UP_BACKUPS, lambda _, v: backup(mdp, v).max(axis=1), zeros)
    start: tuple[Array, ...] = (
        backup(mdp, guess).argmax(axis=1),
        zeros,
        zeros,
        zeros - jnp.inf,
        zeros[0] + 8 * eps,
        jnp.array(True),
    )
    values, scales = lax.while_loop(lambda carry: carry[-1], improve, start)[1:3]
    q = backup(mdp, values)
    return values, q, jnp.argmax(q >= (q.max(axis=1) - 16 * eps * scales)[:, None], axis=1)


@solve.defjvp
@with_default_promotion
def _solve_jvp(primals: tuple[MDP], tangents: tuple[MDP]) -> tuple[Any, Any]:
    """Differentiate with the optimal policy held fixed, as a small change leaves it optimal."""
    solution = solve(*primals)

    def values_of(mdp: MDP) -> tuple[Array, Array]:
        values = evaluate(mdp, solution[2])
        return values, backup(mdp, values)

    derivatives = jax.jvp(values_of, primals, tangents)[1]
    return solution, (*derivatives, np.zeros(solution[2].shape, jax.dtypes.float0))
