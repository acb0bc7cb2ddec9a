"""Skip the idle stages of the UCB-MultiStage agents: those whose update would not lower Q.

A type-II stage of UCB-MultiStage is idle for certain if its bonus plus a worst-case lower bound on
its target is at least Q. A type-I stage of either agent is idle with high probability if a lower
confidence bound on its target (`of_multistage`, `of_advantage`) exceeds Q. That bound can cease to
hold when values fall, which is a lapse.

`put_off` postpones a pair's trigger past the ends of idle stages. The stage ends on the pair's
clock are then out of date, until `pass_skipped` advances them to the stages in progress.
`advantage_slows_at` estimates where skipping stops working. docs/leap.md gives the error bound.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.agents import advantage, multistage
from ucbms_jax.agents._shared.stages import MU_ONE, MU_REFERENCE, Clock, MultiStageState, Schedule
from ucbms_jax.agents.base import Info, Outcomes
from ucbms_jax.agents.multistage import hoeffding_bonus
from ucbms_jax.arrays.control_flow import select
from ucbms_jax.arrays.counts import never, quotient, rounding_of, zero_counts
from ucbms_jax.arrays.indexing import get, lookup
from ucbms_jax.mdp import MDP

SEEN, BLIND, LAPSED = range(3)
"""The values of `sight`, the status of a pair's current type-I stage. SEEN: its samples are known.
BLIND: they are mixed with those of skipped stages, so it makes no update. LAPSED: it is blind, and
can no longer be shown to be idle."""
_MOST_TRIGGERS_PER_E_FOLD = 10**8  # a few minutes of computing
_MOST_TYPE_TWO = 64  # stages skipped at a time; each takes one loop iteration
_LEAST_FIRST_BONUS, _STAGES_AWAY, _LEAST_STAGES = 2.0, 16, 4


class Stages(NamedTuple):
    """One pair's type-I stages, from the current one to the one in progress when skipping ends."""

    clock: Clock
    longest: Array  # the length of the last of them
    known: Array  # the number of the current stage's samples that `sums` covers
    sums: Array  # [places]
    outcomes: Outcomes


