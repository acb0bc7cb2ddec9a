"""How hard an MDP is to learn."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from ucbms_jax.bellman.solver import Solution, solve, worst_values
from ucbms_jax.errors import check_real
from ucbms_jax.mdp import MDP, graph

MAX_DIAMETER_STATES = 500


class Hardness(NamedTuple):
    """How hard an MDP is. Gaps V*(s) - Q*(s,a), the span and the loss are in its own reward units.

    Attributes:
        smallest_gap: The least positive gap; `None` if every action is optimal.
        span: The largest V* less the smallest.
        worst_loss: The most that any policy loses in any state.
        diameter: The longest of the shortest expected times from one state to another. It is inf if
            some state cannot reach another, and `None` if it is too large to find.
        closed_classes: How many sets of states there are that no action leaves, and whose states
            all reach each other.
        bad_actions: The allowed pairs whose gap exceeds ε.
        pairs: All allowed pairs.
        trivial: Whether no policy at all can make a mistake at ε.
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
    """[S, A], V* - Q*; 0 for unavailable actions, and where rounding could explain it."""
    terms = abs(mdp.rewards) + mdp.gamma * abs(values)[mdp.successors]
    sizes = np.maximum((mdp.probabilities * terms).sum(axis=-1), abs(values)[:, None])
    gaps = values[:, None] - q_values
    return np.where(mdp.allowed & (gaps > 1e-10 * sizes), gaps, 0)


def _diameter(mdp: MDP) -> float | None:
    """The longest of the shortest expected times from one state to another."""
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
        # Start from a policy that always might get closer, so that it surely arrives.
        closer = hops[mdp.successors, target] < hops[:, target, None, None]
        policy = expected(-1.0 * closer).argmin(axis=1)
        for _ in range(10 * size):
            matrix, pairs = np.eye(size), (states, policy)
            chances = mdp.probabilities[pairs] * (states != target)[:, None]
            np.subtract.at(matrix, (states[:, None], mdp.successors[pairs]), chances)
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
