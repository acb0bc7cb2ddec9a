"""UCB-MultiStage-Advantage: Algorithm 2, written as its four differences from Algorithm 1."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ucbms_jax.agents._shared.stages import (
    MU_ONE,
    MU_REFERENCE,
    MU_TWO,
    SIGMA_ONE,
    SIGMA_REFERENCE,
    Clock,
    Constants,
    MultiStageState,
    Reference,
    most_stages,
    stage_info,
)
from ucbms_jax.agents.base import Info, Transition, parameter, whole
from ucbms_jax.agents.multistage import (
    UCBMultiStage,
    centred_sample,
    hoeffding_bonus,
    minimum_if,
    stage_mean,
)
from ucbms_jax.arrays import exact_sums
from ucbms_jax.arrays.counts import as_count, ceil_count, never
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.arrays.running_sums import accumulate, total
from ucbms_jax.bellman import solve
from ucbms_jax.mdp import MDP, Task


class UCBMultiStageAdvantage(UCBMultiStage):
    """UCB-MultiStage-Advantage (Zhang, Zhou and Ji, arXiv 2006.03864, Algorithm 2).

    It reduces the variance of the targets by a reference-advantage decomposition,
    V = Vref + (V - Vref), and differs from `UCBMultiStage` in four ways.

    1. For each state-action pair it tracks the mean and variance of the advantage V(s') - Vref(s')
       over the current type-I stage, and of Vref(s') + r/γ over all visits.
    2. The type-I target is γ·(the sum of those two means + b̌), where b̌ is a Bernstein bonus.
    3. The bonus in the type-II target is multiplied by γ.
    4. Vref(s) starts at Vmax, and is set to V(s) on the N1-th visit to s.

    Both bonuses are multiplied by γ because the paper assumes deterministic rewards r(s, a). For
    small γ they may not cover the noise of rewards that are stochastic or depend on s', and the
    agent then has no guarantee.

    >>> from ucbms_jax import mdps
    >>> UCBMultiStageAdvantage(epsilon=0.1).resolve(mdps.river_swim(gamma=0.9).task).stage_repeats
    262144

    Args:
        bonus_scale: c, a multiplier on each bonus before it is clipped at Vmax. The guarantee needs
            c ≥ 1.
        stage_repeats: B, the number of type-I stages of each length; by default H³. 0 disables
            type-I stages.
        reference_visits: N1, the number of visits to s after which Vref(s) is set; by default
            SAH⁵B·ln(4H/ε)·ι.
    """

    reference_visits: int | None = parameter(default=None, check=whole)

    _safe_when_larger = UCBMultiStage._safe_when_larger
    _local_stages = True

    def init(self, task: Task) -> MultiStageState:
        state = MultiStageState.start(task, self._constants(task), places=5)
        visits = jnp.full(len(task.allowed), as_count(self.resolve(task).reference_visits))
        return state._replace(reference=Reference(state.table.values, visits))

    def absorb(
        self, state: MultiStageState, transition: Transition, count: Array
    ) -> MultiStageState:
        s, a, reward, next_state = transition
        state = _with_state_visits(state, s, count).with_visits(s, a, count)
        constants, clock, sums = state.constants, state.clock(s, a), get(state.sums, s, a)
        value = get(state.table.values, next_state)
        type_two = exact_sums.plus_copies(sums[:1], count, centred_sample(constants, reward, value))

        # Difference 1. Each μ is stored as a mean, and each σ as a sum of squared deviations.
        reference = get(reference_of(state).values, next_state)
        advantage, baseline = split_sample(constants, reward, value, reference)
        means, earlier_in_stage = total(sums), jnp.maximum(clock.in_type_one - count, 0)
        mu_one, sigma_one = _welford(advantage - means[MU_ONE], count, earlier_in_stage)
        mu_ref, sigma_ref = _welford(baseline - means[MU_REFERENCE], count, clock.visits - count)
        changes = jnp.stack([mu_one, sigma_one, mu_ref, sigma_ref])
        type_one = accumulate(sums[1:], changes, where=count > 0)
        return state.with_sums(s, a, jnp.concatenate([type_two, type_one]))

    def close(
        self, state: MultiStageState, position: Array, action: Array, due: Array
    ) -> tuple[MultiStageState, Info]:
        s, a, constants = position, action, state.constants
        q, clock, sums = get(state.table.q, s, a), state.clock(s, a), state.totals(s, a)
        one_ends, two_ends = clock.ending(due)

        # Difference 2: the update triggered by a type-I stage.
        stage, visits = clock.one_length, jnp.maximum(clock.visits, 1)  # ň, n
        variances = sums[SIGMA_ONE] / stage, sums[SIGMA_REFERENCE] / visits
        bonus = bernstein_bonus(constants, stage, visits, *variances)
        mean = sums[MU_ONE] + sums[MU_REFERENCE] + constants.value_max
        q, one_lowers = minimum_if(one_ends, constants.gamma * (mean + bonus), q)

        # Difference 3: the update triggered by a type-II stage has its bonus multiplied by γ.
        bonus = constants.gamma * hoeffding_bonus(constants, clock.two_length)
        mean = stage_mean(constants, sums[MU_TWO], clock.two_length)
        q, two_lowers = minimum_if(two_ends, mean + bonus, q)
        state = state.with_q(s, a, q).with_next_stages(s, a, one_ends, two_ends)

        # Difference 4: if Σ_a N(s,a) = N1, then Vref(s) ← V(s).
        learns = due & (get(reference_of(state).visits_left, s) <= 0)
        info = stage_info(one_ends, one_lowers, two_ends, two_lowers)
        return _with_reference(state, s, learns), info | {"reference_updates": learns}

    def visits_left(self, state: MultiStageState, position: Array, action: Array) -> Array:
        until_reference = get(reference_of(state).visits_left, position)
        return jnp.minimum(state.visits_left(position, action), until_reference)

    # Default constants, and hooks for `settled` and `certified`.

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

    def outside_analysis(self, mdp: MDP) -> str | None:
        if _covers_reward_noise(self, mdp):
            return None
        return (
            f"its bonus, which is multiplied by gamma = {mdp.gamma}, may not cover the noise of "
            "rewards that are random or depend on the next state; use UCBMultiStage, or a larger "
            "horizon"
        )

    def events_ahead(self, state: MultiStageState) -> Array:
        constants, clocks = state.constants, Clock.unpack(state.clocks)
        # Setting Vref(s) restarts its countdown from `never()`, with N1 visits already made.
        left = reference_of(state).visits_left
        unset = (left <= never() - clocks.visits.sum(axis=1)) & (left < never())
        # A non-greedy pair keeps its samples of the old Vref, which bias its type-I targets. If it
        # becomes greedy again, it can stay greedy for many times its earlier visit count.
        dropped = jnp.arange(clocks.visits.shape[1]) != state.table.policy[:, None]
        # Neither matters if the type-I bonus cannot be below the type-II bonus, as with B = H³.
        visits, certain = jnp.maximum(clocks.visits, 1), jnp.zeros(())
        least_bonus = bernstein_bonus(constants, clocks.one_length, visits, certain, certain)
        competes = least_bonus < hoeffding_bonus(constants, clocks.two_length)
        competes |= constants.bonus_scale < 1  # then noise alone can make a type-I target lower
        return super().events_ahead(state) | (competes & (unset[:, None] | dropped))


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


def _covers_reward_noise(agent: UCBMultiStageAdvantage, mdp: MDP) -> bool:
    """A sufficient condition for the bonuses to keep Q optimistic despite noisy rewards."""
    assert agent.horizon and agent.stage_repeats is not None
    gamma, value_max = mdp.gamma, 1 / (1 - mdp.gamma)

    def least(outcomes: Any) -> Any:
        return np.where(mdp.probabilities > 0, outcomes, np.inf).min(axis=-1)[mdp.allowed]

    noise = -(least(mdp.rewards) + least(-mdp.rewards)).min()
    if noise == 0:
        return True
    width = noise / gamma + value_max  # the range of V(s') + r/γ, which the paper bounds by H
    if width > agent.bonus_scale * agent.horizon:
        return False

    # A bonus clipped at Vmax must suffice too: by Hoeffding's inequality and a union bound over
    # all stages, or else because no outcome's target is more than γ·Vmax below Q*.
    decay = 2 * (value_max / width) ** 2
    stages = int(mdp.allowed.sum()) * (agent.stage_repeats + 1) / -math.expm1(-decay)
    if stages * math.exp(-decay * agent.horizon) <= agent.failure_prob / 2:
        return True
    optimal = solve(mdp)
    worst = least(mdp.rewards) + gamma * least(optimal.values[mdp.successors])
    return bool((optimal.q_values[mdp.allowed] - worst <= gamma * value_max).all())


def reference_of(state: MultiStageState) -> Reference:
    """The reference function, whose `values` [S] are Vref."""
    assert state.reference is not None
    return state.reference


def split_sample(
    constants: Constants, reward: Array, value: Array, reference: Array
) -> tuple[Array, Array]:
    """Split V(s') + r/γ - Vmax into an advantage part and a reference part."""
    return value - reference, reference - constants.value_max + reward / constants.gamma


def _welford(deviation: Array, count: Array, seen: Array) -> tuple[Array, Array]:
    """Welford's increments to the mean and the sum of squared deviations of `seen` samples.

    The `count` new samples all lie `deviation` from the old mean. Unlike the paper's sums of
    squares, this does not suffer from catastrophic cancellation.
    """
    shift = deviation * (count / jnp.maximum(seen + count, 1))
    return shift, shift * deviation * seen


def _with_state_visits(state: MultiStageState, s: Array, count: Array) -> MultiStageState:
    """Add `count` to Σ_a N(s,a), which is stored as a countdown to N1."""
    values, left = reference_of(state)
    return state._replace(reference=Reference(values, put(left, get(left, s) - count, s)))


def _with_reference(state: MultiStageState, s: Array, learns: Array) -> MultiStageState:
    """Vref(s) ← V(s) if `learns`. This happens only once for each state."""
    values, left = reference_of(state)
    value = jnp.where(learns, get(state.table.values, s), get(values, s))
    visits = jnp.where(learns, never(), get(left, s))
    return state._replace(reference=Reference(put(values, value, s), put(left, visits, s)))
