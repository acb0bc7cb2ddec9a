"""The average reward: multichain policy iteration (Puterman, 1994, chapters 9 and 10) in SciPy.

A stack is solved as one MDP, the disjoint union of its members. N is its total number of states.

A value's *scale* is what it would be if no terms cancelled. Every tolerance is relative to one, so
a huge reward that a state never meets does not reduce its accuracy.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ucbms_jax._util.spelling import summary
from ucbms_jax.arrays.modes import is_traced
from ucbms_jax.bellman.solver import as_mdp, solve
from ucbms_jax.bellman.sparse import Systems
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP, graph

_MOST_FACTORED = 4096  # states, whatever the fill-in
_TIE = 1e-12  # rewards and gains this close, relative to their scale, are equal
_ROUNDING = 32 * float(np.finfo(float).eps)
_NEARLY_ONE = 1 - 1e-7
_MAX_RESIDUAL = 1e-9  # relative to the largest reward that recurs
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
        policy: [S], a policy that attains both. Among actions that tie in both, it prefers those
            that earn their reward sooner, by the next term of the Laurent series in 1 - γ, and then
            the lowest index.
    """

    gain: NDArray[np.float64]
    bias: NDArray[np.float64]
    policy: NDArray[np.integer]

    def __repr__(self) -> str:
        return summary("AverageSolution", self._asdict())


def solve_average(mdp: MDP | Sequence[MDP]) -> AverageSolution:
    """Solve for the average reward, also on periodic and multichain MDPs. γ plays no part.

    It runs on the host in float64, so it cannot be traced.

    >>> from ucbms_jax import mdps
    >>> solve_average(mdps.deep_sea(size=4)).gain[0].round(9).item()
    0.25

    Args:
        mdp: One MDP; or a stack or a list, which adds a leading axis to the result.

    Returns:
        An `AverageSolution`, with `gain`, `bias` and `policy`.
    """
    return advantages(as_mdp(mdp)).solution


class Advantages(NamedTuple):
    """How each action and outcome compares with the optimum. Here x = r + h*(s')."""

    solution: AverageSolution
    gain_ties: Any  # [S], the tolerance of each gain
    gaps: Any  # [S, A], ρ* + h*(s) - E[x]
    noise: Any  # [S, A, K], x - E[x]
    is_optimal: Any  # [S, A], whether the action keeps the gain and has no gap


def advantages(mdp: MDP) -> Advantages:
    """Solve an MDP or a stack. Gaps and noise within rounding error are exactly 0."""
    if is_traced(mdp):
        raise InputError("solve_average cannot run under jit or vmap; pass it the whole stack")
    model, shape = _Model(mdp), mdp.allowed.shape[:-1]
    # Start from the optimal policy for γ near 1: an arbitrary one may mix too slowly to evaluate.
    policy = model.rewards.argmax(axis=1)
    if model.is_large:  # policy iteration alone would take a round for each state of a chain
        gamma: Any = np.full(np.shape(mdp.gamma), _NEARLY_ONE)[()]
        policy = solve(dataclasses.replace(mdp, gamma=gamma)).policy.ravel()
    policy = _policy_iteration(model.discounted_choices, policy)
    policy = _policy_iteration(model.choices, policy, model.has_converged)
    policy = model.choices(policy).argmax(axis=1)
    gain, bias, *_ = series = model.evaluate(policy)
    if not model.is_optimal(policy, series):
        raise InputError(_TOO_SLOW)
    change, error = model.change(bias)
    gaps = gain.value[:, None] - model.rewards - change
    is_taken = np.arange(mdp.num_actions) == policy[:, None]
    gaps = np.where(model.allowed & ~is_taken & (gaps > error + model.ties(gain)), gaps, 0)
    found = Advantages(
        AverageSolution(gain.value + 0.0, bias.value + 0.0, policy),
        _TIE * gain.scale,
        gaps,
        model.noise(bias),
        model.greedy_for_gain(gain) & (gaps == 0),
    )
    return jax.tree.map(lambda part: part.reshape(*shape, *part.shape[1:]), found)


def _policy_iteration(
    choices: Callable[[Any], Any], policy: Any, has_converged: Callable[[], bool] = lambda: False
) -> Any:
    """Policy iteration, until a policy repeats. `choices` masks the greedy actions [N, A]."""
    seen = set()
    while (key := policy.tobytes()) not in seen:
        seen.add(key)
        best = choices(policy)
        if has_converged():
            break
        policy = np.where(best[np.arange(len(policy)), policy], policy, best.argmax(axis=1))
    return policy


class _Term(NamedTuple):
    value: Any  # [N]
    scale: Any  # [N]


