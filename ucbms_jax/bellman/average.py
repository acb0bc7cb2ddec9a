"""The average reward: multichain policy iteration (Puterman, 1994, chapters 9 and 10) in SciPy.

A stack is solved as one MDP, the disjoint union of its members. N is its total number of states.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

from ucbms_jax._util.numerals import numeral
from ucbms_jax.arrays.modes import is_traced
from ucbms_jax.bellman.solver import as_mdp
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP, graph

MAX_STATES = 4096
TIE = 1e-12
"""Rewards and gains this close, relative to the largest reward, are equal."""
_ROUNDING = 32 * float(np.finfo(float).eps)
_NEARLY_ONE = 1 - 1e-7
_MAX_RESIDUAL = 1e-9  # relative to the largest reward
_TOO_SLOW = (
    "the average reward cannot be found in float64, as a nearly optimal policy takes too long to "
    "move between some states; use solve, with a gamma near 1"
)


class AverageSolution(NamedTuple):
    """The optimal average reward, in the MDP's own units. A batch of MDPs adds a leading axis.

    Attributes:
        gain: [S], ρ*, the optimal long-run reward per step from each state.
        bias: [S], h*, the optimal expected total of r - ρ* among policies with that gain (as a
            Cesàro limit). Its mean is 0 under each of the policy's stationary distributions.
        policy: [S], the lowest index of an action that attains both.
    """

    gain: Any
    bias: Any
    policy: Any


def solve_average(mdp: MDP | Sequence[MDP]) -> AverageSolution:
    """Solve for the average reward, also on periodic and multichain MDPs. γ plays no part.

    It runs on the host in float64, so it cannot be traced. It supports up to 4,096 states.

    >>> from ucbms_jax import mdps
    >>> solve_average(mdps.deep_sea(size=4)).gain[0].round(9).item()
    0.25

    Args:
        mdp: One MDP; or a stack or a list, which adds a leading axis to the result.

    Returns:
        An `AverageSolution`, with `gain`, `bias` and `policy`.
    """
    mdp = as_mdp(mdp)
    if is_traced(mdp):
        raise InputError("solve_average cannot run under jit or vmap; pass it the whole stack")
    if mdp.num_states > MAX_STATES:
        raise InputError(
            f"the average reward is solved for up to {numeral(MAX_STATES)} states, and the MDP has "
            f"{numeral(mdp.num_states)}"
        )
    model, shape = _Model(mdp), mdp.allowed.shape[:-1]
    # Start from the optimal policy for γ near 1: an arbitrary one may mix too slowly to evaluate.
    policy = _policy_iteration(model.discounted_choices, model.rewards.argmax(axis=1))
    policy = model.choices(_policy_iteration(model.choices, policy)).argmax(axis=1)
    gain, bias, _ = model.evaluate(policy)
    if not model.is_optimal(policy, gain, bias):
        raise InputError(_TOO_SLOW)
    return AverageSolution(*(part.reshape(shape) for part in (gain + 0.0, bias + 0.0, policy)))


def _policy_iteration(choices: Callable[[Any], Any], policy: Any) -> Any:
    """Policy iteration, until a policy repeats. `choices` masks the greedy actions [N, A]."""
    seen = set()
    while (key := policy.tobytes()) not in seen:
        seen.add(key)
        best = choices(policy)
        policy = np.where(best[np.arange(len(policy)), policy], policy, best.argmax(axis=1))
    return policy


class _Model:
    def __init__(self, mdp: MDP) -> None:
        self.size, tables = mdp.num_states, (-1, *mdp.successors.shape[-2:])
        self.allowed = np.reshape(mdp.allowed, tables[:2])
        self.rewards = np.where(self.allowed, np.reshape(mdp.mean_rewards, tables[:2]), -np.inf)
        self.states = np.arange(len(self.allowed))
        firsts = self.states - self.states % self.size
        self.successors = np.reshape(mdp.successors, tables) + firsts[:, None, None]
        # Self-loops are dropped, which avoids cancellation in 1 - P(s|s).
        stays = self.successors == self.states[:, None, None]
        self.moves = np.where(stays, 0, np.reshape(mdp.probabilities, tables))
        self.scale = self.max_per_member(np.where(self.allowed, abs(self.rewards), 0).max(axis=1))

    def max_per_member(self, values: NDArray[Any]) -> NDArray[Any]:
        return values.reshape(-1, self.size).max(axis=1).repeat(self.size)

    def change(self, values: NDArray[Any]) -> tuple[Any, Any]:
        """[N, A], (P - I)·values, and a bound on its rounding error."""
        here, there = values[:, None, None], values[self.successors]
        terms = there - here, _ROUNDING * (abs(there) + abs(here))
        return (self.moves * terms[0]).sum(axis=-1), (self.moves * terms[1]).sum(axis=-1)

    def generator(self, policy: NDArray[Any]) -> Any:
        """I - P."""
        moves, heads = self.moves[self.states, policy], self.successors[self.states, policy]
        tails, k = np.nonzero(moves)
        ends = tails.astype(np.int32), heads[tails, k].astype(np.int32)
        leaving = sparse.csr_array((moves[tails, k], ends), (len(policy),) * 2)
        return sparse.diags_array(moves.sum(axis=1), format="csr") - leaving

    def discounted_choices(self, policy: NDArray[Any]) -> Any:
        leak = (1 - _NEARLY_ONE) * sparse.eye_array(len(policy))
        values = _solver(self.generator(policy) + leak)(self.rewards[self.states, policy])
        change, error = self.change(values)
        return _nearly_best(self.allowed, self.rewards + change, error)

    def choices(self, policy: NDArray[Any]) -> Any:
        """[N, A], the lexicographically greedy actions for gain, bias and the next Laurent term."""
        gain, bias, third_term = self.evaluate(policy)
        change, error = self.change(bias)
        tie = TIE * self.scale[:, None]
        best = _nearly_best(self.greedy_for_gain(gain), self.rewards + change, error + tie)
        change, error = self.change(third_term)
        return _nearly_best(best, change, 100 * error + tie)

    def greedy_for_gain(self, gain: NDArray[Any]) -> Any:
        """[N, A], the actions that maximise P·gain. Even a very rare drop in gain counts."""
        steps = gain[self.successors] - gain[:, None, None]
        steps = self.moves * np.where(abs(steps) > TIE * self.scale[:, None, None], steps, 0)
        return _nearly_best(self.allowed, steps.sum(axis=-1), 1e-9 * abs(steps).sum(axis=-1))

    def is_optimal(self, policy: NDArray[Any], gain: NDArray[Any], bias: NDArray[Any]) -> bool:
        """Whether the policy, gain and bias satisfy both multichain optimality equations."""
        best, (change, error), taken = (
            self.greedy_for_gain(gain),
            self.change(bias),
            (self.states, policy),
        )
        excess = self.rewards + change - gain[:, None]
        tolerance = _MAX_RESIDUAL * self.scale[:, None] + 4 * error
        is_met = best[taken] & (excess >= -tolerance)[taken]
        return bool(is_met.all() and (excess <= tolerance)[best].all())

    def evaluate(self, policy: NDArray[Any]) -> tuple[Any, Any, Any]:
        """The first three terms of the Laurent series of a policy's discounted values."""
        matrix = self.generator(policy)
        classes, is_closed = graph.classes(len(policy), *matrix.nonzero())
        inner, outer = np.flatnonzero(is_closed), np.flatnonzero(~is_closed)
        _, firsts, own = np.unique(classes[inner], return_index=True, return_inverse=True)
        # In (I - P)·h + g = r, pin one h of each recurrent class to 0, and solve for its g instead.
        places = np.arange(len(inner), dtype=np.int32), firsts[own].astype(np.int32)
        gains = sparse.csr_array((np.ones(len(inner)), places), (len(inner),) * 2)
        others = sparse.diags_array(1.0 * (places[0] != places[1]))
        recurrent = _solver(matrix[inner][:, inner] @ others + gains)
        transient, entering = _solver(matrix[outer][:, outer]), -matrix[outer][:, inner]

        def extended(known: NDArray[Any], rewards: Any = 0) -> NDArray[Any]:
            values = np.empty(len(policy))
            values[inner], values[outer] = known, transient(rewards + entering @ known)
            return values

        def total(excess: NDArray[Any]) -> NDArray[Any]:
            """The bias of rewards `excess`, whose gain must be 0."""
            sums = others @ recurrent(excess[inner])
            return extended(sums - recurrent(sums)[places[1]], excess[outer])

        rewards, gain = self.rewards[self.states, policy], np.full(len(policy), -np.inf)
        gain[inner] = recurrent(rewards[inner])[places[1]]
        best = self.max_per_member(gain)  # subtracted, so that a constant gain stays exact
        gain = best + extended(gain[inner] - best[inner])
        bias = total(rewards - gain)
        return gain, bias, total(-bias)


def _solver(matrix: Any) -> Callable[[Any], Any]:
    if not matrix.shape[0]:
        return np.asarray
    try:
        return linalg.splu(matrix.tocsc()).solve
    except RuntimeError:
        raise InputError(_TOO_SLOW) from None


def _nearly_best(among: Any, scores: NDArray[Any], errors: NDArray[Any]) -> Any:
    if not np.isfinite(errors[among]).all():
        raise InputError(_TOO_SLOW)
    lower_bound = np.where(among, scores - errors, -np.inf).max(axis=1, keepdims=True)
    return among & (scores + errors >= lower_bound)
