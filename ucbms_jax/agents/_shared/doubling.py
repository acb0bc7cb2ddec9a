"""The base of the regret baselines, which replan whenever a pair's visit count has doubled."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents._shared.pac import PACAgent
from ucbms_jax.agents._shared.planner import Samples
from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.base import StagedAgent, Transition, parameter, positive
from ucbms_jax.arrays.indexing import get
from ucbms_jax.mdp import Task


class DoublingState(NamedTuple):
    table: QTable
    samples: Samples
    triggers: Array  # [S, A], the visit count that triggers replanning
    gamma: Array
    squares: Array | None = None  # [S, A, 2], sums of (r - 1)², for an agent that needs them

    @classmethod
    def start(cls, table: QTable, task: Task) -> "DoublingState":
        samples = Samples.none(task)
        return cls(table, samples, samples.visits + 1, jnp.asarray(task.gamma, float))

    @property
    def steps(self) -> Array:
        return self.samples.visits.astype(float).sum()


class DoublingAgent(PACAgent[DoublingState], StagedAgent[DoublingState]):
    """An agent with a regret bound but no sample-complexity bound, so its runs never settle.

    Args:
        epsilon: ε, the accuracy against which mistakes are counted. It does not affect learning.
        confidence_scale: A multiplier on the logarithmic term of each confidence bound.
    """

    confidence_scale: float = parameter(default=1.0, check=positive)

    caution: ClassVar[str] = "confidence_scale"
    wide_counts: ClassVar[bool] = True

    def absorb(self, state: DoublingState, transition: Transition, count: Array) -> DoublingState:
        return state._replace(samples=state.samples.add(transition, count))

    def visits_left(self, state: DoublingState, position: Array, action: Array) -> Array:
        return get(state.triggers, position, action) - get(state.samples.visits, position, action)

    def events_ahead(self, state: DoublingState) -> Array:
        return jnp.ones(state.triggers.shape, bool)

    def update_spacing(self) -> None:
        return None
