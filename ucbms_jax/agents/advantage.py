"""UCB-MultiStage-Advantage."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents.base import Info, Outcomes, Transition, parameter, whole
from ucbms_jax.agents.multistage import (
    Constants,
    MultiStageState,
    Reference,
    UCBMultiStage,
    hoeffding_bonus,
    lower_bounds,
)
from ucbms_jax.agents.stages import Clock, most_stages
from ucbms_jax.arrays import (
    accumulate,
    as_count,
    ceil_count,
    get,
    lookup,
    never,
    numerics,
    put,
    total,
)
from ucbms_jax.mdp import Task

# After the type-II sum come running means and sums of squared deviations (Welford's method), which
# cannot cancel as the paper's sums of squares do.
_ADVANTAGE_MEAN, _ADVANTAGE_SQUARES, _REFERENCE_MEAN, _REFERENCE_SQUARES = 1, 2, 3, 4


class UCBMultiStageAdvantage(UCBMultiStage):
    """UCB-MultiStage-Advantage (Zhang, Zhou and Ji, arXiv 2006.03864, Algorithm 2).

    Vref(s) starts at Vmax and takes the value V(s) on the N1-th visit to s. A type-I stage of ň
    visits, ending at visit n, has the target

        γ·(mean of V - Vref over the stage + mean of Vref + r/γ over all visits + b̌),

    where b̌ is a Bernstein bonus on the two variances. A type-II stage has the target of
    `UCBMultiStage`, with its bonus times γ. B defaults to H³.

    >>> from ucbms_jax import mdps
    >>> UCBMultiStageAdvantage(epsilon=0.1).resolve(mdps.river_swim(gamma=0.9).task).stage_repeats
    262144

    Args:
        reference_visits: N1. The other arguments are those of `UCBMultiStage`.
    """

    reference_visits: int | None = parameter(default=None, check=whole)

    _safe_when_larger = UCBMultiStage._safe_when_larger
    _local_stages = True
    _type_one_statistics: ClassVar[tuple[bool, ...]] = (False, True, True, False, False)

    def resolve(self, task: Task) -> Self:
        xp, agent = numerics(self, task.gamma), super().resolve(task)
        horizon, repeats = xp.asarray(agent.horizon, float), xp.asarray(agent.stage_repeats, float)
        visits = task.allowed.size * horizon**5 * repeats * xp.log(4 * horizon / self.epsilon)
        visits = xp.maximum(visits * agent.log_term, 1)
        return agent.with_defaults(reference_visits=ceil_count(visits))

    def _paper_repeats(self, horizon: Any) -> Any:
        return ceil_count(horizon * horizon * horizon)

    def _union_factor(self, pairs: int, horizon: Any, repeats: Any, visits: Any) -> Any:
        xp = numerics(self, horizon, repeats, visits)
        levels = xp.ceil(xp.log2(256 * horizon**4 / self.epsilon**2))
        stages = pairs * most_stages(horizon, repeats, visits)
        return 34 * stages**2 * xp.log2(visits * horizon) + 4 * horizon * levels

    def events_ahead(self, state: MultiStageState) -> Array:
        constants, clocks = state.constants, Clock.unpack(state.clocks)
        # Setting Vref(s) restarts its countdown from `never()`, with N1 visits already made.
        unset = _reference(state).visits_left <= never() - clocks.visits.sum(axis=1)
        # A pair that was dropped keeps its samples of the old Vref, which spoil its type-I targets.
        # If it is taken up again, it can stay for many times its earlier visits.
        dropped = jnp.arange(clocks.visits.shape[1]) != state.table.policy[:, None]
        # None of that matters where type-I stages cannot beat type-II ones, as with B = H³.
        visits, certain = jnp.maximum(clocks.visits, 1), jnp.zeros(())
        least_bonus = bernstein_bonus(constants, clocks.one_length, visits, certain, certain)
        competes = least_bonus < hoeffding_bonus(constants, clocks.two_length)
        competes |= constants.bonus_scale < 1  # then noise alone can make them win
        return super().events_ahead(state) | (competes & (unset[:, None] | dropped))

    def init(self, task: Task) -> MultiStageState:
        state = super().init(task)
        visits = jnp.full(len(task.allowed), as_count(self.resolve(task).reference_visits))
        return state._replace(reference=Reference(state.table.values, visits))

    def absorb(
        self, state: MultiStageState, transition: Transition, count: Array
    ) -> MultiStageState:
        reference = _reference(state)
        left = get(reference.visits_left, transition.state) - count
        reference = reference._replace(
            visits_left=put(reference.visits_left, left, transition.state)
        )
        return super().absorb(state, transition, count)._replace(reference=reference)

    def visits_left(self, state: MultiStageState, position: Array, action: Array) -> Array:
        until_reference = get(_reference(state).visits_left, position)
        return jnp.minimum(super().visits_left(state, position, action), until_reference)

    def close(
        self, state: MultiStageState, position: Array, action: Array, due: Array
    ) -> tuple[MultiStageState, Info]:
        state, info = super().close(state, position, action, due)
        reference = _reference(state)
        left = get(reference.visits_left, position)
        fixes = due & (left == 0)
        value = jnp.where(fixes, get(state.table.values, position), get(reference.values, position))
        left = jnp.where(fixes, never(), left)
        reference = Reference(
            put(reference.values, value, position), put(reference.visits_left, left, position)
        )
        return state._replace(reference=reference), info | {"reference_updates": fixes}

    def _added(
        self, state: MultiStageState, transition: Transition, count: Array, sums: Array
    ) -> Array:
        clock = Clock.unpack(get(state.clocks, transition.state, transition.action))
        earlier = clock.visits - count
        in_stage = jnp.maximum(earlier - (clock.one_end - clock.one_length), 0)
        value = get(state.table.values, transition.next_state)
        reference = get(_reference(state).values, transition.next_state)
        advantage, baseline = _split(state.constants, transition.reward, value, reference)
        means = total(sums)
        changes = (
            *_welford(advantage - means[_ADVANTAGE_MEAN], count, in_stage),
            *_welford(baseline - means[_REFERENCE_MEAN], count, earlier),
        )
        type_two = super()._added(state, transition, count, sums[:1])
        return jnp.concatenate([type_two, accumulate(sums[1:], jnp.stack(changes), count > 0)])

    def _type_one_target(self, constants: Constants, clock: Clock, sums: Array) -> Array:
        stage, visits = clock.one_length, jnp.maximum(clock.visits, 1)
        variances = sums[_ADVANTAGE_SQUARES] / stage, sums[_REFERENCE_SQUARES] / visits
        mean = sums[_ADVANTAGE_MEAN] + sums[_REFERENCE_MEAN] + constants.value_max
        return constants.gamma * (mean + bernstein_bonus(constants, stage, visits, *variances))

    def _bonus_weight(self, constants: Constants) -> Array:
        return constants.gamma

    def _type_one_floor(
        self, state: MultiStageState, clock: Clock, sums: Array, outcomes: Outcomes
    ) -> tuple[Array, Array]:
        constants, chances = state.constants, outcomes.probabilities
        values = lookup(state.table.values, outcomes.next_states)
        references = lookup(_reference(state).values, outcomes.next_states)
        advantages, baselines = _split(constants, outcomes.rewards, values, references)
        # The reference mean is the old one mixed with at most a type-II stage of new samples.
        old, coming = sums[_REFERENCE_MEAN], clock.two_end - clock.visits
        expected = jnp.sum(chances * baselines)
        noise = expected - lower_bounds(state, baselines, chances, coming)[0]
        drift = jnp.maximum(old - expected, 0) * coming / clock.two_end
        baseline = old - drift - noise * jnp.minimum(coming / jnp.maximum(clock.visits, 1), 1)
        mean, variance = lower_bounds(state, advantages, chances, clock.one_length)
        bonus = bernstein_bonus(constants, clock.one_length, clock.two_end, variance, 0 * variance)
        return constants.gamma * (mean + baseline + constants.value_max), constants.gamma * bonus


def bernstein_bonus(
    constants: Constants,
    stage: Array,
    visits: Array,
    advantage_variance: Array,
    reference_variance: Array,
) -> Array:
    """b̌ for a type-I stage of `stage` visits that ends at visit number `visits`."""

    def part(variance: Array, samples: Array) -> Array:
        rate = constants.log_term / samples
        root = jnp.sqrt(rate)
        lower_order = constants.schedule.horizon * (7 * root * jnp.sqrt(root) + 4 * rate)
        return jnp.sqrt(8 * variance * rate) + lower_order

    width = part(advantage_variance, stage) + part(reference_variance, visits)
    return jnp.minimum(constants.bonus_scale * width, constants.value_max)


def _reference(state: MultiStageState) -> Reference:
    assert state.reference is not None
    return state.reference


def _split(
    constants: Constants, reward: Array, value: Array, reference: Array
) -> tuple[Array, Array]:
    """V(s') + r/γ - Vmax, as an advantage and a reference part."""
    return value - reference, reference - constants.value_max + reward / constants.gamma


def _welford(deviation: Array, count: Array, seen: Array) -> tuple[Array, Array]:
    """What `count` equal samples add to the mean and the squared deviations of `seen` others."""
    shift = deviation * (count / jnp.maximum(seen + count, 1))
    return shift, shift * deviation * seen
