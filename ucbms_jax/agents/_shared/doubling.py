"""What the regret baselines share: they plan afresh when some pair's count has doubled."""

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
    triggers: Array  # [S, A], the visit count that brings the next plan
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
    """An agent with a bound on regret and none on mistakes, so it never settles.

    Args:
        epsilon: The accuracy ε that its mistakes are counted against.
        confidence_scale: Multiplies the logarithm in each confidence bound.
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
