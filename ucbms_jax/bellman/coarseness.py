"""Whether an accuracy is too coarse to tell a good run from a failed one."""

import bisect
import dataclasses

import numpy as np

from ucbms_jax.bellman.difficulty import real_gaps
from ucbms_jax.bellman.solver import Solution, worst_values
from ucbms_jax.mdp import MDP, graph

_MATERIAL_LOSS = 0.1  # of the optimal value


def why_too_coarse(mdp: MDP, epsilon: float, best: Solution) -> str | None:
    """What `epsilon` hides, if that matters. It is on the scale of rewards in [0, 1].

    Hidden actions are the wrong ones with the smallest gaps, as many as can be taken together
    without a mistake. They matter if no other action is wrong. Where rewards were mapped, they
    also matter if half of the states with a choice have one, or if they can lose a tenth of V*.
    """
    threshold, mapped = epsilon * mdp.reward_map[1], mdp.reward_map != (0, 1)
    gaps = real_gaps(mdp, best.values, best.q_values)
    if not mapped and gaps.max() > threshold:
        return None

    def losses(widest: float) -> np.ndarray:
        usable = dataclasses.replace(mdp, allowed=mdp.allowed & (gaps <= widest))
        return np.asarray(best.values - worst_values(usable))

    small = np.unique(gaps[(gaps > 0) & (gaps <= threshold)])
    small = small if mapped else small[-1:]
    harmless = bisect.bisect(small, threshold, key=lambda gap: losses(gap).max())
    if harmless == 0:
        return None
    widest, wrong = small[harmless - 1], gaps > 0
    hidden, lost = wrong & (gaps <= widest), losses(widest)

    listed = mdp.transitions()
    optimal = listed.actions == best.policy[listed.states]
    path = graph.reachable(mdp.start > 0, listed.states[optimal], listed.next_states[optimal])
    widespread = 2 * hidden.any(axis=1).sum() >= wrong.any(axis=1).sum()
    if not widespread and lost[path].max() < _MATERIAL_LOSS * abs(best.values[path]).max():
        return None

    units = f" ({threshold:.6g} in its own units)" * mapped
    remedy = f"lower epsilon below {lost.max() / mdp.reward_map[1]:.2g}"
    if gaps.max() > 10 * threshold:
        remedy += ", or, if a penalty sets the scale, leave that action out (`allowed`)"
    return (
        f"epsilon = {epsilon:g}{units} is too coarse for {mdp.name}: {hidden.sum():,} of its "
        f"{wrong.sum():,} wrong actions, with gaps up to {widest:.3g}, can be taken for ever with "
        f"no mistake, so a run that fails to learn can look perfect; {remedy}"
    )
