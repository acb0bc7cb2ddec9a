"""What the leap engine keeps for each run, and for each MDP."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ucbms_jax.agents import Agent
from ucbms_jax.arrays.counts import zero_counts
from ucbms_jax.engines.leap.skips import inherited_rule
from ucbms_jax.mdp import MDP

_SWEEPS = 64


class LeapState(NamedTuple):
    draws: Array  # the place in the run's stream for leaps
    rates: Array  # [S], the recent share of time in each state
    pace: Array  # the recent number of steps between triggers
    quiet: Array  # steps since the last trigger
    price: Array  # how many ordinary steps take as long as the last leap did
    sight: Array  # [S, A], what is known of a pair's type-I stage: see `idle_stages`
    leaps: Array
    leapt_steps: Array
    discarded_leaps: Array
    lapsed_skips: Array

    @classmethod
    def start(cls, states: int, actions: int) -> "LeapState":
        zero, never_yet = jnp.zeros((), int), jnp.zeros(())
        return cls(
            draws=zero,
            rates=jnp.full(states, 1 / states, float),
            pace=never_yet,
            quiet=never_yet,
            price=zero,
            sight=jnp.zeros((states, actions), jnp.int8),
            leaps=zero,
            leapt_steps=zero_counts(),
            discarded_leaps=zero,
            lapsed_skips=zero,
        )


class OutcomeLists(NamedTuple):
    widths: Any  # [M, S, A], without the padding
    # [M, S, A, K], the chance of the later outcomes with the same next state, which are the other
    # values of a random reward. `None` if there are none.
    later: Any
    # [M, S, A], under Q* even if every outcome were the worst of its list. For UCB-MultiStage only.
    least_targets: Any

    @classmethod
    def of(cls, stack: MDP, agent: Agent[Any], with_later: bool = False) -> "OutcomeLists":
        """`with_later` keeps that table even if it is empty, so that blocks share a program."""
        chances, successors = np.asarray(stack.probabilities), np.asarray(stack.successors)
        places = np.arange(1, chances.shape[-1] + 1, dtype=np.uint32)
        later = np.zeros_like(chances)
        for k in reversed(range(len(places) - 1)):  # such outcomes are neighbours
            same = successors[..., k] == successors[..., k + 1]
            later[..., k] = np.where(same, later[..., k + 1] + chances[..., k + 1], 0)
        widths = np.where(chances > 0, places, 0).max(axis=-1)
        least = _least_targets(stack) if inherited_rule(agent).uses_least_targets else None
        return cls(widths, later if with_later or later.any() else None, least)


def _least_targets(stack: MDP) -> Any:
    """Value iteration from 0 rises towards the worst case, so it may stop anywhere."""
    rewards = np.where(stack.probabilities > 0, stack.rewards, np.inf)
    gamma = np.reshape(stack.gamma, (-1, 1, 1, 1))
    mdps = np.arange(len(rewards)).reshape(-1, 1, 1, 1)
    values = np.zeros(rewards.shape[:2])
    for _ in range(_SWEEPS):
        targets = np.where(
            stack.allowed, (rewards + gamma * values[mdps, stack.successors]).min(axis=-1), 0
        )
        values = targets.max(axis=-1)
    return targets
