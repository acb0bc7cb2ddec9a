"""The base of both UCB-MultiStage agents: default constants, warnings and hooks for `settled`."""

import math
from functools import partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ucbms_jax._util.code_digest import is_built_in
from ucbms_jax.agents._shared.pac import PACAgent, bonus_too_large
from ucbms_jax.agents._shared.stages import (
    Clock,
    Constants,
    MultiStageState,
    Schedule,
    most_stages,
    paper_horizon,
)
from ucbms_jax.agents.base import StagedAgent, non_negative, parameter, positive, whole
from ucbms_jax.arrays.counts import as_count, ceil_count
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.errors import InputError, check_count, check_flag
from ucbms_jax.mdp import Task

# Private hooks that older subclasses may override, and the public method to override instead.
_NO_LONGER_CALLED = {
    "_increments": "absorb",
    "_type_one_target": "close",
    "_type_two_target": "close",
    "_bonus_weight": "close",
}


class MultiStageBase(PACAgent[MultiStageState], StagedAgent[MultiStageState]):
    bonus_scale: float = parameter(default=1.0, check=non_negative)
    horizon: int | None = parameter(default=None, check=whole)
    stage_repeats: int | None = parameter(default=None, check=partial(check_count, low=0))
    max_visits: int | None = parameter(default=None, check=whole)
    log_term: float | None = parameter(default=None, check=positive)
    union_bound: bool = parameter(default=False, check=check_flag, static=True)

    caution: ClassVar[str] = "bonus_scale"
    local_updates: ClassVar[bool] = True
    q_never_rises: ClassVar[bool] = True
    wide_counts: ClassVar[bool] = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # Otherwise the override would be ignored, and the variant would run the paper's algorithm.
        for name, method in _NO_LONGER_CALLED.items():
            if hasattr(cls, name) and is_built_in(getattr(cls, method)):
                raise InputError(
                    f"{cls.__name__} defines {name}, which nothing calls; override {method}"
                )
        super().__init_subclass__(**kwargs)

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

    def _constants(self, task: Task) -> Constants:
        agent, gamma = self.resolve(task), jnp.asarray(task.gamma, float)
        counts = agent.horizon, agent.stage_repeats, agent.max_visits
        return Constants(
            gamma=gamma,
            value_max=1 / (1 - gamma),
            log_term=jnp.asarray(agent.log_term, float),
            bonus_scale=jnp.asarray(self.bonus_scale, float),
            schedule=Schedule(*map(as_count, counts)),
        )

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
        stage = self.horizon + visits / self.horizon
        bonus = self.bonus_scale * 2 * self.horizon * math.sqrt(self.log_term / stage)
        advice = bonus_too_large("bonus_scale", self.bonus_scale, bonus)
        return advice and f"{advice}, or keep it and run 1e12 steps or more, using the leap engine"

    def visits_left(self, state: MultiStageState, position: Array, action: Array) -> Array:
        return state.visits_left(position, action)

    def events_ahead(self, state: MultiStageState) -> Array:
        return state.visits < state.constants.schedule.horizon  # the first stage

    def fixed_states(self, state: MultiStageState) -> Array:
        # After N0 visits the greedy pair's Q is frozen, so no other action there is taken again.
        clocks = Clock.unpack(state.clocks)
        next_end = jnp.minimum(clocks.one_end, clocks.two_end)
        spent = next_end > clocks.last_update(state.constants.schedule)
        return jnp.take_along_axis(spent, state.table.policy[:, None], axis=1)[:, 0]

    def update_spacing(self) -> float:
        assert self.horizon is not None
        return 1 / self.horizon

    def _most_triggers(self, pairs: int, steps: int) -> float:
        # Stages grow by a factor of 1 + 1/H, and are most numerous if visits are spread evenly.
        assert self.horizon is not None
        scales = [float(each) * self.horizon for each in (1, self.stage_repeats) if each]
        return pairs * sum(k * math.log1p(steps / pairs / k / self.horizon) for k in scales)
