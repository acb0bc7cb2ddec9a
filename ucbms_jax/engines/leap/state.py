"""The per-run state and the per-MDP tables of the `leap` engine."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ucbms_jax.agents import Agent
from ucbms_jax.engines.leap.skips import inherited_rule
from ucbms_jax.mdp import MDP

_ITERATIONS = 64


class LeapState(NamedTuple):
    draws: Array  # the counter of the run's random stream for leaps
    rates: Array  # [S], the recent fraction of time in each state
    pace: Array  # a moving average of the steps between triggers
    quiet: Array  # steps since the last trigger
    price: Array  # the cost of the last leap, in ordinary steps
    sight: Array  # [S, A], the status of each pair's type-I stage: see `idle_stages`
    leaps: Array
    leapt_steps: Array
    discarded_leaps: Array
    lapsed_skips: Array


class OutcomeLists(NamedTuple):
    widths: Any  # [M, S, A], each pair's number of outcomes, without the padding
    # [M, S, A, K], the total probability of the later outcomes with the same next state, which are
    # the other values of a random reward. `None` if there are none.
    later: Any
    # [M, S, A], a lower bound on Q* that holds even if every pair always has its worst outcome.
    # Only for UCB-MultiStage.
    least_targets: Any

    @classmethod
    def of(cls, stack: MDP, agent: Agent[Any], with_later: bool = False) -> "OutcomeLists":
        """Build the tables. `with_later` keeps an all-zero `later`, so blocks share one program."""
        probabilities, successors = np.asarray(stack.probabilities), np.asarray(stack.successors)
        places = np.arange(1, probabilities.shape[-1] + 1, dtype=np.uint32)
        later = np.zeros_like(probabilities)
        for k in reversed(range(len(places) - 1)):  # such outcomes are adjacent
            same = successors[..., k] == successors[..., k + 1]
            later[..., k] = np.where(same, later[..., k + 1] + probabilities[..., k + 1], 0)
        widths = np.where(probabilities > 0, places, 0).max(axis=-1)
        least = _least_targets(stack) if inherited_rule(agent).uses_least_targets else None
        return cls(widths, later if with_later or later.any() else None, least)


def _least_targets(stack: MDP) -> Any:
    """Worst-case value iteration. It increases from 0, so every iterate is a valid lower bound."""
    rewards = np.where(stack.probabilities > 0, stack.rewards, np.inf)
    gamma = np.reshape(stack.gamma, (-1, 1, 1, 1))
    mdps = np.arange(len(rewards)).reshape(-1, 1, 1, 1)
    values = np.zeros(rewards.shape[:2])
    for _ in range(_ITERATIONS):
        targets = np.where(
            stack.allowed, (rewards + gamma * values[mdps, stack.successors]).min(axis=-1), 0
        )
        values = targets.max(axis=-1)
    return targets
