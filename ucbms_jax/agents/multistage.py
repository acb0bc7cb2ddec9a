"""UCB-MultiStage: Algorithm 1 of Zhang, Zhou and Ji, in the order of its pseudocode."""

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

    Model-free, optimistic Q-learning with stage-based updates. The visits to each state-action pair
    are partitioned into stages in two ways. Type-II stages have lengths d₁ = H and
    d_{j+1} = ⌊(1 + 1/H)·d_j⌋, and type-I stages repeat each of those lengths B times. Q starts at
    Vmax = 1/(1-γ), and V(s) = max Q(s,·). At the end of a stage of either type, with k visits::

        Q(s,a) ← min(Q(s,a), mean of r + γ·V(s') over the stage + b(k))
        b(k) = min(c·2H·√(ι/k), Vmax)

    Departures from the paper: H and B are rounded up, the unspecified constant in N0 is 1, and
    rewards may be stochastic or depend on s'. Ties are broken towards the lowest action index.

    >>> from ucbms_jax import mdps
    >>> agent = UCBMultiStage(epsilon=0.1).resolve(mdps.river_swim(gamma=0.9).task)
    >>> agent.horizon, agent.stage_repeats
    (64, 8)

    Args:
        bonus_scale: c, a multiplier on each bonus before it is clipped at Vmax. The guarantee needs
            c ≥ 1. A value such as 0.001 learns within a million steps.
        horizon: H, the length of the first stage; by default ln(8/((1-γ)ε))/ln(1/γ), and at least
            1/(1-γ).
        stage_repeats: B, the number of type-I stages of each length; by default √H. 0 disables
            type-I stages.
        max_visits: N0, the visit count after which a pair is no longer updated; by default
            S³AH⁵·ln(4H²S/ε)·ι/ε².
        log_term: ι, the logarithmic term in each bonus; by default ln(2/p).
        union_bound: Whether to divide p by the union-bound factor at the end of the paper's proof,
            so that p is the failure probability of the whole run.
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
        s, a, reward, next_state = transition
        sample = centred_sample(state.constants, reward, get(state.table.values, next_state))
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
    """r + γ·V(s') - γ·Vmax, which is exactly r while V(s') still has its initial value."""
    return reward + constants.gamma * (value - constants.value_max)


def stage_mean(constants: Constants, centred_sum: Array, visits: Array) -> Array:
    """The stage's mean of r + γ·V(s'), from its sum of centred samples."""
    return centred_sum / visits + constants.gamma * constants.value_max


def minimum_if(stage_ends: Array, target: Array, q: Array) -> tuple[Array, Array]:
    """min(target, q) if the stage ends, otherwise q; and whether that lowered q."""
    lowers = stage_ends & (target < q)
    return jnp.where(lowers, target, q), lowers
