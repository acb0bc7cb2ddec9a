"""Mistakes: how many there are, in which states they happen, and which actions cause them.

By the performance-difference lemma, V*(s) - V^π(s) = Σ_x d(x)·Δ(x, π(x)), where d is row s of
(I - γP_π)⁻¹ and Δ is the action gap. A mistake in s is divided among the pairs (x, π(x)) in
proportion to those terms. All the mistakes that one policy makes in s are divided alike, so they
are only counted until the policy changes.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ucbms_jax.arrays.control_flow import for_each
from ucbms_jax.arrays.counts import zero_counts
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.inverses import row_of
from ucbms_jax.arrays.running_sums import accumulate, total, zero_sums
from ucbms_jax.arrays.vectorising import is_for_a_device
from ucbms_jax.bellman.stack import resolution
from ucbms_jax.errors import InputError
from ucbms_jax.measures.base import Measure, Moment
from ucbms_jax.request import Request

Here = Callable[[Array], Array]


class Causes(NamedTuple):
    undivided: Array  # [S, E], the mistakes in each state since the policy last changed
    divided: Array  # [S, A, E] sums, the earlier mistakes by their cause


def _mistakes_among(count: Array, at: Moment, here: Here) -> Array:
    """[E], or [S, E] if `count` has the visits to each state."""
    return jnp.where(here(at.losses)[..., None] > at.thresholds, count[..., None], 0)


def _add(counts: Array, at: Moment, here: Here, count: Array) -> Array:
    is_mistake = here(at.losses) > at.thresholds.reshape(-1, *[1] * count.ndim)
    return counts + jnp.where(is_mistake, count, 0).sum(range(-count.ndim, 0))


def _none_by_state(at: Moment) -> Array:
    return zero_counts(len(at.score.policy), len(at.thresholds))


def _add_by_state(counts: Array, at: Moment, here: Here, count: Array) -> Array:
    if count.ndim:
        return counts + _mistakes_among(count, at, here)
    position = here(jnp.arange(len(counts)))
    return put(counts, get(counts, position) + _mistakes_among(count, at, here), position)


def _no_causes(at: Moment) -> Causes:
    pairs = at.model.action_gaps.shape[1:]
    return Causes(_none_by_state(at), zero_sums(*pairs, len(at.thresholds)))


def _add_undivided(causes: Causes, at: Moment, here: Here, count: Array) -> Causes:
    return causes._replace(undivided=_add_by_state(causes.undivided, at, here, count))


def _by_cause(by_state: Array, at: Moment, in_turn: bool) -> Array:
    """Divide mistakes [S, E] of the scored policy among its pairs, as [S, A, E].

    `in_turn` reads only the rows of the states that have any, as suits a CPU loop.
    """
    gaps, gamma = (get(table, at.mdp_index) for table in (at.model.action_gaps, at.model.gamma))
    taken = at.score.policy[:, None] == jnp.arange(gaps.shape[1])
    gaps = jnp.where(taken, gaps, 0).sum(axis=1)
    # Actions that tie but for rounding are optimal. Together they make up under 0.1% of ε.
    rounding = resolution(gamma, 8 * gamma.dtype.itemsize)
    gaps = jnp.where(gaps > jnp.minimum(rounding, at.thresholds.min() * (1 - gamma) / 1e3), gaps, 0)

    weights = jnp.where(by_state > 0, by_state / at.losses[:, None], 0)

    def add_row(position: Array, so_far: Array) -> Array:
        return so_far + get(weights, position)[:, None] * row_of(at.score.inverse, position)

    if in_turn:
        occupancy = for_each((by_state > 0).any(axis=1), add_row, jnp.zeros(weights.T.shape))
    else:
        occupancy = jnp.sum(weights.T[:, :, None] * at.score.inverse, axis=1)
    terms = jnp.maximum(occupancy, 0) * gaps  # [E, S]; but for rounding, they sum to the mistakes
    parts = jnp.where(terms.T > 0, terms.T * (by_state.sum(axis=0) / terms.sum(axis=1)), 0)
    return jnp.where(taken[..., None], parts[:, None], 0)


def _divide(causes: Causes, at: Moment, switches: Array) -> Causes:
    due = jnp.where(switches, causes.undivided, 0)
    parts = _by_cause(due, at, in_turn=not is_for_a_device())
    divided = accumulate(causes.divided, parts, where=parts > 0)
    return Causes(causes.undivided - due, divided)


def _all_divided(causes: Causes, at: Moment) -> Array:
    return total(causes.divided) + _by_cause(causes.undivided, at, in_turn=False)


def _check_scored(name: str, request: Request) -> None:
    if not request.score:
        raise InputError(f"{name} divides the mistakes, so it needs scoring")


def _breakdown(name: str, dims: tuple[str, ...], dtype: type, **hooks: Any) -> Measure:
    check = partial(_check_scored, name)
    return Measure(name, (*dims, "epsilon"), dtype, outlasts_stop=True, check=check, **hooks)


MISTAKES = Measure(
    "mistakes",
    ("epsilon",),
    int,
    outlasts_stop=True,
    whenever=lambda request: bool(request.score),
    start=lambda at: zero_counts(len(at.thresholds)),
    on_visits=_add,
    on_mistakes=lambda counts, by_state: counts + by_state.sum(axis=0),
    observe=lambda counts, at: jnp.minimum(counts, at.step),  # float64 counters round differently
)
BY_STATE = _breakdown(
    "mistakes_by_state",
    ("state",),
    int,
    start=_none_by_state,
    on_visits=_add_by_state,
    on_mistakes=operator.add,
)
BY_CAUSE = _breakdown(
    "mistakes_by_cause",
    ("state", "action"),
    float,
    start=_no_causes,
    on_visits=_add_undivided,
    on_switch=_divide,
    observe=_all_divided,
)
