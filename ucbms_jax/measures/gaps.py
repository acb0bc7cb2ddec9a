"""Sums of the action gaps Δ: over the steps of a run, and in expectation under a policy."""

import dataclasses
from contextlib import suppress
from typing import Any

import numpy as np

from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents import UCRL2
from ucbms_jax.arrays.indexing import rows_of
from ucbms_jax.arrays.modes import numerics
from ucbms_jax.bellman import dense, evaluate, solve_average
from ucbms_jax.bellman.stack import resolution
from ucbms_jax.errors import InputError, Notice
from ucbms_jax.mdp import MDP
from ucbms_jax.measures.base import Measure, Origin
from ucbms_jax.measures.estimates import POLICY
from ucbms_jax.measures.totals import VISITS
from ucbms_jax.request import Request


def _gap_regret(visits: Any, origin: Origin) -> Any:
    gaps, gamma = rows_of((origin.model.action_gaps, origin.model.gamma), origin.mdp_index)
    return (visits * _without_ties(gaps, gamma)).sum(axis=(-2, -1))


def _suboptimality(policy: Any, origin: Origin) -> Any:
    """V* - V^π is the value of a one-action MDP that follows π, with Δ as its rewards."""
    model, index = origin.model, origin.mdp_index
    xp = numerics(policy, index)
    pairs = index[..., None], np.arange(policy.shape[-1]), policy
    successors, probabilities, gaps = (
        xp.expand_dims(table[pairs], policy.ndim)
        for table in (model.successors, model.probabilities, model.action_gaps)
    )
    gamma, start = model.gamma[index], model.start[index]
    rewards = xp.broadcast_to(_without_ties(gaps, gamma)[..., None], probabilities.shape)
    chain = MDP(successors, probabilities, rewards, xp.ones(gaps.shape, bool), start, gamma)
    values = (evaluate if xp is np else dense.evaluate)(chain, 0 * policy)
    return (values * start).sum(axis=-1)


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
