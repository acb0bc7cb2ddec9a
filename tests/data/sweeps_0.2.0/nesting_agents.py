"""The agent of the sweep in `nested`. Its code is in the keys, so it must not change."""

import jax
import jax.numpy as jnp

from ucbms_jax import mdps
from ucbms_jax.agents import Agent, OptimisticQ


class Wrapper(Agent):
    """Its state holds an agent and an MDP, so their pytree paths name arrays in its checkpoints."""

    def init(self, task):
        inner = OptimisticQ().resolve(task)
        held = jax.tree.map(jnp.asarray, (inner, mdps.bandit()))
        return {"held": held, "learned": inner.init(task)}

    def q_values(self, state):
        return state["held"][0].q_values(state["learned"])

    def update(self, state, transition):
        return state | {"learned": state["held"][0].update(state["learned"], transition)[0]}, {}
