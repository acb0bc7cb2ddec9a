"""What the two UCB-MultiStage agents store, and the bookkeeping of their listings."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ucbms_jax.agents.base import Info
from ucbms_jax.agents.q_table import QTable
from ucbms_jax.agents.stages import Clock, Schedule
from ucbms_jax.arrays import exact_sums
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.running_sums import total
from ucbms_jax.mdp import Task

# Places in a pair's `sums`. Algorithm 1 has the first two.
MU_TWO = 0  # μ̄, over the type-II stage
MU_ONE = 1  # μ̌, over the type-I stage
SIGMA_ONE = 2  # σ̌, likewise
MU_REFERENCE = 3  # μref, over all visits
SIGMA_REFERENCE = 4  # σref, likewise

_RECENT, _TRIGGER = Clock._fields.index("recent"), Clock._fields.index("trigger")


class Constants(NamedTuple):
    gamma: Array
    value_max: Array  # Vmax
    log_term: Array  # ι
    bonus_scale: Array  # c
    schedule: Schedule


class Reference(NamedTuple):
    """Algorithm 2's reference function."""

    values: Array  # [S], Vref
    visits_left: Array  # [S], until Vref(s) is set


class MultiStageState(NamedTuple):
    table: QTable  # Q and V
    clocks: Array  # [S, A, 8], a packed `Clock`: n, ň, n̄ and where the stages end
    sums: Array  # [S, A, places, 2], each held in two parts
    constants: Constants
    reference: Reference | None = None

    @classmethod
    def start(cls, task: Task, constants: Constants, places: int) -> "MultiStageState":
        pairs = task.allowed.shape
        clocks = jnp.tile(Clock.start(constants.schedule).pack(), (*pairs, 1))
        return cls(QTable.optimistic(task), clocks, exact_sums.none(*pairs, places), constants)

    @property
    def visits(self) -> Array:
        """N(s, a), shaped [S, A]."""
        return Clock.unpack(self.clocks).visits

    def clock(self, s: Array, a: Array) -> Clock:
        return Clock.unpack(get(self.clocks, s, a))

    def totals(self, s: Array, a: Array) -> Array:
        """[places], the values of a pair's sums."""
        return total(get(self.sums, s, a))

    def visits_left(self, s: Array, a: Array) -> Array:
        return get(self.clocks, s, a, _TRIGGER) - get(self.clocks, s, a, _RECENT)

    def with_visits(self, s: Array, a: Array, count: Array) -> "MultiStageState":
        """n, ň and n̄ grow by `count`. To read the old clocks after this would copy them all."""
        recent = get(self.clocks, s, a, _RECENT) + count
        return self._replace(clocks=put(self.clocks, recent, s, a, _RECENT))

    def with_clock(self, s: Array, a: Array, clock: Clock) -> "MultiStageState":
        return self._replace(clocks=put(self.clocks, clock.pack(), s, a))

    def with_sums(self, s: Array, a: Array, sums: Array) -> "MultiStageState":
        return self._replace(sums=put(self.sums, sums, s, a))

    def with_q(self, s: Array, a: Array, q: Array) -> "MultiStageState":
        """Q(s,a) ← q, and V(s) ← max Q(s,·)."""
        return self._replace(table=self.table.assign(s, a, q))

    def with_next_stages(
        self, s: Array, a: Array, one_ends: Array, two_ends: Array
    ) -> "MultiStageState":
        """A stage that ends gives way to the next, whose count and sums are 0."""
        clock = self.clock(s, a).advanced(self.constants.schedule, one_ends, two_ends)
        return self.with_clock(s, a, clock).with_cleared_sums(s, a, one_ends, two_ends)

    def with_cleared_sums(
        self, s: Array, a: Array, of_type_one: Array, of_type_two: Array
    ) -> "MultiStageState":
        sums = get(self.sums, s, a)
        places = np.arange(len(sums))
        is_type_one, is_type_two = np.isin(places, (MU_ONE, SIGMA_ONE)), places == MU_TWO
        cleared = (of_type_one & is_type_one) | (of_type_two & is_type_two)
        return self.with_sums(s, a, jnp.where(cleared[:, None], 0, sums))


def stage_info(one_ends: Array, one_lowers: Array, two_ends: Array, two_lowers: Array) -> Info:
    return {
        "type_one_updates": one_ends,
        "type_one_lowered": one_lowers,
        "type_two_updates": two_ends,
        "type_two_lowered": two_lowers,
    }
