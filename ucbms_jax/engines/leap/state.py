"""What the leap engine keeps for each run, in `Run.extra`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ucbms_jax.counts import zero_counts


class LeapState(NamedTuple):
    draws: Array  # the place in the run's stream for leaps
    rates: Array  # [S], the recent share of time in each state
    pace: Array  # the recent number of steps between triggers
    quiet: Array  # steps since the last trigger
    price: Array  # how many ordinary steps take as long as the last leap did
    sight: Array  # [S, A], what is known of a pair's type-I stage: see `idle_stages`
    leaps: Array
    leapt_steps: Array
    discarded_leaps: Array
    lapsed_skips: Array

    @classmethod
    def start(cls, states: int, actions: int) -> "LeapState":
        zero, never_yet = jnp.zeros((), int), jnp.zeros(())
        return cls(
            draws=zero,
            rates=jnp.full(states, 1 / states, float),
            pace=never_yet,
            quiet=never_yet,
            price=zero,
            sight=jnp.zeros((states, actions), jnp.int8),
            leaps=zero,
            leapt_steps=zero_counts(),
            discarded_leaps=zero,
            lapsed_skips=zero,
        )
