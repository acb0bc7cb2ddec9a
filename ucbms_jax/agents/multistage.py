"""UCB-MultiStage, and the stage machinery that its Advantage variant builds on."""

import math
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ucbms_jax import exact_sums
from ucbms_jax.agents.base import (
    Info,
    StagedAgent,
    Transition,
    non_negative,
    parameter,
    positive,
    whole,
)
from ucbms_jax.agents.stages import Clock, Schedule, most_stages, paper_horizon
from ucbms_jax.agents.table import PACAgent, QTable
from ucbms_jax.arrays import get, numerics, put, total
from ucbms_jax.counts import as_count, ceil_count
from ucbms_jax.errors import check_count, check_flag
from ucbms_jax.mdp import Task

_RECENT, _TRIGGER = Clock._fields.index("recent"), Clock._fields.index("trigger")
TYPE_TWO, TYPE_ONE = 0, 1  # places in `MultiStageState.sums`


class Constants(NamedTuple):
    gamma: Array
    value_max: Array  # Vmax
    log_term: Array  # ι
    bonus_scale: Array  # c
    schedule: Schedule


class Reference(NamedTuple):
    """Advantage's reference function."""

    values: Array  # [S], Vref
    visits_left: Array  # [S], until Vref(s) is set


class MultiStageState(NamedTuple):
    table: QTable
    clocks: Array  # [S, A, 8], a packed `Clock`
    # Samples enter less γ·Vmax, so that those from untouched states are just their rewards.
    sums: Array  # [S, A, statistics, 2]; the first statistic is the type-II sum
    constants: Constants
    reference: Reference | None = None

    @property
    def visits(self) -> Array:
        """N(s, a), shaped [S, A]."""
        return Clock.unpack(self.clocks).visits