class _Series(NamedTuple):
    """The first three terms of the Laurent series of a policy's discounted values."""

    gain: _Term
    bias: _Term
    third_term: _Term
    largest_reward: Any  # [N], in the recurrent classes that each state leads to


class _Model:
    def __init__(self, mdp: MDP) -> None:
        tables = -1, *mdp.successors.shape[-2:]
        self.allowed = np.reshape(mdp.allowed, tables[:2])
        self.rewards = np.where(self.allowed, np.reshape(mdp.mean_rewards, tables[:2]), -np.inf)
        self.states, self.is_large = np.arange(len(self.allowed)), mdp.num_states > _MOST_FACTORED
        self.systems = Systems(may_fill_in=self.is_large)
        self._last: tuple[Any, Any] = None, None  # a policy, and its `_Series`
        self._previous: Any = None  # the `_Series` before that
        firsts = self.states - self.states % mdp.num_states
        self.successors = np.reshape(mdp.successors, tables) + firsts[:, None, None]
        self.probabilities = np.reshape(mdp.probabilities, tables)
        self.outcome_rewards = np.reshape(mdp.rewards, tables)
        self.reward_scales = (self.probabilities * abs(self.outcome_rewards)).sum(axis=-1)
        # Self-loops are dropped, which avoids cancellation in 1 - P(s|s).
        self.moves = np.where(self.successors == self.states[:, None, None], 0, self.probabilities)

    def steps(self, term: _Term) -> _Term:
        """[N, A, K], each outcome's change in a term."""
        value, scale = (part[:, None, None] for part in term)
        return _Term(term.value[self.successors] - value, term.scale[self.successors] + scale)

    def change(self, term: _Term) -> tuple[Any, Any]:
        """[N, A], (P - I)·term, and a bound on its rounding error."""
        change, scale = ((self.moves * part).sum(axis=-1) for part in self.steps(term))
        return change, _ROUNDING * scale

    def ties(self, gain: _Term) -> Any:
        """[N, A], the tolerance of r - g."""
        return _TIE * (self.reward_scales + gain.scale[:, None])

    def noise(self, bias: _Term) -> Any:
        """[N, A, K], x - E[x] for x = r + h(s')."""

        # Relative to the most probable outcome, so that a rare one keeps its effect on the mean.
        def modal(table: Any) -> Any:
            return np.take_along_axis(table, self.probabilities.argmax(axis=-1)[..., None], -1)

        rewards, (values, scales) = self.outcome_rewards, (part[self.successors] for part in bias)
        excess = (rewards - modal(rewards)) + (values - modal(values))
        rounding = _ROUNDING * (abs(rewards) + scales + modal(abs(rewards) + scales))
        excess = np.where(abs(excess) > rounding, excess, 0)
        return excess - (self.probabilities * excess).sum(axis=-1, keepdims=True)

    def generator(self, policy: NDArray[Any]) -> Any:
        """I - P."""
        moves, heads = self.moves[self.states, policy], self.successors[self.states, policy]
        tails, k = np.nonzero(moves)
        ends = tails.astype(np.int32), heads[tails, k].astype(np.int32)
        leaving = sparse.csr_array((moves[tails, k], ends), (len(policy),) * 2)
        return sparse.diags_array(moves.sum(axis=1), format="csr") - leaving

    def discounted_choices(self, policy: NDArray[Any]) -> Any:
        leak = (1 - _NEARLY_ONE) * sparse.eye_array(len(policy))
        values = self.solver(self.generator(policy) + leak)(self.rewards[self.states, policy])
        change, error = self.change(_Term(values, abs(values)))
        return _nearly_best(self.allowed, self.rewards + change, error)

    def choices(self, policy: NDArray[Any]) -> Any:
        """[N, A], the lexicographically greedy actions for gain, bias and the next Laurent term."""
        gain, bias, third_term, _ = self.evaluate(policy)
        (change, error), ties = self.change(bias), self.ties(gain)
        best = _nearly_best(self.greedy_for_gain(gain), self.rewards + change, error + ties)
        change, error = self.change(third_term)
        return _nearly_best(best, change, 100 * error + ties)

    def greedy_for_gain(self, gain: _Term) -> Any:
        """[N, A], the actions that maximise P·gain. Even a very rare drop in gain counts."""
        steps, scales = self.steps(gain)
        steps = self.moves * np.where(abs(steps) > _TIE * scales, steps, 0)
        return _nearly_best(self.allowed, steps.sum(axis=-1), 1e-9 * abs(steps).sum(axis=-1))

    def is_optimal(self, policy: NDArray[Any], series: _Series) -> bool:
        """Whether the policy, gain and bias satisfy both multichain optimality equations."""
        gain, bias, _, largest_reward = series
        best, taken = self.greedy_for_gain(gain), (self.states, policy)
        change, error = self.change(bias)
        excess = self.rewards + change - gain.value[:, None]
        tolerance = _MAX_RESIDUAL * (self.reward_scales + largest_reward[:, None]) + 4 * error
        is_met = best[taken] & (excess >= -tolerance)[taken]
        return bool(is_met.all() and (excess <= tolerance)[best].all())

    def has_converged(self) -> bool:
        """Whether the last policy is optimal, and its terms are those of the one before.

        Action gaps on a large grid take every size, so those near a tie would flip for hundreds of
        rounds before a policy repeats.
        """
        if not self.is_large or self._previous is None:
            return False
        terms = zip(self._last[1][:3], self._previous[:3], strict=True)
        is_still = all((abs(a.value - b.value) <= 10 * _TIE * a.scale).all() for a, b in terms)
        return is_still and self.is_optimal(*self._last)

    def evaluate(self, policy: NDArray[Any]) -> _Series:
        if not np.array_equal(policy, self._last[0]):
            self._previous, self._last = self._last[1], (policy, self._series(policy))
        series: _Series = self._last[1]
        return series

    def _series(self, policy: NDArray[Any]) -> _Series:
        matrix = self.generator(policy)
        classes, is_closed = graph.classes(len(policy), *matrix.nonzero())
        inner, outer = np.flatnonzero(is_closed), np.flatnonzero(~is_closed)
        _, firsts, own = np.unique(classes[inner], return_index=True, return_inverse=True)
        # In (I - P)·h + g = r, pin one h of each recurrent class to 0, and solve for its g instead.
        places = np.arange(len(inner), dtype=np.int32), firsts[own].astype(np.int32)
        gains = sparse.csr_array((np.ones(len(inner)), places), (len(inner),) * 2)
        others = sparse.diags_array(1.0 * (places[0] != places[1]))
        recurrent = self.solver(matrix[inner][:, inner] @ others + gains, is_dominant=False)
        transient, entering = (
            self.solver(matrix[outer][:, outer]),
            -matrix[outer][:, inner],
        )

        def mean(values: NDArray[Any]) -> Any:
            """The mean over each recurrent state's class."""
            return recurrent(values)[places[1]]

        def largest(values: NDArray[Any]) -> Any:
            """The largest magnitude in each recurrent state's class."""
            np.maximum.at(found := np.zeros(len(firsts)), own, abs(values))
            return found[own]

        def extended(known: NDArray[Any], rewards: Any = 0) -> NDArray[Any]:
            values = np.empty(len(policy))
            values[inner], values[outer] = known, transient(rewards + entering @ known)
            return values

        def total(excess: _Term) -> _Term:
            """The bias of rewards `excess`, whose gain must be 0."""
            sums = others @ recurrent(excess.value[inner])
            sums -= mean(sums)
            scales = largest(sums) + abs(mean(excess.scale[inner]))
            return _Term(extended(sums, excess.value[outer]), extended(scales, excess.scale[outer]))

        rewards, scales = (
            table[self.states, policy] for table in (self.rewards, self.reward_scales)
        )
        # Dividing by the probability of absorption, which is 1, cancels the error of a slow exit.
        known, certain = mean(rewards[inner]), extended(np.ones(len(inner)))
        gain = _Term(extended(known) / certain, extended(abs(mean(scales[inner]))) / certain)
        excess = np.where(abs(rewards - gain.value) > _ROUNDING * scales, rewards - gain.value, 0)
        bias = total(_Term(excess, abs(excess) + _ROUNDING * scales))
        third_term = total(_Term(-bias.value, bias.scale))
        return _Series(gain, bias, third_term, extended(largest(scales[inner])))

    def solver(self, matrix: Any, is_dominant: bool = True) -> Callable[[Any], Any]:
        if not (size := matrix.shape[0]):
            return np.asarray

        rows = sparse.eye_array(size, format="csr") - matrix
        systems = self.systems if size > _MOST_FACTORED else Systems(may_fill_in=False)
        # Rounding errors add up along a long chain, hence the polish.
        solver = systems.solver(matrix, rows, is_dominant, polish=2 * self.is_large)

        def solved(rewards: NDArray[Any]) -> Any:
            try:
                return solver(rewards, np.zeros(size))
            except RuntimeError:  # the matrix is singular in float64
                raise InputError(_TOO_SLOW) from None

        return solved


def _nearly_best(among: Any, scores: NDArray[Any], errors: NDArray[Any]) -> Any:
    if not np.isfinite(errors[among]).all():
        raise InputError(_TOO_SLOW)
    lower_bound = np.where(among, scores - errors, -np.inf).max(axis=1, keepdims=True)
    return among & (scores + errors >= lower_bound)
