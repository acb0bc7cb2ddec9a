"""Lower bounds, from the true model, on the coming type-I targets of the UCB-MultiStage agents."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents import advantage, multistage
from ucbms_jax.agents.base import Outcomes
from ucbms_jax.agents.multistage_state import MU_ONE, MU_REFERENCE, MultiStageState
from ucbms_jax.agents.stages import Clock
from ucbms_jax.arrays.indexing import lookup


class Stages(NamedTuple):
    """One pair's type-I stages, from the current one to the one that passes its type-II end."""

    clock: Clock
    longest: Array  # the length of the last
    known: Array  # how many of the current one's samples `sums` describes
    sums: Array  # [places]
    outcomes: Outcomes


class Floor(NamedTuple):
    mean: Array  # of the target, without its bonus
    bonus: Array


def of_multistage(state: MultiStageState, stages: Stages) -> Floor:
    constants, outcomes, length = state.constants, stages.outcomes, stages.clock.one_length
    values = lookup(state.table.values, outcomes.next_states)
    samples = multistage.centred_sample(constants, outcomes.rewards, values)
    seen = stages.sums[MU_ONE] / jnp.maximum(stages.known, 1)
    mean = _lower_bounds(state, samples, outcomes.probabilities, length)[0]
    mean -= _lag(stages, samples, seen)
    bonus = multistage.hoeffding_bonus(constants, stages.longest)
    return Floor(multistage.stage_mean(constants, mean, jnp.ones(())), bonus)


def of_advantage(state: MultiStageState, stages: Stages) -> Floor:
    constants, clock, outcomes = state.constants, stages.clock, stages.outcomes
    chances = outcomes.probabilities
    values = lookup(state.table.values, outcomes.next_states)
    references = lookup(advantage.reference_of(state).values, outcomes.next_states)
    advantages, baselines = advantage.split_sample(constants, outcomes.rewards, values, references)

    # The reference mean is the old one mixed with new samples, up to the end of the last stage.
    old = stages.sums[MU_REFERENCE]
    coming = jnp.maximum(clock.two_end - clock.recent, 0) + stages.longest
    expected = jnp.sum(chances * baselines)
    noise = expected - _lower_bounds(state, baselines, chances, coming)[0]
    drift = jnp.maximum(old - expected, 0) * coming / (clock.visits + coming)
    baseline = old - drift - noise * jnp.minimum(coming / jnp.maximum(clock.visits, 1), 1)

    mean, variance = _lower_bounds(state, advantages, chances, clock.one_length)
    mean -= _lag(stages, advantages, stages.sums[MU_ONE])
    variances = jnp.where(stages.known > 0, 0, variance), jnp.zeros(())
    bonus = advantage.bernstein_bonus(constants, stages.longest, clock.visits + coming, *variances)
    return Floor(constants.gamma * (mean + baseline + constants.value_max), constants.gamma * bonus)


def _lag(stages: Stages, samples: Array, mean_so_far: Array) -> Array:
    """How far the samples already taken pull the current stage's mean below its expectation."""
    expected = jnp.sum(stages.outcomes.probabilities * samples)
    return jnp.maximum(expected - mean_so_far, 0) * (stages.known / stages.clock.one_length)


def _lower_bounds(
    state: MultiStageState, samples: Array, probabilities: Array, draws: Array
) -> tuple[Array, Array]:
    """Levels that the mean and the variance of `draws` samples stay above.

    They are Bernstein's inequality, and Maurer and Pontil's (2009) for the deviation. A run has
    fewer than 128·S·A·B·H type-I stages, so each fails somewhere in it with a chance under e^-20.
    """
    schedule = state.constants.schedule
    stages = 128.0 * state.table.q.size * jnp.maximum(schedule.repeats, 1) * schedule.horizon
    confidence, possible = 20 + jnp.log(stages), probabilities > 0
    mean = jnp.sum(probabilities * samples)
    variance = jnp.sum(probabilities * (samples - mean) ** 2)
    below, above = (
        jnp.max(jnp.where(possible, gap, 0)) for gap in (mean - samples, samples - mean)
    )
    rate = confidence / draws
    shortfall = jnp.minimum(below, jnp.sqrt(2 * variance * rate) + 2 / 3 * below * rate)
    deviation = jnp.sqrt(variance * (1 - 1 / draws)) - (below + above) * jnp.sqrt(2 * rate)
    return mean - shortfall, jnp.maximum(deviation, 0) ** 2
