"""From agents and MDPs to what an engine takes. `simulate` and `rollout` share all of it.

MDPs come as a stack. Whatever is not traced is worked out by NumPy in float64.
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


def normalised(stack: MDP) -> tuple[MDP, Any, Any]:
    """Each member as `MDP.normalised` gives it, and the offsets and scales of its `reward_map`."""
    xp, axes = numerics(stack.rewards), (1, 2, 3)
    low = xp.minimum(stack.rewards.min(axis=axes, keepdims=True), 0) + 0.0
    high = xp.maximum(stack.rewards.max(axis=axes, keepdims=True), 0)
    scale = xp.where((low == 0) & (high <= 1), 1, high - low)
    rewards = xp.clip((stack.rewards - low) / scale, 0, 1)
    return dataclasses.replace(stack, rewards=rewards), low.ravel(), scale.ravel()


def resolved(agent: Agent[Any], task: Task, offset: Any, scale: Any) -> Agent[Any]:
    """The agent with every constant, for rewards that were mapped so."""
    return agent.on_scale(abs(offset) / scale / (1 - task.gamma)).resolve(task)


def for_engines(agent: Agent[Any], traits: Traits, is_wide: bool = False) -> Agent[Any]:
    """With its traits, and leaves whose types do not depend on how large a count is."""
    agent = copy.copy(agent)
    vars(agent)[TRAITS] = traits
    for name in fixed_and_traced(type(agent))[1]:
        if type(value := getattr(agent, name)) is int:
            vars(agent)[name] = float(value) if is_wide else min(value, NEVER_64_BIT)
    arrays: Agent[Any] = jax.tree.map(lambda x: x if hasattr(x, "ndim") else np.asarray(x), agent)
    return arrays


def action_gaps(allowed: Any, values: Any, q_values: Any) -> Any:
    """[..., S, A], V* - Q*; 0 for unavailable actions."""
    xp = numerics(allowed, values)
    return xp.where(allowed, xp.maximum(values[..., None] - q_values, 0), 0)


def thresholds(epsilons: Any, gamma: Any, precision: int) -> Any:
    """The largest suboptimality that is no mistake."""
    return epsilons + resolution(gamma, precision)


def environment(
    stack: MDP, values: Any, gaps: Any, *, is_local: bool, is_watched: bool
) -> Environment:
    """`values` and `gaps` are V* and the `action_gaps`."""
    tables: Any = stack.successors, stack.probabilities, stack.rewards, gaps, values, stack.gamma
    return Environment(
        Sampler.of(stack),
        TrueModel(*tables),
        counting.Neighbours.of(stack) if is_local else None,
        allowed=stack.allowed if is_watched else None,
    )


def narrowed(tree: Any, precision: int) -> Any:
    """NumPy leaves in the run's precision. JAX's have it already."""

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
    """A run at step 0 in state 0, with any JAX keys as plain arrays. `extra` is its `Engine`'s."""
    task = Task(*(get(table, setup.mdp_index) for table in tasks))
    states, actions, outcomes = env.model.successors.shape[1:]
    run = start_run(env, setup, task, score=score, record=record)._replace(
        extra=extra(states, actions),
        waiting=counting.nothing_waiting(states, outcomes) if counts_first else None,
    )
    first: Run = keys_as_data(run)
    return first


def regret_chain(model: TrueModel, mdp_index: Any, policy: Any) -> MDP:
    """The one-action MDP whose values are V* - V^π: it follows π, and its rewards are the gaps.

    `mdp_index` is [...] and `policy` is [..., S].
    """
    xp, states = numerics(model, mdp_index, policy), np.arange(policy.shape[-1])
    pairs, gamma = (mdp_index[..., None], states, policy), model.gamma[mdp_index]
    successors, chances, gaps = (
        xp.expand_dims(table[pairs], policy.ndim)
        for table in (model.successors, model.probabilities, model.action_gaps)
    )
    gaps = xp.where(gaps > resolution(gamma, 8 * gaps.dtype.itemsize)[..., None, None], gaps, 0)
    rewards = xp.broadcast_to(gaps[..., None], chances.shape)
    rest: Any = xp.ones(gaps.shape, bool), 0 * gaps[..., 0], gamma
    return MDP(successors, chances, rewards, *rest)
