"""Sums over the steps of a run."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents.base import Agent, StagedAgent, overridden
from ucbms_jax.arrays.counts import zero_counts
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.running_sums import add_copies, zero_sums
from ucbms_jax.measures.base import Measure, Moment, Origin
from ucbms_jax.request import Request


def summed(sums: Any, origin: Origin) -> Any:
    """Read sums made by `zero_sums`."""
    return sums.sum(axis=-1, dtype=float)


def _add_mistakes(total: Array, at: Moment, here: Any, count: Array) -> Array:
    is_mistake = here(at.losses) > at.thresholds.reshape(-1, *[1] * count.ndim)
    return total + jnp.where(is_mistake, count, 0).sum(range(-count.ndim, 0))


def _add_visits(total: Array, at: Moment, position: Array, action: Array, count: Array) -> Array:
    if count.ndim:
        return total + (action[:, None] == jnp.arange(total.shape[1])) * count[:, None]
    return put(total, get(total, position, action) + count, position, action)


def _can_leave_its_policy(request: Request) -> bool:
    acts = request.score and overridden(request.agent, Agent, "act")
    return bool(acts) and not isinstance(request.agent, StagedAgent)


REWARD = Measure(
    "reward",
    whenever=lambda request: True,
    start=lambda at: zero_sums(),
    on_outcomes=lambda total, at, step, k, count: add_copies(total, step.reward, count),
    read=summed,
)
MISTAKES = Measure(
    "mistakes",
    ("epsilon",),
    int,
    whenever=lambda request: request.score,
    start=lambda at: zero_counts(len(at.thresholds)),
    on_visits=_add_mistakes,
    observe=lambda total, at: jnp.minimum(total, at.step),  # float64 counters round differently
)
REGRET = Measure(
    "regret",
    whenever=lambda request: request.score,
    start=lambda at: zero_sums(),
    on_visits=lambda total, at, here, count: add_copies(total, here(at.losses), count),
    read=summed,
)
OFF_POLICY_STEPS = Measure(
    "off_policy_steps",
    dtype=int,
    whenever=_can_leave_its_policy,
    start=lambda at: zero_counts(),
    on_pairs=lambda total, at, s, a, count: total + (a != get(at.agent.policy(at.state), s)),
)
VISITS = Measure(
    "visits",
    ("state", "action"),
    int,
    at_end=True,
    start=lambda at: zero_counts(*at.model.action_gaps.shape[1:]),
    on_pairs=_add_visits,
)
