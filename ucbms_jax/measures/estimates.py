"""Measures of the agent itself: its policy, its Q and the counts of its updates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ucbms_jax.agents import UCBMultiStage
from ucbms_jax.agents._shared.stages import paper_horizon
from ucbms_jax.agents.base import Agent, Info, Transition
from ucbms_jax.arrays.counts import zero_counts
from ucbms_jax.arrays.indexing import get
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.arrays.random_keys import data_as_keys
from ucbms_jax.arrays.running_sums import add_copies, zero_sums
from ucbms_jax.errors import Notice
from ucbms_jax.measures.base import Measure, Moment
from ucbms_jax.measures.totals import summed
from ucbms_jax.request import Request

_NO_SWITCHES = "policy_switches is left out of the counts, as only scoring follows the policy"


def _counters(agent: Agent[Any], state: Any, score: bool) -> list[str]:
    def info(agent: Agent[Any], state: Any) -> Info:
        index = jnp.zeros((), jnp.int32)
        return agent.update(data_as_keys(state), Transition(index, index, jnp.zeros(()), index))[1]

    return [*jax.eval_shape(info, agent, state), *["policy_switches"] * score]


def _least_margin(total: Array, at: Moment) -> Array:
    values, gaps = (get(t, at.mdp_index) for t in (at.model.best_values, at.model.action_gaps))
    q = at.agent.q_values(at.state)
    return jnp.minimum(total, jnp.where(q > -jnp.inf, q - (values[:, None] - gaps), jnp.inf).min())


def _clips(request: Request, epsilons: Any) -> Any:
    """ε/(8H), with the agent's H if it is a `UCBMultiStage`, or else the paper's."""
    own = request.agent.horizon if isinstance(request.agent, UCBMultiStage) else None
    horizons = [paper_horizon(request.mdp.gamma, e) if own is None else own for e in epsilons]
    return epsilons / (8 * numerics(horizons).array(horizons, float))


def _add_clipped_residuals(total: Array, at: Moment, here: Any, count: Array) -> Array:
    residuals = here(at.residuals)
    clips = at.constants[PSEUDO_REGRET.name].reshape(-1, *[1] * count.ndim)
    return add_copies(total, jnp.where(residuals >= clips, residuals, 0), count)


POLICY = Measure(
    "policy",
    ("state",),
    np.int32,
    holds_actions=True,
    observe=lambda _, at: at.agent.policy(at.state).astype(jnp.int32),
)
Q_HISTORY = Measure(
    "q_history", ("state", "action"), observe=lambda _, at: at.agent.q_values(at.state)
)
COUNTS = Measure(
    "counts",
    dtype=int,
    warning=lambda request: None if request.score else Notice(_NO_SWITCHES),
    variables=_counters,
    start=lambda at: {
        n: zero_counts() for n in _counters(at.agent, at.state, at.losses is not None)
    },
    on_events=lambda total, at, info: total | {name: total[name] + n for name, n in info.items()},
)
OPTIMISM = Measure(
    "optimism",
    needs_solution=True,
    label="Minimum of Q - Q*",
    start=lambda at: jnp.full((), jnp.inf, float),
    on_update=_least_margin,
)
PSEUDO_REGRET = Measure(
    "pseudo_regret",
    ("epsilon",),
    needs_residuals=True,
    cost_rank=3,
    constants=_clips,
    start=lambda at: zero_sums(len(at.thresholds)),
    on_visits=_add_clipped_residuals,
    read=summed,
)
