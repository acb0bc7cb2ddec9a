"""The type-I and type-II stage schedules of the UCB-MultiStage agents, and their agent state.

Stage lengths grow as d₁ = H, d_{j+1} = d_j + d_j // H. This must be integer arithmetic: in floating
point ⌊(1 + 1/H)·H⌋ = H at H = 47, 55, 58, ..., and the stages would never grow. Type-II stage j has
d_j visits, and type-I stage j has d_⌈j/B⌉.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ucbms_jax.agents._shared.q_table import QTable
from ucbms_jax.agents.base import Info
from ucbms_jax.arrays import exact_sums
from ucbms_jax.arrays.control_flow import select
from ucbms_jax.arrays.counts import add_counts, ceil_count, never, quotient, zero_counts
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.arrays.running_sums import total
from ucbms_jax.mdp import Task


def paper_horizon(gamma: Any, epsilon: Any) -> Any:
    """H = ⌈max(ln(8/((1-γ)ε)) / ln(1/γ), 1/(1-γ))⌉."""
    xp = numerics(gamma, epsilon)
    gamma = xp.asarray(gamma, float)
    horizon = xp.maximum(xp.log(8 / ((1 - gamma) * epsilon)) / -xp.log(gamma), 1 / (1 - gamma))
    # 1/(1 - 0.9) is 10.000000000000002, which must not round up to 11.
    return ceil_count(horizon * (1 - 1e-12))


def most_stages(horizon: Any, repeats: Any, visits: Any) -> Any:
    """An upper bound on the stages in `visits` visits, using d_{j+1} ≥ (1 + 1/(2H))·d_j."""
    xp = numerics(horizon, repeats, visits)
    spread = visits / (2 * horizon**2 * xp.maximum(repeats, 1))
    return repeats * (1 + xp.log1p(spread) / xp.log1p(1 / (2 * horizon)))


class Schedule(NamedTuple):
    horizon: Array  # H
    repeats: Array  # B; 0 turns type-I stages off
    max_visits: Array  # N0

    def grown(self, length: Array) -> Array:
        return add_counts(length, quotient(length, self.horizon))

    def lengths(self, count: int) -> Array:
        """The first `count` stage lengths d₁, d₂, ..."""
        return lax.scan(lambda d, _: (self.grown(d), d), self.horizon, length=count)[1]


class Clock(NamedTuple):
    """One pair's progress through both stage schedules, stored as one row of counters.

    Visits are numbered from the most recent end of a stage, so that the rounding error of float64
    counters is proportional to the stage length and not to N(s, a).
    """

    recent: Array  # visits since the most recent end of a stage
    trigger: Array  # the visit that next ends a stage, or `never()` past N0
    one_end: Array  # the visit that ends the current type-I stage
    one_length: Array
    one_repeats: Array  # type-I stages of this length still to come after it
    earlier: Array  # visits up to the most recent end of a stage
    two_end: Array
    two_length: Array

    @classmethod
    def start(cls, schedule: Schedule) -> "Clock":
        first, zero = schedule.horizon, zero_counts()
        one_end = jnp.where(schedule.repeats > 0, first, never())
        clock = cls(zero, zero, one_end, first, schedule.repeats - 1, zero, first, first)
        return clock.armed(schedule)

    @classmethod
    def unpack(cls, row: Array) -> "Clock":
        return cls(*(row[..., column] for column in range(len(cls._fields))))

    def pack(self) -> Array:
        return jnp.stack(self, axis=-1)

    @property
    def visits(self) -> Array:
        """N(s, a)."""
        return self.earlier + self.recent

    @property
    def in_type_one(self) -> Array:
        """The visits so far in the current type-I stage."""
        return self.recent - (self.one_end - self.one_length)

    def last_update(self, schedule: Schedule) -> Array:
        """The index of visit N0 in this clock's numbering."""
        return schedule.max_visits - self.earlier

    def armed(self, schedule: Schedule) -> "Clock":
        end = jnp.minimum(self.one_end, self.two_end)
        return self._replace(trigger=jnp.where(end <= self.last_update(schedule), end, never()))

    def ending(self, due: Array) -> tuple[Array, Array]:
        """Whether the latest visit ends the type-I and the type-II stage; false unless `due`."""
        due = due & (self.recent >= self.trigger)
        return due & (self.recent >= self.one_end), due & (self.recent >= self.two_end)

    def renumbered(self) -> "Clock":
        """Renumber so that the latest visit is 0. `armed` must then recompute the trigger."""
        return self._replace(
            recent=jnp.zeros_like(self.recent),
            earlier=self.visits,
            one_end=self.one_end - self.recent,
            two_end=self.two_end - self.recent,
        )

    def after_type_one(self, schedule: Schedule) -> "Clock":
        again = self.one_repeats > 0
        length = jnp.where(again, self.one_length, schedule.grown(self.one_length))
        repeats = jnp.where(again, self.one_repeats, schedule.repeats) - 1
        return self._replace(one_end=self.one_end + length, one_length=length, one_repeats=repeats)

    def after_type_two(self, schedule: Schedule) -> "Clock":
        length = schedule.grown(self.two_length)
        return self._replace(two_end=self.two_end + length, two_length=length)

    def advanced(self, schedule: Schedule, one_ends: Array, two_ends: Array) -> "Clock":
        """Start the next stage of each type whose current stage has ended."""
        clock = self.renumbered()
        clock = select(one_ends, clock.after_type_one(schedule), clock)
        clock = select(two_ends, clock.after_type_two(schedule), clock)
        return select(one_ends | two_ends, clock.armed(schedule), self)


# Indices into a pair's `sums`. Algorithm 1 uses only the first two.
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
    """The agent state of both UCB-MultiStage agents."""

    table: QTable  # Q and V
    clocks: Array  # [S, A, 8], a packed `Clock`: n, ň, n̄ and where the stages end
    sums: Array  # [S, A, places, 2], in the two-part form of `exact_sums`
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
        return self.stages.visits

    @property
    def stages(self) -> Clock:
        """The `clock` of every pair at once: `one_length` and `two_length` are shaped [S, A]."""
        return Clock.unpack(self.clocks)

    def clock(self, s: Array, a: Array) -> Clock:
        """The pair's visit count and stages."""
        return Clock.unpack(get(self.clocks, s, a))

    def totals(self, s: Array, a: Array) -> Array:
        """[places], the values of a pair's sums."""
        return total(get(self.sums, s, a))

    def visits_left(self, s: Array, a: Array) -> Array:
        return get(self.clocks, s, a, _TRIGGER) - get(self.clocks, s, a, _RECENT)

    def with_visits(self, s: Array, a: Array, count: Array) -> "MultiStageState":
        """Add `count` to n, ň and n̄. Reading the old clocks afterwards would force a full copy."""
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
        """Replace each stage that has ended by the next, with its count and sums reset to 0."""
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
    """The counters that `close` returns: whether each type of stage ended, and lowered Q."""
    return {
        "type_one_updates": one_ends,
        "type_one_lowered": one_lowers,
        "type_two_updates": two_ends,
        "type_two_lowered": two_lowers,
    }
