"""The exact suboptimality V* - V^π of a policy that changes one action at a time.

With the action gaps Δ(s,a) = V*(s) - Q*(s,a), the suboptimality is (I - γP_π)⁻¹ Δ_π. A switch, or
change of one state's action, changes one row of I - γP_π. So the Sherman-Morrison formula updates
the inverse and the suboptimality in O(S²).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.arrays import inverses
from ucbms_jax.arrays.control_flow import select, when_any
from ucbms_jax.arrays.indexing import first_true, get, lookup
from ucbms_jax.bellman.dense import policy_matrix
from ucbms_jax.bellman.stack import TrueModel, resolution

MAX_SCORED_STATES = 4096
_NO_ACTION = -1
# Tiling is faster when the inverse exceeds the L1 cache, and a switch reads few of its rows.
_LEAST_STATES_FOR_TILES, _MOST_OUTCOMES_FOR_TILES = 128, 8


class Score(NamedTuple):
    """A run that is scored from a log (see `log_scoring`) keeps only the policy."""

    policy: Array  # [S], the policy π that the other fields describe
    inverse: Any = None  # [S, S], (I - γP_π)⁻¹, as an `inverses.Matrix`
    losses: Any = None  # [S], the suboptimality V* - V^π
    drift: Any = None  # an estimate of the rounding error in `inverse`, in units of the last place


def start_score(model: TrueModel, mdp_index: Array, policy: Array) -> Score:
    states, gamma = jnp.arange(len(policy)), model.gamma[mdp_index]
    pairs = mdp_index, states, policy
    matrix = policy_matrix(model.successors[pairs], gamma * model.probabilities[pairs])
    inverse = jnp.linalg.inv(matrix)
    losses = jnp.sum(inverse * model.action_gaps[pairs], axis=1)
    return Score(policy, inverse, _cleaned(losses, gamma), jnp.zeros((), float))


def follow(
    model: TrueModel, mdp_index: Array, score: Score, policy: Array, changed: Array
) -> Score:
    """Bring the score up to date with `policy`. It costs nothing unless `changed`."""

    def one_more(carry: tuple[Score, Array]) -> tuple[Score, Array]:
        score = switch_first(model, mdp_index, carry[0], policy)
        return score, jnp.any(score.policy != policy)

    return lax.while_loop(lambda carry: carry[1], one_more, (score, changed))[0]


def suits_tiles(model: TrueModel) -> bool:
    *_, states, _, outcomes = model.successors.shape
    return states >= _LEAST_STATES_FOR_TILES and outcomes <= _MOST_OUTCOMES_FOR_TILES


def bellman_residuals(model: TrueModel, q: Array, policy: Array) -> Array:
    """φ = V - (r_π + γ·P_π·V), for the `model` of one MDP."""
    values = q.max(axis=1)
    samples = model.rewards + model.gamma * lookup(values, model.successors)
    backups = jnp.sum(model.probabilities * samples, axis=-1)
    taken = jnp.arange(q.shape[1]) == policy[:, None]
    return values - jnp.sum(jnp.where(taken, backups, 0), axis=1)


def switch_first(model: TrueModel, mdp_index: Array, score: Score, policy: Array) -> Score:
    """Adopt `policy` in the first state where it differs, if there is one."""
    states = jnp.arange(len(policy))
    position = first_true(score.policy != policy)
    differs, here = position < len(policy), states == position
    action, gamma = get(policy, position), get(model.gamma, mdp_index)

    pair = mdp_index, position, action
    successors, probabilities = get(model.successors, *pair), get(model.probabilities, *pair)

    def change_in(entry_of: Callable[[Array], Array]) -> Array:
        """γ·E[entry_of(s')] - entry_of(s), for the next state s' under the new action."""

        def add(change: Array, outcome: tuple[Array, Array]) -> tuple[Array, None]:
            successor, probability = outcome
            return change + gamma * probability * entry_of(successor), None

        is_short = len(probabilities) <= 4
        return lax.scan(add, -entry_of(position), (successors, probabilities), unroll=is_short)[0]

    # Row s of (I - γP)·inverse = I gives the old action's term, so its outcomes are not needed.
    row = change_in(partial(inverses.row_of, score.inverse)) + here
    pivot = 1 - get(row, position)
    column = inverses.column_in(score.inverse, position)
    residual = get(model.action_gaps, *pair) + change_in(partial(get, score.losses))
    growth = get(column, position) * jnp.maximum(pivot, 1 / pivot)
    rebuilding = get(score.policy, position) == _NO_ACTION
    drift = score.drift + jnp.where(rebuilding, 0, growth)
    row, residual = (jnp.where(differs, change / pivot, 0) for change in (row, residual))

    def switch(old: Score) -> Score:
        return Score(
            jnp.where(here, action, old.policy),
            inverses.plus_outer(old.inverse, column, row),
            _cleaned(old.losses + column * residual, gamma),
            jnp.where(differs, drift, old.drift),
        )

    return _restarted(when_any(differs, switch, score))


def _restarted(score: Score) -> Score:
    """Once `drift` is too large, reset the score to P_π = 0, whose inverse is the identity.

    Switching every state from there is Gauss-Jordan elimination, which needs no pivoting on a
    diagonally dominant matrix. So the inverse is rebuilt without a library call.
    """
    has_drifted = score.drift > (1e5 if score.drift.dtype == jnp.float64 else 1e3)

    def restart(score: Score) -> Score:
        blank: Any = _NO_ACTION, inverses.identity_like(score.inverse), 0, 0
        return select(has_drifted, Score(*blank), score)

    return when_any(has_drifted, restart, score)


def _cleaned(losses: Array, gamma: Array) -> Array:
    return jnp.where(losses > resolution(gamma, 8 * gamma.dtype.itemsize), losses, 0)
