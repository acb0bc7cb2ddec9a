"""Whether an agent's random numbers differ from run to run."""

import jax
import jax.numpy as jnp

from ucbms_jax.agents.base import Agent, Transition, takes_key
from ucbms_jax.arrays.jaxprs import operations
from ucbms_jax.mdp import Task


def shared_randomness(agent: Agent[object], task: Task) -> str | None:
    """A notice if the agent calls `jax.random` with a key that does not come from the seed."""
    if takes_key(agent):
        return None
    steps = operations(jax.make_jaxpr(_one_step)(agent, task).jaxpr)
    if not any(step.primitive.name in ("random_bits", "random_gamma") for step in steps):
        return None
    return (
        f"{type(agent).__name__} draws the same random numbers in every run, so intervals over "
        "seeds leave its own randomness out; define init(self, task, key) to get a key for each run"
    )


def _one_step(agent: Agent[object], task: Task) -> object:
    state, zero = agent.init(task), jnp.zeros((), jnp.int32)
    action = agent.act(state, zero, jnp.zeros(())).astype(jnp.int32)
    return agent.update(state, Transition(zero, action, jnp.zeros(()), zero))
