"""A log of a run's states and policy switches, from which its mistakes are counted afterwards."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ucbms_jax.arrays.indexing import get, put

MOST_STEPS, MOST_SWITCHES = 2**22, 2**17
_OVERSHOOT = 4  # `walk` writes a few steps ahead, which it may roll back


def working_bytes(states: int) -> int:
    """The memory that a log and its scoring take, with the run and the MDP."""
    return 8 * MOST_STEPS + 12 * MOST_SWITCHES + 5000 * states


class Log(NamedTuple):
    """Its times count from `origin`. No checkpoint stores it, as it is scored at each pause."""

    origin: Array
    policy: Array  # [S], at time 0
    visits: Array  # the state at each time
    switches: Array  # rows of three: the first time under a new action, its state, and the action
    switch_count: Array

    @classmethod
    def empty(cls, states: int) -> "Log":
        sizes = (states,), (MOST_STEPS + _OVERSHOOT,), (MOST_SWITCHES + states, 3), ()
        return cls(jnp.zeros((), int), *(jnp.zeros(size, jnp.int32) for size in sizes))

    @property
    def has_room(self) -> Array:
        """Whether it could hold a switch in every state."""
        return self.switch_count <= MOST_SWITCHES

    def begun(self, step: Array, policy: Array) -> "Log":
        return self._replace(origin=step, policy=policy, switch_count=0 * self.switch_count)

    def with_visit(self, step: Array, position: Array) -> "Log":
        return self._replace(visits=put(self.visits, position, step - self.origin))

    def with_switch(self, step: Array, position: Array, action: Array) -> "Log":
        row = jnp.stack([part.astype(jnp.int32) for part in (step - self.origin, position, action)])
        switches = put(self.switches, row, self.switch_count)
        return self._replace(switches=switches, switch_count=self.switch_count + 1)

    def time_of(self, switch: Array) -> Array:
        """The first time under a switch. One that has not been made comes after every step."""
        is_made = switch < self.switch_count
        return jnp.where(is_made, get(self.switches, switch, 0), len(self.visits))
