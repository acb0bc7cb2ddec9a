"""Run-time checks of a custom agent, for NaN in Q and for unavailable actions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ucbms_jax.agents._shared.q_table import TableAgent
from ucbms_jax.agents.base import Agent
from ucbms_jax.agents.custom.contract import ContractError, breach
from ucbms_jax.arrays.control_flow import select
from ucbms_jax.arrays.indexing import first_true, get
from ucbms_jax.mdp.build import Labels

NONE, NAN, UNAVAILABLE = range(3)


class Fault(NamedTuple):
    """The first fault in a run: its kind, and the state-action pair at which it occurred."""

    kind: Array
    state: Array
    action: Array

    @classmethod
    def none(cls) -> "Fault":
        return cls(*jnp.full(3, NONE, jnp.int32))

    def or_in_state(
        self, agent: Agent[Any], state: Any, allowed: Array, position: Array, action: Array
    ) -> "Fault":
        """Keep an earlier fault, or check one state's Q and action. `allowed` [A] is its mask."""
        available = (action >= 0) & (action < len(allowed)) & get(allowed, action)
        found = Fault(jnp.where(available, NONE, UNAVAILABLE), position, action)
        # An agent that overrides `policy` may do so to keep the computation of Q out of the loop.
        if type(agent).policy in (Agent.policy, TableAgent.policy):
            first = first_true(jnp.isnan(get(agent.q_values(state), position)) & allowed)
            found = select(first < len(allowed), Fault(jnp.int32(NAN), position, first), found)
        return select(self.kind == NONE, Fault(*(x.astype(jnp.int32) for x in found)), self)

    def or_in_table(self, q: Array, allowed: Array) -> "Fault":
        """Keep an earlier fault, or check all of Q for NaN."""
        first = first_true((jnp.isnan(q) & allowed).ravel())
        found = Fault(jnp.where(first < q.size, NAN, NONE), *jnp.divmod(first, q.shape[1]))
        return select(self.kind == NONE, Fault(*(x.astype(jnp.int32) for x in found)), self)

    def error(self, agent: Agent[Any], labels: Labels, run: str) -> ContractError:
        """The exception that reports the fault of a single run, which `run` names."""
        (states, actions), action = labels, int(self.action)
        label = actions[action] if 0 <= action < len(actions) else action
        pair = f"action {label!r} in state {states[int(self.state)]!r} of {run}"
        if self.kind == NAN:
            cause = "look for 0/0, 0·inf, inf - inf, or the root or log of a negative number"
            return breach(agent, f"its Q became NaN for {pair}; {cause}")
        return breach(
            agent,
            f"it chose {pair}, which is not available; choose from 0 to A - 1, and keep Q at -inf "
            "wherever task.allowed is false",
        )
