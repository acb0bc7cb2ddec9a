"""Diagnostics from exact values: an MDP's hardness, too coarse an ε, and the effect of restarts."""

import bisect
import dataclasses
import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from ucbms_jax._util.numerals import counted, numeral
from ucbms_jax.bellman.solver import Solution, evaluate, solve, worst_values
from ucbms_jax.errors import check_real
from ucbms_jax.mdp import MDP, graph

MAX_DIAMETER_STATES = 500
_NOTABLE_RATIO = 0.1  # suboptimality, as a fraction of the optimal value


class Hardness(NamedTuple):
    """Measures of an MDP's hardness. Gaps, span and suboptimality are in its own reward units.

    Attributes:
        smallest_gap: The smallest positive action gap V*(s) - Q*(s, a); `None` if every action is
            optimal.
        span: max V* - min V*.
        worst_loss: The largest suboptimality V*(s) - V^π(s), over all policies and states.
        diameter: The maximum, over ordered pairs of states, of the minimal expected hitting time.
            It is inf if some state cannot reach another, and `None` if there are over 500 states
            or the times are too long to compute in float64.
        closed_classes: The number of communicating classes that no action leaves.
        bad_actions: The number of available state-action pairs whose action gap exceeds ε.
        pairs: The number of available pairs.
        trivial: Whether every policy is ε-optimal in every state, so that none makes a mistake.
    """

    smallest_gap: float | None
    span: float
    worst_loss: float
    diameter: float | None
    closed_classes: int
    bad_actions: int
    pairs: int
    trivial: bool


def hardness(mdp: MDP, epsilon: float = 0.1, solution: Solution | None = None) -> Hardness:
    """Measure how hard an MDP is to learn.

    Args:
        mdp: One MDP.
        epsilon: The accuracy ε, on the scale of rewards in [0, 1].
        solution: `solve(mdp)`, if you already have it.

    Returns:
        A `Hardness`.
    """
    threshold = check_real("epsilon", epsilon) * mdp.reward_map[1]
    values, q_values, _ = solution or solve(mdp)
    gaps = real_gaps(mdp, values, q_values)[mdp.allowed]
    real = gaps[gaps > 0]
    listed = mdp.transitions()
    classes = graph.closed_classes(mdp.num_states, listed.states, listed.next_states)
    worst_loss = max(float((values - worst_values(mdp)).max()), 0.0)
    return Hardness(
        smallest_gap=float(real.min()) if len(real) else None,
        span=float(np.ptp(values)),
        worst_loss=worst_loss,
        diameter=_diameter(mdp) if classes.max() == mdp.num_states else math.inf,
        closed_classes=len(classes),
        bad_actions=int((gaps > threshold).sum()),
        pairs=len(gaps),
        trivial=worst_loss <= threshold,
    )


def real_gaps(mdp: MDP, values: NDArray[Any], q_values: NDArray[Any]) -> NDArray[Any]:
    """[S, A], the action gaps V* - Q*; 0 for unavailable actions, and within rounding error."""
    successors = mdp.successors.reshape(*values.shape[:-1], -1)  # of one MDP or a stack
    future = np.expand_dims(mdp.gamma, -1) * np.take_along_axis(abs(values), successors, -1)
    terms = abs(mdp.rewards) + future.reshape(mdp.successors.shape)
    scales = np.maximum((mdp.probabilities * terms).sum(axis=-1), abs(values)[..., None])
    gaps = values[..., None] - q_values
    return np.where(mdp.allowed & (gaps > 1e-10 * scales), gaps, 0)


def _diameter(mdp: MDP) -> float | None:
    """The maximum, over ordered pairs of states, of the minimal expected hitting time."""
    size = mdp.num_states
    if size > MAX_DIAMETER_STATES:
        return None
    listed, states = mdp.transitions(), np.arange(size)
    edges = graph.adjacency(size, listed.states, listed.next_states)
    hops = csgraph.shortest_path(edges, unweighted=True)

    def expected(per_state: np.ndarray) -> np.ndarray:
        return np.where(mdp.allowed, (mdp.probabilities * per_state).sum(axis=-1), np.inf)

    longest = 0.0
    for target in states:
        # Start from a proper policy: in each state it gets closer with positive probability.
        closer = hops[mdp.successors, target] < hops[:, target, None, None]
        policy = expected(-1.0 * closer).argmin(axis=1)
        for _ in range(10 * size):
            matrix, pairs = np.eye(size), (states, policy)
            probabilities = mdp.probabilities[pairs] * (states != target)[:, None]
            np.subtract.at(matrix, (states[:, None], mdp.successors[pairs]), probabilities)
            try:
                times = np.linalg.solve(matrix, 1.0 * (states != target))
            except np.linalg.LinAlgError:
                return None
            options = expected(times[mdp.successors])
            better = options.min(axis=1) < options[pairs] - 1e-9 * abs(times)
            if not (better := better & (states != target)).any():
                break
            policy = np.where(better, options.argmin(axis=1), policy)
        if not (times.min() > -1e-6 and times.max() < 1e12):  # beyond what float64 can solve
            return None
        longest = max(longest, float(times.max()))
    return longest