class UCBMultiStage(PACAgent[MultiStageState], StagedAgent[MultiStageState]):
    """UCB-MultiStage (Zhang, Zhou and Ji, arXiv 2006.03864, Algorithm 1).

    Each pair's visits are cut into stages twice over. When a stage of k visits ends,

        Q(s,a) ← min(Q(s,a), mean of r + γ·V(s') over the stage + b(k)),
        b(k) = min(c·2H·√(ι/k), Vmax).

    docs/multistage.md lists the gaps in the paper and how each is decided.

    >>> from ucbms_jax import mdps
    >>> agent = UCBMultiStage(epsilon=0.1).resolve(mdps.river_swim(gamma=0.9).task)
    >>> agent.horizon, agent.stage_repeats
    (64, 8)

    Args:
        epsilon: The accuracy ε, in (0, Vmax].
        failure_prob: The failure probability p.
        bonus_scale: c, which multiplies each bonus before its cap. The theorem needs 1.
        horizon: H, the length of the first stage.
        stage_repeats: B, the number of type-I stages of each length; 0 turns them off.
        max_visits: N0; a pair is not updated after this many visits.
        log_term: ι, by default ln(2/p).
        union_bound: Divide p by the factor that ends the paper's proof.
    """

    bonus_scale: float = parameter(default=1.0, check=non_negative)
    horizon: int | None = parameter(default=None, check=whole)
    stage_repeats: int | None = parameter(default=None, check=partial(check_count, low=0))
    max_visits: int | None = parameter(default=None, check=whole)
    log_term: float | None = parameter(default=None, check=positive)
    union_bound: bool = parameter(default=False, check=check_flag, static=True)

    caution: ClassVar[str] = "bonus_scale"
    local_updates: ClassVar[bool] = True
    q_never_rises: ClassVar[bool] = True
    _safe_when_larger = ("bonus_scale", "horizon", "log_term")
    wide_counts: ClassVar[bool] = True
    _local_stages = True
    _type_one_statistics: ClassVar[tuple[bool, ...]] = (False, True)

    def resolve(self, task: Task) -> Self:
        xp, (states, actions) = numerics(self, task.gamma), task.allowed.shape
        agent = self.with_defaults(horizon=paper_horizon(task.gamma, self.epsilon))
        horizon = xp.asarray(agent.horizon, float)
        agent = agent.with_defaults(stage_repeats=self._paper_repeats(horizon))
        scale = xp.log(4 * horizon**2 * states / self.epsilon) * (horizon**5 / self.epsilon**2)
        visits_per_log = xp.maximum(float(states**3 * actions) * scale, 1)
        log_term = plain = xp.log(2 / self.failure_prob)
        # N0 depends on ι and ι on ln ln N0, so a few rounds reach the fixed point.
        for _ in range(4 if self.union_bound else 0):
            visits = visits_per_log * log_term if self.max_visits is None else self.max_visits
            repeats, visits = xp.asarray(agent.stage_repeats, float), xp.asarray(visits, float)
            factor = self._union_factor(states * actions, horizon, repeats, visits)
            log_term = plain + xp.log(xp.maximum(factor, 1))
        agent = agent.with_defaults(log_term=log_term)
        max_visits = xp.maximum(xp.floor(visits_per_log * agent.log_term), 1)
        return agent.with_defaults(max_visits=ceil_count(max_visits))

    def _paper_repeats(self, horizon: Any) -> Any:
        return ceil_count(numerics(horizon).sqrt(horizon))

    def _union_factor(self, pairs: int, horizon: Any, repeats: Any, visits: Any) -> Any:
        stages = most_stages(horizon, repeats, visits) + most_stages(horizon, 1, visits)
        return 8 * pairs * stages + horizon + 3

    def advice(self, task: Task, steps: int) -> str | None:
        assert self.horizon is not None and self.log_term is not None
        visits = steps / int(task.allowed.sum())
        if steps < self.horizon:
            return f"its first stage takes H = {self.horizon} visits; run more steps"
        # Q leaves Vmax only once the bonus is below 1, the most that one step's reward can lack.
        stage = self.horizon + visits / self.horizon
        unscaled = 2 * self.horizon * math.sqrt(self.log_term / stage)
        if self.bonus_scale * unscaled < 1:
            return None
        return (
            f"its bonus is still about {self.bonus_scale * unscaled:.3g} at the end, against "
            f"rewards of at most 1; lower bonus_scale to about {0.02 / unscaled:.1g} (which voids "
            "the theorem), or keep it and run 1e12 steps or more, which the leap engine can"
        )

    def events_ahead(self, state: MultiStageState) -> Array:
        return state.visits < state.constants.schedule.horizon  # the first stage

    def fixed_states(self, state: MultiStageState) -> Array:
        # Past N0 the greedy pair keeps its Q, and no other pair of that state is visited.
        clocks = Clock.unpack(state.clocks)
        next_end = jnp.minimum(clocks.one_end, clocks.two_end)
        spent = next_end > clocks.last_update(state.constants.schedule)
        return jnp.take_along_axis(spent, state.table.policy[:, None], axis=1)[:, 0]

    def update_spacing(self) -> float:
        assert self.horizon is not None
        return 1 / self.horizon

    def init(self, task: Task) -> MultiStageState:
        agent = self.resolve(task)
        gamma = jnp.asarray(task.gamma, float)
        schedule = Schedule(*map(as_count, (agent.horizon, agent.stage_repeats, agent.max_visits)))
        log_term, scale = jnp.asarray(agent.log_term, float), jnp.asarray(self.bonus_scale, float)
        return MultiStageState(
            table=QTable.optimistic(task),
            clocks=jnp.tile(Clock.start(schedule).pack(), (*task.allowed.shape, 1)),
            sums=exact_sums.none(*task.allowed.shape, len(self._type_one_statistics)),
            constants=Constants(gamma, 1 / (1 - gamma), log_term, scale, schedule),
        )

    def absorb(
        self, state: MultiStageState, transition: Transition, count: Array
    ) -> MultiStageState:
        pair = transition.state, transition.action
        visits = get(state.clocks, *pair, _RECENT) + count
        # Reading the old clock after this point would make XLA copy the table of clocks.
        state = state._replace(clocks=put(state.clocks, visits, *pair, _RECENT))
        sums = self._added(state, transition, count, get(state.sums, *pair))
        return state._replace(sums=put(state.sums, sums, *pair))

    def visits_left(self, state: MultiStageState, position: Array, action: Array) -> Array:
        pair = position, action
        return get(state.clocks, *pair, _TRIGGER) - get(state.clocks, *pair, _RECENT)

    def close(
        self, state: MultiStageState, position: Array, action: Array, due: Array
    ) -> tuple[MultiStageState, Info]:
        constants, pair = state.constants, (position, action)
        clock, sums = Clock.unpack(get(state.clocks, *pair)), get(state.sums, *pair)
        one_ends, two_ends = (due & ends for ends in clock.ending())

        before = get(state.table.q, *pair)
        target = self._type_one_target(constants, clock, total(sums))
        one_lowers = one_ends & (target < before)
        between = jnp.where(one_lowers, target, before)
        target = self._type_two_target(constants, clock, total(sums))
        two_lowers = two_ends & (target < between)
        after = jnp.where(two_lowers, target, between)

        info = {
            "type_one_updates": one_ends,
            "type_one_lowered": one_lowers,
            "type_two_updates": two_ends,
            "type_two_lowered": two_lowers,
        }
        row = clock.advanced(constants.schedule, one_ends, two_ends).pack()
        sums = self._cleared(sums, one_ends, two_ends)
        return state._replace(
            table=state.table.assign(*pair, after),
            clocks=put(state.clocks, row, *pair),
            sums=put(state.sums, sums, *pair),
        ), info

    def _cleared(self, sums: Array, one_ends: Array, two_ends: Array) -> Array:
        """A pair's `sums`, without those of the stages that end."""
        of_one, of_two = jnp.array(self._type_one_statistics), jnp.arange(len(sums)) == TYPE_TWO
        return jnp.where(((one_ends & of_one) | (two_ends & of_two))[:, None], 0, sums)

    def _added(
        self, state: MultiStageState, transition: Transition, count: Array, sums: Array
    ) -> Array:
        """A pair's `sums` with `count` copies of a transition, which are already on the clock."""
        value = get(state.table.values, transition.next_state)
        sample = centred_sample(state.constants, transition.reward, value)
        return exact_sums.plus_copies(sums, count, sample)

    def _type_one_target(self, constants: Constants, clock: Clock, sums: Array) -> Array:
        mean = stage_mean(constants, sums[TYPE_ONE], clock.one_length)
        return mean + hoeffding_bonus(constants, clock.one_length)

    def _type_two_target(self, constants: Constants, clock: Clock, sums: Array) -> Array:
        mean = stage_mean(constants, sums[TYPE_TWO], clock.two_length)
        return mean + self._bonus_weight(constants) * hoeffding_bonus(constants, clock.two_length)

    def _bonus_weight(self, constants: Constants) -> Array | float:
        return 1.0


def centred_sample(constants: Constants, reward: Array, value: Array) -> Array:
    return reward + constants.gamma * (value - constants.value_max)


def stage_mean(constants: Constants, centred_sum: Array, visits: Array) -> Array:
    return centred_sum / visits + constants.gamma * constants.value_max


def hoeffding_bonus(constants: Constants, visits: Array) -> Array:
    width = 2.0 * constants.schedule.horizon * jnp.sqrt(constants.log_term / visits)
    return jnp.minimum(constants.bonus_scale * width, constants.value_max)
