"""The measures of the discounted setting: sums over steps, the agent's estimates, action gaps."""

import dataclasses
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents import UCRL2, UCBMultiStage
from ucbms_jax.agents._shared.stages import paper_horizon
from ucbms_jax.agents.base import Agent, Info, StagedAgent, Transition, overridden
from ucbms_jax.arrays.counts import zero_counts
from ucbms_jax.arrays.indexing import get, put, rows_of
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.arrays.random_keys import data_as_keys
from ucbms_jax.arrays.running_sums import add_copies, zero_sums
from ucbms_jax.bellman import dense, evaluate, solve_average
from ucbms_jax.bellman.stack import resolution
from ucbms_jax.errors import InputError, Notice
from ucbms_jax.mdp import MDP
from ucbms_jax.measures.base import Measure, Moment, Origin
from ucbms_jax.request import Request

_NO_SWITCHES = "policy_switches is left out of the counts, as only scoring follows the policy"


def summed(sums: Any, origin: Origin) -> Any:
    """Read sums made by `zero_sums`."""
    return sums.sum(axis=-1, dtype=float)


def _add_visits(total: Array, at: Moment, position: Array, action: Array, count: Array) -> Array:
    if count.ndim:
        return total + (action[:, None] == jnp.arange(total.shape[1])) * count[:, None]
    return put(total, get(total, position, action) + count, position, action)


def _can_leave_its_policy(request: Request) -> bool:
    acts = request.score and overridden(request.agent, Agent, "act")
    return bool(acts) and not isinstance(request.agent, StagedAgent)


REWARD = Measure(
    "reward",
    whenever=lambda request: True,
    start=lambda at: zero_sums(),
    on_outcomes=lambda total, at, step, k, count: add_copies(total, step.reward, count),
    read=summed,
)
REGRET = Measure(
    "regret",
    whenever=lambda request: request.score is True,
    start=lambda at: zero_sums(),
    on_visits=lambda total, at, here, count: add_copies(total, here(at.losses), count),
    read=summed,
)
OFF_POLICY_STEPS = Measure(
    "off_policy_steps",
    dtype=int,
    whenever=_can_leave_its_policy,
    start=lambda at: zero_counts(),
    on_pairs=lambda total, at, s, a, count: total + (a != at.agent._greedy_action(at.state, s)),
)
VISITS = Measure(
    "visits",
    ("state", "action"),
    int,
    at_end=True,
    start=lambda at: zero_counts(*at.model.action_gaps.shape[1:]),
    on_pairs=_add_visits,
)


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
        n: zero_counts() for n in _counters(at.agent, at.state, at.score is not None)
    },
    on_events=lambda total, at, info: total | {name: total[name] + n for name, n in info.items()},
)
OPTIMISM = Measure(
    "optimism",
    needs_solution=True,
    label="Minimum of Q - Q*",
    join=jnp.minimum,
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


def _gap_regret(visits: Any, origin: Origin) -> Any:
    gaps, gamma = rows_of((origin.model.action_gaps, origin.model.gamma), origin.mdp_index)
    return (visits * _without_ties(gaps, gamma)).sum(axis=(-2, -1))


def losses_of(policy: Any, model: Any, index: Any) -> Any:
    """[..., S], V* - V^π: the value of a one-action MDP that follows π, with Δ as its rewards."""
    xp = numerics(policy, index)
    pairs = index[..., None], np.arange(policy.shape[-1]), policy
    successors, probabilities, gaps = (
        xp.expand_dims(table[pairs], policy.ndim)
        for table in (model.successors, model.probabilities, model.action_gaps)
    )
    gamma, start = model.gamma[index], model.start[index]
    rewards = xp.broadcast_to(_without_ties(gaps, gamma)[..., None], probabilities.shape)
    chain = MDP(successors, probabilities, rewards, xp.ones(gaps.shape, bool), start, gamma)
    return (evaluate if xp is np else dense.evaluate)(chain, 0 * policy)


def _suboptimality(policy: Any, origin: Origin) -> Any:
    model, index = origin.model, origin.mdp_index
    return (losses_of(policy, model, index) * model.start[index]).sum(axis=-1)


def _without_ties(gaps: Any, gamma: Any) -> Any:
    """Over 10^18 visits, even the rounding error between two tied actions would add up."""
    least = resolution(gamma[..., None, None], 8 * gaps.dtype.itemsize)
    return numerics(gaps).where(gaps > least, gaps, 0)


def _differs_from_average_regret(request: Request) -> Notice | None:
    mdp, stack, row = request.mdp, request.stack, request.row
    stands_in = isinstance(request.agent, UCRL2) or "average_regret" in request.record
    if not stands_in or stack.is_traced:
        return None
    with suppress(InputError):  # the MDP is past the limits of `solve_average`
        # The most `gap_regret` per step, in the long run, of any policy with the optimal gain.
        one = rows_of(stack.mdps, row)
        gaps = _without_ties(stack.model.action_gaps[row], one.gamma)[..., None] + 0 * one.rewards
        keeping_gain = dataclasses.replace(one, rewards=gaps, allowed=stack.average.is_optimal[row])
        rate = solve_average(keeping_gain).gain[stack.reachable[row]].max()
        if rate > resolution(mdp.gamma, 64):
            return Notice(
                f"on {mdp.name}, a policy with the optimal gain is not optimal at gamma = "
                f"{numeral(mdp.gamma)}, so its gap_regret grows for ever, by up to "
                f"{numeral(rate, 2)} a step; use average_regret, or a gamma nearer 1",
                subject=("criteria", mdp.name),
            )
    return None


GAP_REGRET = Measure(
    "gap_regret",
    slot=VISITS.name,
    needs_solution=True,
    cost_rank=1,
    in_summary=True,
    warning=_differs_from_average_regret,
    start=VISITS.start,
    on_pairs=VISITS.on_pairs,
    read=_gap_regret,
)
SUBOPTIMALITY = Measure(
    "suboptimality",
    needs_solution=True,
    is_costly=True,
    label="Suboptimality V* - V^π under the start distribution",
    axis_label=r"suboptimality, $V^* - V^\pi$ at the start",
    cost_rank=4,
    in_summary=True,
    is_total=False,
    observe=POLICY.observe,
    read=_suboptimality,
)
