"""Policy iteration in JAX, for one MDP. Each evaluation is a dense linear solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import linalg

from ucbms_jax.arrays.indexing import lookup
from ucbms_jax.mdp import MDP

# Cheap sweeps before the first solve save most of the solves after it.
_WARM_UP_SWEEPS = 8


def backup(mdp: MDP, values: Array) -> Array:
    """Q = r + γ·P·V, with -inf for unavailable actions."""
    future = jnp.sum(mdp.probabilities * lookup(values, mdp.successors), axis=-1)
    return jnp.where(mdp.allowed, mdp.mean_rewards + mdp.gamma * future, -jnp.inf)


def policy_matrix(successors: Array, weights: Array) -> Array:
    """I - γP, from each state's successors [S, ...] and their chances times γ."""
    size = len(successors)
    rows = jnp.arange(size)[:, None]
    return jnp.eye(size).at[rows, successors.reshape(size, -1)].add(-weights.reshape(size, -1))


def mixed(mdp: MDP, chances: Any) -> MDP:
    """The MDP whose one action draws among this one's, with `chances` [S, A]."""
    tables: list[Any] = [mdp.successors, chances[..., None] * mdp.probabilities, mdp.rewards]
    successors, weights, rewards = (table.reshape(mdp.num_states, 1, -1) for table in tables)
    allowed = np.ones((mdp.num_states, 1), bool)
    return MDP(successors, weights, rewards, allowed, mdp.start, mdp.gamma)


def evaluate(mdp: MDP, policy: Array) -> Array:
    """`policy` holds actions [S], or their chances [S, A]."""
    if policy.ndim == 2:
        mdp, policy = mixed(mdp, policy), jnp.zeros(len(policy), int)
    return _values_and_sizes(mdp, policy)[0]


def _values_and_sizes(mdp: MDP, policy: Array) -> tuple[Array, Array]:
    """A policy's values, and its values under |r|, which are the scale of their rounding."""

    def chosen(table: Array) -> Array:
        return table[jnp.arange(len(policy)), policy]

    successors, chances, rewards = map(
        jnp.asarray, (mdp.successors, mdp.probabilities, mdp.mean_rewards)
    )
    matrix = policy_matrix(chosen(successors), mdp.gamma * chosen(chances))
    sides = jnp.stack([chosen(rewards), jnp.abs(chosen(rewards))], axis=1)
    # The transpose's diagonal dominates its columns, so no rows are swapped. A swap would carry a
    # huge value's rounding into states that never lead to it.
    values, sizes = linalg.lu_solve(linalg.lu_factor(matrix.T), sides, trans=1).T
    return values, sizes


@jax.custom_jvp
def solve(mdp: MDP) -> tuple[Array, Array, Array]:
    """V*, Q* and the lowest optimal action in each state."""
    unit = jnp.finfo(float).eps
    noise = 16 * unit / (1 - mdp.gamma)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        policy, _, _, record, slack, _ = carry
        values, sizes = _values_and_sizes(mdp, policy)
        q = backup(mdp, values)
        # A switch must gain more than a slack, which grows after each round in which no value beat
        # its record by more than rounding could explain. Policies are finite in number, so records
        # are too, and ties cannot keep the loop going.
        rose = jnp.any(values - record > noise * sizes)
        slack = jnp.where(rose, slack, 4 * slack)
        gains = q.max(axis=1) - q[jnp.arange(len(q)), policy]
        switch = gains > slack * jnp.maximum(sizes, jnp.finfo(float).tiny / unit)
        policy = jnp.where(switch, q.argmax(axis=1), policy)
        return policy, values, sizes, jnp.maximum(record, values), slack, switch.any()

    zeros = jnp.zeros(mdp.num_states)
    guess = lax.fori_loop(0, _WARM_UP_SWEEPS, lambda _, v: backup(mdp, v).max(axis=1), zeros)
    start: tuple[Array, ...] = (
        backup(mdp, guess).argmax(axis=1),
        zeros,
        zeros,
        zeros - jnp.inf,
        zeros[0] + 8 * unit,
        jnp.array(True),
    )
    values, sizes = lax.while_loop(lambda carry: carry[-1], improve, start)[1:3]
    q = backup(mdp, values)
    return values, q, jnp.argmax(q >= (q.max(axis=1) - 16 * unit * sizes)[:, None], axis=1)


@solve.defjvp
def _solve_with_slopes(primals: tuple[MDP], tangents: tuple[MDP]) -> tuple[Any, Any]:
    """A small change leaves an optimal policy optimal, so only its values need differentiating."""
    solution = solve(*primals)

    def values_of(mdp: MDP) -> tuple[Array, Array]:
        values = evaluate(mdp, solution[2])
        return values, backup(mdp, values)

    slopes = jax.jvp(values_of, primals, tangents)[1]
    return solution, (*slopes, np.zeros(solution[2].shape, jax.dtypes.float0))
