"""Algorithm 1 of the paper, in the order of its listing."""

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents._shared.multistage_base import MultiStageBase
from ucbms_jax.agents._shared.stages import MU_ONE, MU_TWO, Constants, MultiStageState, stage_info
from ucbms_jax.agents.base import Info, Transition
from ucbms_jax.arrays import exact_sums
from ucbms_jax.arrays.indexing import get
from ucbms_jax.mdp import Task


class UCBMultiStage(MultiStageBase):
    """UCB-MultiStage (Zhang, Zhou and Ji, arXiv 2006.03864, Algorithm 1).

    Each pair's visits are cut into stages twice over. When a stage of k visits ends::

        Q(s,a) ← min(Q(s,a), mean of r + γ·V(s') over the stage + b(k))
        b(k) = min(c·2H·√(ι/k), Vmax)

    Unlike the paper, it rounds H and B up, takes the unnamed constant of N0 as 1, and allows
    rewards that are random or depend on s'. Ties go to the lowest action.

    >>> from ucbms_jax import mdps
    >>> agent = UCBMultiStage(epsilon=0.1).resolve(mdps.river_swim(gamma=0.9).task)
    >>> agent.horizon, agent.stage_repeats
    (64, 8)

    Args:
        bonus_scale: c, which multiplies each bonus before its cap. The theorem needs 1. A value
            such as 0.001 learns within a million steps.
        horizon: H, the length of the first stage; by default ln(8/((1-γ)ε))/ln(1/γ), and at least
            1/(1-γ).
        stage_repeats: B, the number of type-I stages of each length; by default √H. With 0 there
            are none.
        max_visits: N0, after which a pair is not updated; by default S³AH⁵·ln(4H²S/ε)·ι/ε².
        log_term: ι, the logarithm in each bonus; by default ln(2/p).
        union_bound: Divide p by the factor that ends the paper's proof, so that p is the chance of
            any failure in the whole run.
    """

    _safe_when_larger = ("bonus_scale", "horizon", "log_term")
    _local_stages = True

    def init(self, task: Task) -> MultiStageState:
        # Initialize: Q(s,a) ← 1/(1-γ), and every count and sum ← 0.
        return MultiStageState.start(task, self._constants(task), places=2)

    # At each step the engine takes a = argmax Q(s,·), observes s', and calls these two in turn.

    def absorb(
        self, state: MultiStageState, transition: Transition, count: Array
    ) -> MultiStageState:
        # Maintain the statistics: n, ň and n̄ count the visit, and μ̌ and μ̄ add r + γ·V(s').
        s, a, reward, following = transition
        sample = centred_sample(state.constants, reward, get(state.table.values, following))
        sums = exact_sums.plus_copies(get(state.sums, s, a), count, sample)
        return state.with_visits(s, a, count).with_sums(s, a, sums)

    def close(
        self, state: MultiStageState, position: Array, action: Array, due: Array
    ) -> tuple[MultiStageState, Info]:
        s, a, constants = position, action, state.constants
        q, clock, sums = get(state.table.q, s, a), state.clock(s, a), state.totals(s, a)
        one_ends, two_ends = clock.ending(due)  # n ∈ Ľ, n ∈ L̄

        # Update triggered by a type-I stage, of ň visits.
        bonus = hoeffding_bonus(constants, clock.one_length)
        mean = stage_mean(constants, sums[MU_ONE], clock.one_length)
        q, one_lowers = minimum_if(one_ends, mean + bonus, q)

        # Update triggered by a type-II stage, of n̄ visits.
        bonus = hoeffding_bonus(constants, clock.two_length)
        mean = stage_mean(constants, sums[MU_TWO], clock.two_length)
        q, two_lowers = minimum_if(two_ends, mean + bonus, q)

        # V(s) ← max Q(s,·), and the count and sum of each stage that has ended ← 0.
        state = state.with_q(s, a, q).with_next_stages(s, a, one_ends, two_ends)
        return state, stage_info(one_ends, one_lowers, two_ends, two_lowers)


def hoeffding_bonus(constants: Constants, visits: Array) -> Array:
    """b̌ or b̄: min(c·2√(H²ι/visits), 1/(1-γ))."""
    width = 2.0 * constants.schedule.horizon * jnp.sqrt(constants.log_term / visits)
    return jnp.minimum(constants.bonus_scale * width, constants.value_max)


def centred_sample(constants: Constants, reward: Array, value: Array) -> Array:
    """r + γ·V(s'), less γ·Vmax: a sample from an untouched state is then just its reward."""
    return reward + constants.gamma * (value - constants.value_max)


def stage_mean(constants: Constants, centred_sum: Array, visits: Array) -> Array:
    """r + γ·μ/visits, from a sum of centred samples."""
    return centred_sum / visits + constants.gamma * constants.value_max


def minimum_if(stage_ends: Array, target: Array, q: Array) -> tuple[Array, Array]:
    """min(target, q) if the stage ends, or else q; and whether that is lower than q."""
    lowers = stage_ends & (target < q)
    return jnp.where(lowers, target, q), lowers