class _Failure(NamedTuple):
    """A suboptimal policy, restricted to the states that it reaches from the start."""

    states: NDArray[Any]
    gaps: NDArray[Any]  # the action gap of its action in each of those states
    loss: float  # the largest V* - V^π among them


def why_too_coarse(mdp: MDP, epsilon: float, best: Solution, margin: float = 0) -> str | None:
    """A warning if `epsilon`, on the scale of rewards in [0, 1], is too coarse; otherwise `None`.

    It looks for the worst policy that makes no mistake, among those whose action gaps stay under
    some width. Such a policy is reported if it takes a suboptimal action in at least half of the
    reachable states that have one, or if its suboptimality is at least a tenth of max |V*|. Unless
    the rewards were normalised, there must also be no action gap above ε. A suboptimality of up to
    ε + `margin` is not a mistake.
    """
    scale, normalised = mdp.reward_map[1], mdp.reward_map != (0, 1)
    gaps, threshold = real_gaps(mdp, best.values, best.q_values), (epsilon + margin) * scale
    if not normalised and gaps.max() > threshold:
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
    widths = widths if normalised else widths[-1:]
    harmless = bisect.bisect(widths, threshold, key=lambda width: failure(width).loss)
    if harmless == 0 or not (found := failure(widths[harmless - 1])).gaps.any():
        return None
    count, choices = np.count_nonzero(found.gaps), gaps[found.states].any(axis=1).sum()
    if 2 * count < choices and found.loss < _NOTABLE_RATIO * abs(best.values[found.states]).max():
        return None

    units = f" ({numeral(epsilon * scale)} in its own units)" if normalised else ""
    remedy = f"lower epsilon to well under {numeral(found.loss / scale, 2)}"
    if found.loss > 2 * (smallest := gaps[gaps > 0].min()):
        remedy += f" (the smallest action gap is {numeral(smallest / scale, 2)} on its scale)"
    if gaps.max() > 10 * threshold:
        remedy += ", or, if a penalty sets the scale, leave that action out (`allowed`)"
    return (
        f"epsilon = {numeral(epsilon)}{units} is too coarse for {mdp.name} at gamma = "
        f"{numeral(mdp.gamma, 12)}, so a failed run can look perfect: a policy can take a "
        f"suboptimal action in {numeral(count)} of the {numeral(len(found.states))} states that it "
        f"visits, have suboptimality {numeral(found.loss, 3)}, and make no mistake; {remedy}"
    )


def restart_warning(mdp: MDP, best: Solution) -> str | None:
    """A warning if restarts change the optimal actions; otherwise `None`.

    A restart adds γ·V(start) to the value of a terminal state, which can favour short episodes.
    """
    if not mdp.restarting:
        return None
    states = np.arange(mdp.num_states)
    ends = np.isin(states, mdp.restarting)
    successors = np.where(ends[:, None, None], states[:, None, None], mdp.successors)
    episodic = dataclasses.replace(mdp, successors=successors.astype(np.int32))
    before = solve(episodic)
    was_optimal = real_gaps(episodic, before.values, before.q_values) == 0
    is_optimal = real_gaps(mdp, best.values, best.q_values) == 0
    reached = graph.from_the_start(mdp)
    changed = np.flatnonzero((was_optimal != is_optimal).any(axis=1) & reached)
    if not len(changed):
        return None
    loss = (best.values - evaluate(mdp, before.policy))[reached].max()
    cost = f", and the episodic optimal policy is then up to {numeral(loss, 2)} suboptimal"
    return (
        f'terminal="restart" has changed the optimal actions of {mdp.name}: they differ in '
        f"{counted(len(changed), 'state')}, such as {mdp.labels.states[changed[0]]!r}"
        f"{cost if loss > 1e-9 * abs(best.values).max() else ''}; what is solved and scored is the "
        "task of repeating episodes for ever"
    )
