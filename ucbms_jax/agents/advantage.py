"""UCB-MultiStage-Advantage."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents.base import Info, Transition, parameter, whole
from ucbms_jax.agents.multistage import (
    Constants,
    MultiStageState,
    Reference,
    UCBMultiStage,
    hoeffding_bonus,
)
from ucbms_jax.agents.stages import Clock, most_stages
from ucbms_jax.arrays import accumulate, get, numerics, put, total
from ucbms_jax.counts import as_count, ceil_count, never
from ucbms_jax.mdp import Task

# After the type-II sum come running means and sums of squared deviations (Welford's method), which
# cannot cancel as the paper's sums of squares do.
ADVANTAGE_MEAN, ADVANTAGE_SQUARES, REFERENCE_MEAN, REFERENCE_SQUARES = 1, 2, 3, 4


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
        left = reference_of(state).visits_left
        unset = (left <= never() - clocks.visits.sum(axis=1)) & (left < never())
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
        reference = reference_of(state)
        left = get(reference.visits_left, transition.state) - count
        reference = reference._replace(
            visits_left=put(reference.visits_left, left, transition.state)
        )
        return super().absorb(state, transition, count)._replace(reference=reference)

    def visits_left(self, state: MultiStageState, position: Array, action: Array) -> Array:
        until_reference = get(reference_of(state).visits_left, position)
        return jnp.minimum(super().visits_left(state, position, action), until_reference)

    def close(
        self, state: MultiStageState, position: Array, action: Array, due: Array
    ) -> tuple[MultiStageState, Info]:
        state, info = super().close(state, position, action, due)
        reference = reference_of(state)
        left = get(reference.visits_left, position)
        fixes = due & (left <= 0)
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
        in_stage = jnp.maximum(clock.in_type_one - count, 0)
        value = get(state.table.values, transition.next_state)
        reference = get(reference_of(state).values, transition.next_state)
        advantage, baseline = split_sample(state.constants, transition.reward, value, reference)
        means = total(sums)
        changes = (
            *_welford(advantage - means[ADVANTAGE_MEAN], count, in_stage),
            *_welford(baseline - means[REFERENCE_MEAN], count, earlier),
        )
        type_two = super()._added(state, transition, count, sums[:1])
        return jnp.concatenate([type_two, accumulate(sums[1:], jnp.stack(changes), count > 0)])

    def _type_one_target(self, constants: Constants, clock: Clock, sums: Array) -> Array:
        stage, visits = clock.one_length, jnp.maximum(clock.visits, 1)
        variances = sums[ADVANTAGE_SQUARES] / stage, sums[REFERENCE_SQUARES] / visits
        mean = sums[ADVANTAGE_MEAN] + sums[REFERENCE_MEAN] + constants.value_max
        return constants.gamma * (mean + bernstein_bonus(constants, stage, visits, *variances))

    def _bonus_weight(self, constants: Constants) -> Array:
        return constants.gamma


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


def reference_of(state: MultiStageState) -> Reference:
    assert state.reference is not None
    return state.reference


def split_sample(
    constants: Constants, reward: Array, value: Array, reference: Array
) -> tuple[Array, Array]:
    """V(s') + r/γ - Vmax, as an advantage and a reference part."""
    return value - reference, reference - constants.value_max + reward / constants.gamma


def _welford(deviation: Array, count: Array, seen: Array) -> tuple[Array, Array]:
    """What `count` equal samples add to the mean and the squared deviations of `seen` others."""
    shift = deviation * (count / jnp.maximum(seen + count, 1))
    return shift, shift * deviation * seen
