"""Whether an accuracy is too coarse to tell a good run from a failed one."""

import bisect
import dataclasses
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbms_jax.bellman.hardness_measures import real_gaps
from ucbms_jax.bellman.solver import Solution, solve
from ucbms_jax.mdp import MDP, graph
from ucbms_jax.numerals import numeral

_MATERIAL_LOSS = 0.1  # of the optimal value


class _Failure(NamedTuple):
    """A poor policy, in the states that it reaches from the start."""

    states: NDArray[Any]
    gaps: NDArray[Any]  # of its action in each
    loss: float  # the largest V* - V^π among them


def why_too_coarse(mdp: MDP, epsilon: float, best: Solution, margin: float = 0) -> str | None:
    """What `epsilon` hides, if that matters. It is on the scale of rewards in [0, 1].

    It looks for the worst policy that makes no mistake, among those whose gaps stay under some
    width. That matters if no gap at all exceeds ε. Where rewards were mapped, it also matters if
    the policy is wrong in half of the states where it could be, or loses a tenth of V*. A loss
    within `margin` of ε is no mistake.
    """
    scale, mapped = mdp.reward_map[1], mdp.reward_map != (0, 1)
    gaps, threshold = real_gaps(mdp, best.values, best.q_values), (epsilon + margin) * scale
    if not mapped and gaps.max() > threshold:
        return None

    @cache
    def failure(width: float) -> _Failure:
        allowed, listed = mdp.allowed & (gaps <= width), mdp.transitions()
        worst = solve(dataclasses.replace(mdp, allowed=allowed, rewards=-mdp.rewards))
        taken = listed.actions == worst.policy[listed.states]
        reached = graph.reachable(mdp.start > 0, listed.states[taken], listed.next_states[taken])
        states = np.flatnonzero(reached)
        loss = (best.values + worst.values)[states].max()
        return _Failure(states, gaps[states, worst.policy[states]], loss)

    widths = np.unique(gaps[(gaps > 0) & (gaps <= threshold)])
    widths = widths if mapped else widths[-1:]
    harmless = bisect.bisect(widths, threshold, key=lambda width: failure(width).loss)
    if harmless == 0 or not (found := failure(widths[harmless - 1])).gaps.any():
        return None
    wrong, choices = np.count_nonzero(found.gaps), gaps[found.states].any(axis=1).sum()
    if 2 * wrong < choices and found.loss < _MATERIAL_LOSS * abs(best.values[found.states]).max():
        return None

    units = f" ({numeral(epsilon * scale)} in its own units)" if mapped else ""
    remedy = f"lower epsilon to well under {numeral(found.loss / scale, 2)}"
    if found.loss > 2 * (smallest := gaps[gaps > 0].min()):
        remedy += f" (the smallest gap is {numeral(smallest / scale, 2)} on its scale)"
    if gaps.max() > 10 * threshold:
        remedy += ", or, if a penalty sets the scale, leave that action out (`allowed`)"
    return (
        f"epsilon = {numeral(epsilon)}{units} is too coarse for {mdp.name} at gamma = "
        f"{numeral(mdp.gamma, 12)}, so a failed run can look perfect: a policy can be wrong in "
        f"{numeral(wrong)} of the {numeral(len(found.states))} states that it visits, lose "
        f"{numeral(found.loss, 3)}, and make no mistake; {remedy}"
    )
