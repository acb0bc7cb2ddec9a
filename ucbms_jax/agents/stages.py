"""The two stage schedules that both UCB-MultiStage agents follow.

Lengths grow as d₁ = H, d_{j+1} = d_j + d_j // H. That is integer arithmetic on purpose: in floating
point ⌊(1 + 1/H)·H⌋ = H at H = 47, 55, 58, ..., and the stages would never grow. Type-II stage j has
d_j visits, and type-I stage j has d_⌈j/B⌉.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ucbms_jax.arrays.control_flow import select
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.counts import add_counts, ceil_count, never, quotient, zero_counts


def paper_horizon(gamma: Any, epsilon: Any) -> Any:
    """H = ⌈max(ln(8/((1-γ)ε)) / ln(1/γ), 1/(1-γ))⌉."""
    xp = numerics(gamma, epsilon)
    gamma = xp.asarray(gamma, float)
    horizon = xp.maximum(xp.log(8 / ((1 - gamma) * epsilon)) / -xp.log(gamma), 1 / (1 - gamma))
    # 1/(1 - 0.9) is 10.000000000000002, which must not round up to 11.
    return ceil_count(horizon * (1 - 1e-12))


def most_stages(horizon: Any, repeats: Any, visits: Any) -> Any:
    """An upper bound on the stages within `visits`, as lengths grow by 1/(2H) or more."""
    xp = numerics(horizon, repeats, visits)
    spread = visits / (2 * horizon**2 * xp.maximum(repeats, 1))
    return repeats * (1 + xp.log1p(spread) / xp.log1p(1 / (2 * horizon)))


class Schedule(NamedTuple):
    horizon: Array  # H
    repeats: Array  # B; 0 turns type-I stages off
    max_visits: Array  # N0

    def grown(self, length: Array) -> Array:
        return add_counts(length, quotient(length, self.horizon))


class Clock(NamedTuple):
    """Where one pair stands in both schedules. It is stored as one row of counts.

    Visits are numbered from the latest end of a stage, so that wide counts round in proportion to
    a stage and not to N(s, a).
    """

    recent: Array  # visits since then
    trigger: Array  # the visit that next ends a stage, or `never()` past N0
    one_end: Array  # the visit that ends the current type-I stage
    one_length: Array
    one_repeats: Array  # type-I stages of this length still to come after it
    earlier: Array  # visits before then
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
        """The number that visit N0 has on this clock."""
        return schedule.max_visits - self.earlier

    def armed(self, schedule: Schedule) -> "Clock":
        end = jnp.minimum(self.one_end, self.two_end)
        return self._replace(trigger=jnp.where(end <= self.last_update(schedule), end, never()))

    def ending(self, due: Array) -> tuple[Array, Array]:
        """Whether the type-I and the type-II stage end with the latest visit; not unless `due`."""
        due = due & (self.recent >= self.trigger)
        return due & (self.recent >= self.one_end), due & (self.recent >= self.two_end)

    def renumbered(self) -> "Clock":
        """With the latest visit as number 0. It then needs to be `armed`."""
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
        """Begin the stages that follow those that end."""
        clock = self.renumbered()
        clock = select(one_ends, clock.after_type_one(schedule), clock)
        clock = select(two_ends, clock.after_type_two(schedule), clock)
        return select(one_ends | two_ends, clock.armed(schedule), self)
