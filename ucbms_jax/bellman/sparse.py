"""Policy iteration in SciPy, for MDPs too large for dense solves.

Every tolerance is relative to the state's own size, so that one huge value harms no other.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

from ucbms_jax.mdp import MDP, graph

_UNIT = float(np.finfo(float).eps)
_LEAST_SIZE = float(np.finfo(float).tiny) / _UNIT  # below it, floats lose their digits
_SWEEPS_PER_ROUND = 30
_KRYLOV_STEPS = 300
_MOST_REFINEMENTS = 100  # each gains about eight of float64's 600 decades


class _Operator:
    def __init__(self, mdp: MDP) -> None:
        listed = mdp.transitions()
        index = listed.states * mdp.num_actions + listed.actions, listed.next_states
        shape = mdp.allowed.size, mdp.num_states
        self.discounted = sparse.csr_array((mdp.gamma * listed.probabilities, index), shape)
        self.rewards = np.where(mdp.allowed, mdp.mean_rewards, -np.inf)
        self.states = np.arange(mdp.num_states)
        # Krylov methods suit graphs that mix fast. Those that do not, such as chains and grids,
        # have small separators, so their LU factors stay sparse.
        self.factorise = False

    def backup(self, values: NDArray[Any]) -> NDArray[Any]:
        return self.rewards + (self.discounted @ values).reshape(self.rewards.shape)

    def evaluate(self, policy: NDArray[Any], guess: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        """The policy's values, and the size of the terms that add up to each."""
        rows = self.discounted[self.states * self.rewards.shape[1] + policy]
        matrix = sparse.eye_array(len(policy), format="csr") - rows
        rewards = self.rewards[self.states, policy]
        values = None if self.factorise else _refined(matrix, rows, rewards, guess)
        if values is None:
            self.factorise = True
            # The diagonal dominates, so it can give every pivot. Any other would carry a huge
            # value's rounding into states that never lead to it.
            values = linalg.splu(matrix.tocsc(), diag_pivot_thresh=0).solve(rewards)
        return values, _sizes(rows, rewards, values)


def _sizes(rows: Any, rewards: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.maximum(abs(rewards) + rows @ abs(values), _LEAST_SIZE))


def _refined(
    matrix: Any, rows: Any, rewards: NDArray[Any], values: NDArray[Any]
) -> NDArray[Any] | None:
    """Values that satisfy each state's equation to rounding, or `None` if that is too slow."""
    if not rewards.all():  # refining would take an exact 0 through all the decades
        tails, heads = rows.nonzero()
        values = np.where(graph.reachable(rewards != 0, heads, tails), values, 0)
    rounding = (8 + np.sqrt(np.diff(rows.indptr))) * _UNIT
    for _ in range(_MOST_REFINEMENTS):
        residual = rewards - matrix @ values
        excess = abs(residual) / (rounding * _sizes(rows, rewards, values))
        if excess.max() <= 1:
            return values
        # What is only rounding in a large state would drown the errors of the small ones.
        largest = abs(residual[excess > 1]).max()
        residual = np.where((excess > 1) | (abs(residual) <= largest), residual, 0) / largest
        with np.errstate(all="ignore"):
            step, status = linalg.bicgstab(matrix, residual, rtol=1e-8, maxiter=_KRYLOV_STEPS)
        if status < 0:  # a breakdown, which a few plain sweeps get past
            step = residual
            for _ in range(_SWEEPS_PER_ROUND):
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
    slack, record, detours = 1e-10 * (1 - mdp.gamma), values - np.inf, _detours(mdp)
    while True:
        # Sweeps carry news many steps for the price of one evaluation.
        for _ in range(_SWEEPS_PER_ROUND):
            q = operator.backup(values)
            values = q.max(axis=1)
        policy = np.where(q == values[:, None], detours, np.inf).argmin(axis=1)
        values, sizes = operator.evaluate(policy, values)
        q = operator.backup(values)
        best = q.max(axis=1)
        if (best - values <= slack * sizes).all():
            return values, q, (q >= (best - 16 * _UNIT * sizes)[:, None]).argmax(axis=1)
        # As in the dense solver, the slack grows when no value beats its record.
        if not (values - record > 16 * _UNIT / (1 - mdp.gamma) * sizes).any():
            slack *= 4
        record = np.maximum(record, values)


def _detours(mdp: MDP) -> NDArray[Any]:
    """[S, A], how far each action leaves the best reward, for states that have no news of it."""
    listed, rewards = mdp.transitions(), np.where(mdp.allowed, mdp.mean_rewards, -np.inf)
    richest = (rewards == rewards.max()).any(axis=1)
    hops = np.minimum(graph.hops(richest, listed.next_states, listed.states), mdp.num_states)
    return np.asarray((mdp.probabilities * hops[mdp.successors]).sum(axis=-1))
