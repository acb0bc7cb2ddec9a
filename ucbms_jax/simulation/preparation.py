"""Conversion of agents and MDPs to an engine's inputs, shared by `simulate` and `rollout`.

MDPs are passed as a stack. Anything that is not traced is computed by NumPy in float64.
"""

import copy
import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from ucbms_jax.agents import Agent
from ucbms_jax.agents.base import TRAITS, fixed_and_traced
from ucbms_jax.agents.traits import Traits
from ucbms_jax.arrays.counts import NEVER_64_BIT
from ucbms_jax.arrays.indexing import get
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.arrays.random_keys import keys_as_data
from ucbms_jax.engines import counting, streams
from ucbms_jax.engines.run import Environment, Run, Setup, start_run
from ucbms_jax.engines.sampler import Sampler
from ucbms_jax.engines.scoring import TrueModel, resolution
from ucbms_jax.mdp import MDP, Task

FLAWS = (
    None,
    "gamma must be in (0, 1)",
    "an MDP's rewards must be finite",
    "each state-action pair's probabilities must be non-negative and sum to 1",
    "an MDP's start must be a distribution over its states",
    "an MDP's successors must be indices of its states",
    "each state of an MDP needs an allowed action",
)
"""What an MDP that no constructor has checked can get wrong, as after `dataclasses.replace`."""
_SUM_TOLERANCE = 1e-4  # a table may have passed through float32


def flaws(stack: MDP) -> Any:
    """[M], the index in `FLAWS` of each MDP's first flaw, or 0 if it has none."""
    xp = numerics(stack)

    def is_distribution(weights: Any) -> Any:
        return (weights >= 0).all(axis=-1) & (abs(weights.sum(axis=-1) - 1) <= _SUM_TOLERANCE)

    rules: list[Any] = [
        (stack.gamma > 0) & (stack.gamma < 1),
        xp.isfinite(stack.rewards),
        is_distribution(stack.probabilities) | ~stack.allowed,
        is_distribution(stack.start),
        (stack.successors >= 0) & (stack.successors < stack.num_states),
        stack.allowed.any(axis=-1),
    ]
    broken = xp.stack([~holds.reshape(len(holds), -1).all(axis=1) for holds in rules], axis=1)
    return xp.where(broken.any(axis=1), broken.argmax(axis=1) + 1, 0)


def normalised(stack: MDP) -> tuple[MDP, Any, Any]:
    """Apply `MDP.normalised` to each MDP of a stack, and also return the offsets and scales."""
    xp, axes = numerics(stack.rewards), (1, 2, 3)
    low = xp.minimum(stack.rewards.min(axis=axes, keepdims=True), 0) + 0.0
    high = xp.maximum(stack.rewards.max(axis=axes, keepdims=True), 0)
    scale = xp.where((low == 0) & (high <= 1), 1, high - low)
    rewards = xp.clip((stack.rewards - low) / scale, 0, 1)
    return dataclasses.replace(stack, rewards=rewards), low.ravel(), scale.ravel()


def resolved(agent: Agent[Any], task: Task, offset: Any, scale: Any) -> Agent[Any]:
    """The agent with every constant resolved, for rewards normalised as (r - offset)/scale."""
    return agent.on_scale(abs(offset) / scale / (1 - task.gamma)).resolve(task)


def for_engines(agent: Agent[Any], traits: Traits, is_wide: bool = False) -> Agent[Any]:
    """A copy with its traits attached, and array leaves whose dtypes ignore a count's size."""
    agent = copy.copy(agent)
    vars(agent)[TRAITS] = traits
    for name in fixed_and_traced(type(agent))[1]:
        if type(value := getattr(agent, name)) is int:
            vars(agent)[name] = float(value) if is_wide else min(value, NEVER_64_BIT)
    arrays: Agent[Any] = jax.tree.map(lambda x: x if hasattr(x, "ndim") else np.asarray(x), agent)
    return arrays


def action_gaps(allowed: Any, values: Any, q_values: Any) -> Any:
    """[..., S, A], the action gaps V*(s) - Q*(s, a); 0 for unavailable actions."""
    xp = numerics(allowed, values)
    return xp.where(allowed, xp.maximum(values[..., None] - q_values, 0), 0)


def thresholds(epsilons: Any, gamma: Any, precision: int) -> Any:
    """The largest suboptimality that is not a mistake: ε plus a rounding tolerance."""
    return epsilons + resolution(gamma, precision)


def environment(
    stack: MDP, values: Any, gaps: Any, *, is_local: bool, is_watched: bool
) -> Environment:
    """The tables that an engine reads. `values` is V*, and `gaps` the `action_gaps`."""
    tables: Any = stack.successors, stack.probabilities, stack.rewards, gaps, values, stack.gamma
    return Environment(
        Sampler.of(stack),
        TrueModel(*tables),
        counting.Neighbours.of(stack) if is_local else None,
        allowed=stack.allowed if is_watched else None,
    )


def narrowed(tree: Any, precision: int) -> Any:
    """Cast NumPy leaves to the run's precision. JAX arrays already have it."""

    def narrow(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) or (leaf := np.asarray(leaf)).dtype.itemsize < 8:
            return leaf
        if leaf.dtype == np.uint64:
            return streams.halves(leaf)
        if leaf.dtype == np.int64:
            return np.asarray(np.minimum(leaf, 2**31 - 1), np.int32)
        return leaf.astype(np.float32)

    return tree if precision == 64 else jax.tree.map(narrow, tree)


def first_run(
    env: Environment,
    tasks: Task,
    setup: Setup,
    extra: Callable[[int, int], Any],
    score: bool,
    record: Collection[str],
    counts_first: bool,
) -> Run:
    """A run at step 0 in state 0, with any JAX keys as plain arrays. `extra` is `Engine.extra`."""
    task = Task(*(get(table, setup.mdp_index) for table in tasks))
    states, actions, outcomes = env.model.successors.shape[1:]
    run = start_run(env, setup, task, score=score, record=record)._replace(
        extra=extra(states, actions),
        waiting=counting.nothing_waiting(states, outcomes) if counts_first else None,
    )
    first: Run = keys_as_data(run)
    return first


def regret_chain(model: TrueModel, mdp_index: Any, policy: Any) -> MDP:
    """The one-action MDP whose values are V* - V^π: it follows π, with the action gaps as rewards.

    `mdp_index` is [...] and `policy` is [..., S].
    """
    xp, states = numerics(model, mdp_index, policy), np.arange(policy.shape[-1])
    pairs, gamma = (mdp_index[..., None], states, policy), model.gamma[mdp_index]
    successors, probs, gaps = (
        xp.expand_dims(table[pairs], policy.ndim)
        for table in (model.successors, model.probabilities, model.action_gaps)
    )
    gaps = xp.where(gaps > resolution(gamma, 8 * gaps.dtype.itemsize)[..., None, None], gaps, 0)
    rewards = xp.broadcast_to(gaps[..., None], probs.shape)
    rest: Any = xp.ones(gaps.shape, bool), 0 * gaps[..., 0], gamma
    return MDP(successors, probs, rewards, *rest)