class Floor(NamedTuple):
    mean: Array  # a lower bound on the update target, without its bonus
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
    probabilities = outcomes.probabilities
    values = lookup(state.table.values, outcomes.next_states)
    references = lookup(advantage.reference_of(state).values, outcomes.next_states)
    advantages, baselines = advantage.split_sample(constants, outcomes.rewards, values, references)

    # The reference mean will mix the current one with new samples, up to the end of the last stage.
    old = stages.sums[MU_REFERENCE]
    coming = jnp.maximum(clock.two_end - clock.recent, 0) + stages.longest
    expected = jnp.sum(probabilities * baselines)
    noise = expected - _lower_bounds(state, baselines, probabilities, coming)[0]
    drift = jnp.maximum(old - expected, 0) * coming / (clock.visits + coming)
    baseline = old - drift - noise * jnp.minimum(coming / jnp.maximum(clock.visits, 1), 1)

    mean, variance = _lower_bounds(state, advantages, probabilities, clock.one_length)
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
    """Lower confidence bounds on the empirical mean and variance of `draws` samples.

    The first is Bernstein's inequality, and the second is Maurer and Pontil's (2009) bound on the
    standard deviation. A run has fewer than 128·S·A·B·H type-I stages, so by a union bound each
    inequality fails anywhere in the run with probability below e^-20.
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
    std = jnp.sqrt(variance * (1 - 1 / draws)) - (below + above) * jnp.sqrt(2 * rate)
    return mean - shortfall, jnp.maximum(std, 0) ** 2


class Pair(NamedTuple):
    position: Array
    action: Array
    outcomes: Outcomes
    least_target: Array | None  # a sure lower bound on a type-II target without its bonus, if any


def pass_skipped(
    state: MultiStageState, sight: Array, pair: Pair
) -> tuple[MultiStageState, Array, Info]:
    """Advance a pair's clock past its skipped stages.

    Returns:
        The agent state, the pair's `sight`, and the number of stages of each type that were passed.
    """
    place, schedule = pair[:2], state.constants.schedule
    clock = state.clock(*place)
    now = rounding_of(jnp.maximum(clock.recent, clock.two_end))  # on the renumbered clock
    skipping = (sight != SEEN) | (clock.trigger > clock.one_end)
    skipping &= clock.one_end <= clock.last_update(schedule)
    # Past N0 the visit count grows so large that renumbering could round a stage end to before N0.
    clock = select(clock.trigger < never(), clock.renumbered(), clock)
    clock, ones = _past_type_one(clock, schedule, now, skipping)
    clock, twos = _past_type_two(state, clock, pair, now)
    one_begins = (ones > 0) & (clock.in_type_one <= now)
    two_begins = (twos > 0) & (clock.two_length - clock.two_end <= now)
    clock = clock._replace(
        one_end=jnp.where(one_begins, clock.one_length, clock.one_end),
        two_end=jnp.where(two_begins, clock.two_length, clock.two_end),
    )
    state = state.with_clock(*place, clock.armed(schedule))
    state = state.with_cleared_sums(*place, one_begins, two_begins)
    sight = jnp.where(ones > 0, jnp.where(one_begins, SEEN, BLIND), sight)
    return state, sight, {"type_one_updates": ones, "type_two_updates": twos}


def put_off(
    floor_of: Callable[[MultiStageState, Stages], Floor],
    state: MultiStageState,
    sight: Array,
    pair: Pair,
) -> tuple[MultiStageState, Array, Array]:
    """Postpone the trigger of a pair whose clock is up to date.

    Returns:
        The agent state, the pair's `sight`, and whether its stage has just lapsed.
    """
    place, schedule = pair[:2], state.constants.schedule
    clock = state.clock(*place)
    last_update = clock.last_update(schedule)
    # The last idle type-II stage must end at a trigger, so that the next one's samples are known.
    later, idle = _past_type_two(state, clock, pair, last_update)
    two_end = jnp.where(idle > 0, later.two_end - later.two_length, clock.two_end)
    limit = jnp.minimum(two_end, last_update)
    straddling = _past_type_one(
        clock._replace(one_end=clock.one_end - limit), schedule, zero_counts()
    )[0]

    known, sums = jnp.where(sight == SEEN, clock.in_type_one, 0), state.totals(*place)
    floor = floor_of(state, Stages(clock, straddling.one_length, known, sums, pair.outcomes))
    margin = floor.mean + floor.bonus - get(state.table.q, *place)
    may_begin, may_end_blind = _forecast(state, clock, pair, margin)
    trigger = jnp.where(may_end_blind & (two_end == limit), limit, limit - straddling.in_type_one)
    # Skip only with a margin, so that V can fall a little without invalidating the bound.
    spare = jnp.minimum(floor.bonus / 16, hoeffding_bonus(state.constants, clock.two_length))
    skips = may_begin & (margin > spare) & (sight != LAPSED) & (trigger > clock.one_end)
    state = state.with_clock(*place, select(skips, clock._replace(trigger=trigger), clock))
    lapses = (sight == BLIND) & (margin < 0) & (clock.one_end <= last_update)
    return state, jnp.where(lapses, LAPSED, sight), lapses


def _past_type_one(
    clock: Clock, schedule: Schedule, visit: Array, wanted: Array | bool = True
) -> tuple[Clock, Array]:
    """Advance to the first type-I stage that ends after `visit`, and count the stages passed."""

    def pass_equals(carry: tuple[Clock, Array]) -> tuple[Clock, Array]:
        clock, passed = carry
        more = jnp.minimum(clock.one_repeats, quotient(visit - clock.one_end, clock.one_length))
        end, repeats = clock.one_end + more * clock.one_length, clock.one_repeats - more
        clock = clock._replace(one_end=jnp.minimum(end, visit), one_repeats=repeats)
        return clock.after_type_one(schedule), passed + more + 1

    start = clock, zero_counts()
    return lax.while_loop(lambda carry: wanted & (carry[0].one_end <= visit), pass_equals, start)


def _past_type_two(
    state: MultiStageState, clock: Clock, pair: Pair, visit: Array
) -> tuple[Clock, Array]:
    """Pass the type-II stages up to `visit` whose bonus alone keeps them from lowering Q."""
    if pair.least_target is None:
        return clock, zero_counts()
    constants = state.constants
    needed = get(state.table.q, *pair[:2]) - pair.least_target + 1e-9 * constants.value_max
    needed = jnp.minimum(needed, constants.value_max)
    last = jnp.minimum(visit, clock.last_update(constants.schedule))

    def is_idle(carry: tuple[Clock, Array]) -> Array:
        clock, passed = carry
        is_near = (clock.two_end <= last) & (passed < _MOST_TYPE_TWO)
        return is_near & (hoeffding_bonus(constants, clock.two_length) >= needed)

    def pass_one(carry: tuple[Clock, Array]) -> tuple[Clock, Array]:
        return carry[0].after_type_two(constants.schedule), carry[1] + 1

    return lax.while_loop(is_idle, pass_one, (clock, zero_counts()))


def _forecast(
    state: MultiStageState, clock: Clock, pair: Pair, margin: Array
) -> tuple[Array, Array]:
    """Predict whether the bound will hold until the type-II stage ends, and whether beyond that.

    A wrong prediction causes a lapse. When the type-II stage ends, the agent may switch to another
    action, and return to this pair after values have fallen. Where that is a risk, the type-I stage
    that straddles the end is not skipped, so all its samples are known.
    """
    constants, horizon, outcomes = state.constants, state.constants.schedule.horizon, pair.outcomes
    bonus, q = hoeffding_bonus(constants, clock.two_length), get(state.table.q, *pair[:2])
    # Values fall gradually with the bonuses, unless a pair's first update can be a large jump.
    falls_gradually = hoeffding_bonus(constants, horizon) >= _LEAST_FIRST_BONUS
    fall_in_a_stage = constants.value_max * bonus / (2 * horizon)
    samples = outcomes.rewards + constants.gamma * lookup(state.table.values, outcomes.next_states)
    stays_greedy = jnp.sum(outcomes.probabilities * samples) + bonus / 2 > q
    # After its Q first falls from Vmax, an action is not taken until every other one's has too.
    is_soon_back = (q < constants.value_max) & (margin > _STAGES_AWAY * fall_in_a_stage)
    is_past_jumps = clock.two_length / _LEAST_STAGES > clock.one_length
    return falls_gradually | is_past_jumps, falls_gradually & (stays_greedy | is_soon_back)


def advantage_slows_at(agent: Any, mdp: MDP, steps: int) -> float | None:
    """Estimate the step from which `leap` may be unable to skip Advantage's type-I stages.

    Returns `None` if no slowdown is expected within `steps`.
    """
    if mdp.successors.shape[-1] == 1:
        return None
    stages_per_e_fold = float(agent.stage_repeats * agent.horizon)
    # The bound allows for ten standard deviations of noise. The bonus's first term covers some of
    # them, and its second term covers the rest only while stages are short. The standard deviation
    # of a sample is at most Vmax/2.
    uncovered = (10 - agent.bonus_scale * math.sqrt(8 * agent.log_term)) / (2 - 2 * mdp.gamma)
    second_term = agent.bonus_scale * 7 * agent.horizon * agent.log_term**0.75
    if uncovered <= 0 or stages_per_e_fold < _MOST_TRIGGERS_PER_E_FOLD:
        return None
    visits = stages_per_e_fold * max((second_term / uncovered) ** 4, agent.horizon)
    return visits if visits < min(steps, agent.max_visits) else None
