"""Policy iteration in SciPy, for MDPs too large for dense solves.

Every tolerance is relative to the state's scale, |r| + γ·P·|V|, so that one huge value does not
reduce the accuracy of the others.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

from ucbms_jax.mdp import MDP, graph

_EPS = float(np.finfo(float).eps)
_MIN_SCALE = float(np.finfo(float).tiny) / _EPS  # below this, underflow loses precision
_BACKUPS_PER_ROUND = 30
_ROUNDS_PER_SHORTCUT = 4
_NARROW = 32  # a bandwidth at which a factorisation is sure to be quick
_KRYLOV_STEPS = 300
_MAX_REFINEMENTS = 100  # each gains about 8 of the 600 orders of magnitude in float64's range


class Systems:
    """Solves the linear systems of one MDP's policies.

    Krylov methods suit graphs that mix fast. Those that do not, such as chains and grids, have
    small separators, so their LU factors stay sparse. The first slow system settles which it is.
    """

    def __init__(self, may_fill_in: bool) -> None:
        self.may_fill_in = may_fill_in

    def solver(
        self, matrix: Any, rows: Any, is_dominant: bool = True, polish: int = 0
    ) -> Callable[[Any, Any], Any]:
        """`(rewards, guess) -> x` with `matrix @ x = rewards`, where `rows` is I - `matrix`.

        A factorised solution gets `polish` steps of iterative refinement.
        """

        @cache
        def factors() -> Any:
            # With diagonal dominance, diagonal pivots are stable. Any other pivot would spread a
            # huge value's rounding error to states that never reach it.
            return linalg.splu(matrix.tocsc(), diag_pivot_thresh=0 if is_dominant else 1)

        def solved(rewards: NDArray[Any], guess: NDArray[Any]) -> Any:
            if self.may_fill_in:
                if (values := _refined(matrix, rows, rewards, guess)) is not None:
                    return values
                self.may_fill_in = False
            values = factors().solve(rewards)
            for _ in range(polish):
                values += factors().solve(rewards - matrix @ values)
            return values

        return solved


class _Operator:
    def __init__(self, mdp: MDP) -> None:
        self.mdp, self.listed = mdp, (listed := mdp.transitions())
        # Rows are ordered by action first, as NumPy is slow at a maximum over a short last axis.
        index = listed.actions * mdp.num_states + listed.states, listed.next_states
        shape = mdp.allowed.size, mdp.num_states
        self.discounted = sparse.csr_array((mdp.gamma * listed.probabilities, index), shape)
        self.rewards = np.asfortranarray(np.where(mdp.allowed, mdp.mean_rewards, -np.inf))
        self.states = np.arange(mdp.num_states)
        bandwidth = graph.bandwidth(mdp.num_states, listed.states, listed.next_states)
        self.systems = Systems(may_fill_in=bandwidth > _NARROW)

    def backup(self, values: NDArray[Any]) -> NDArray[Any]:
        return (self.rewards.T + (self.discounted @ values).reshape(-1, len(values))).T

    def evaluate(self, policy: NDArray[Any], guess: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        """The policy's values, and the scale of each."""
        rows = self.discounted[policy.astype(int) * len(policy) + self.states]
        matrix = sparse.eye_array(len(policy), format="csr") - rows
        rewards = self.rewards[self.states, policy]
        values = self.systems.solver(matrix, rows)(rewards, guess)
        return values, _scales(rows, rewards, values)

    def distances_to(self, goals: NDArray[np.bool_]) -> NDArray[Any]:
        """[S, A], the expected graph distance to a goal after each action; inf if not allowed."""
        mdp, listed = self.mdp, self.listed
        hops = np.minimum(graph.hops(goals, listed.next_states, listed.states), mdp.num_states)
        expected = (mdp.probabilities * hops[mdp.successors]).sum(axis=-1)
        return np.where(mdp.allowed, expected, np.inf)


def _scales(rows: Any, rewards: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.maximum(abs(rewards) + rows @ abs(values), _MIN_SCALE))


def _refined(
    matrix: Any, rows: Any, rewards: NDArray[Any], values: NDArray[Any]
) -> NDArray[Any] | None:
    """Solve `matrix @ x = rewards` to rounding error, where `rows` is I - `matrix`.

    It refines the guess `values`, and returns `None` if that converges too slowly.
    """
    if not rewards.all():  # set exact zeros directly, as refinement would only approach them
        tails, heads = rows.nonzero()
        values = np.where(graph.reachable(rewards != 0, heads, tails), values, 0)
    rounding, sizes = (8 + np.sqrt(np.diff(rows.indptr))) * _EPS, abs(rows)
    for _ in range(_MAX_REFINEMENTS):
        residual = rewards - matrix @ values
        excess = abs(residual) / (rounding * _scales(sizes, rewards, values))
        if excess.max() <= 1:
            return values
        # Drop the rounding-level residuals of large values, which would swamp the small ones.
        largest = abs(residual[excess > 1]).max()
        residual = np.where((excess > 1) | (abs(residual) <= largest), residual, 0) / largest
        with np.errstate(all="ignore"):
            step, status = linalg.bicgstab(matrix, residual, rtol=1e-8, maxiter=_KRYLOV_STEPS)
        if status < 0:  # BiCGSTAB broke down, so use a few fixed-point iterations instead
            step = residual
            for _ in range(_BACKUPS_PER_ROUND):
                step = residual + rows @ step
        if status > 0 or not np.isfinite(step).all():
            return None
        values = values + largest * step
    return None


def evaluate(mdp: MDP, policies: NDArray[Any]) -> NDArray[Any]:
    operator, zeros = _Operator(mdp), np.zeros(mdp.num_states)
    return np.stack([operator.evaluate(policy, zeros)[0] for policy in policies])


def solve(mdp: MDP) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    operator, values = _Operator(mdp), np.zeros(mdp.num_states)
    tolerance, highest = 1e-10 * (1 - mdp.gamma), values - np.inf
    # It breaks ties in states to which values have not yet propagated.
    distances = operator.distances_to((operator.rewards == operator.rewards.max()).any(axis=1))
    for rounds in itertools.count(1):
        # Value iteration propagates values many steps for the cost of one policy evaluation.
        for _ in range(_BACKUPS_PER_ROUND):
            q = operator.backup(values)
            values = q.max(axis=1)
        policy = np.where(q == values[:, None], distances, np.inf).argmin(axis=1)
        values, scales = operator.evaluate(policy, values)
        q = operator.backup(values)
        best = q.max(axis=1)
        if (is_met := best - values <= tolerance * scales).all():
            break
        # As in the dense solver, the tolerance grows when no value exceeds its running maximum.
        if not (values - highest > 16 * _EPS / (1 - mdp.gamma) * scales).any():
            tolerance *= 4
        highest = np.maximum(highest, values)
        if rounds % _ROUNDS_PER_SHORTCUT == 0:
            # An improvement would take many rounds to spread along a chain. So also try sending
            # every state of lower value towards the best improved one.
            goal = operator.states == np.where(is_met, -np.inf, best).argmax()
            towards = operator.distances_to(goal).argmin(axis=1)
            shortcut = np.where(best < best[goal], towards, q.argmax(axis=1))
            values = np.maximum(values, operator.evaluate(shortcut, values)[0])
    return (
        values,
        np.ascontiguousarray(q),
        (q >= (best - 16 * _EPS * scales)[:, None]).argmax(axis=1),
    )
