"""A family's MDP, solved in exact fractions and centred on V*, so that float64 is enough."""

import itertools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ucbms_jax import families, mdps
from ucbms_jax._util.exact import Exact, exact
from ucbms_jax._util.numerals import numeral
from ucbms_jax.engines.scoring import resolution
from ucbms_jax.errors import InputError
from ucbms_jax.families import Family
from ucbms_jax.mdp import MDP
from ucbms_jax.mdp.build import SUM_TOLERANCE, Transitions

MOST_POLICIES, MOST_STATES = 256, 16
_fractions = np.vectorize(lambda value: Fraction(exact(value)), otypes=[object])


class Centred(NamedTuple):
    """An MDP relative to V*. Differences are taken exactly, and only then rounded to float64.

    Below, x is an outcome's V*(s') + r/γ, minus its mean over the pair's outcomes.
    """

    allowed: Any  # [S, A]
    transitions: Any  # [S, A, S]
    gaps: Any  # [S, A], V*(s) - Q*(s,a)
    headroom: Any  # [S], Vmax - V*
    deviations: Any  # [S, A, S], the mean of x given s'
    noise: Any  # [S, A], the variance of x that s' does not explain
    places: Any  # [S, A], summed over a policy's pairs, these give its index
    rates: Any  # [policies, S, A], the stationary fraction of steps
    mistake_rates: Any  # [policies]


def centred(family: Family, gamma: float, epsilon: float) -> Centred:
    listed, allowed, is_exact = _member(family, gamma, epsilon)
    states, discount = len(allowed), Fraction(exact(gamma))
    pairs, triples = (listed.states, listed.actions), tuple(listed[:3])

    def sums(index: tuple[Any, ...], values: Any) -> Any:
        table = np.full((*allowed.shape, states)[: len(index)], Fraction(0))
        np.add.at(table, index, values)
        return table

    given, rewards = _fractions(listed.probabilities), _fractions(listed.rewards)
    totals = sums(pairs, given)
    _check_tables(given, totals, rewards, allowed)
    weights = given / totals[pairs]
    transitions, mean_rewards = sums(triples, weights), sums(pairs, weights * rewards)

    policies = np.array(list(itertools.product(*map(np.flatnonzero, allowed))))
    everywhere, identity = np.arange(states), np.eye(states, dtype=int)
    chains = transitions[everywhere, policies]
    stationary = np.array(list(map(_stationary, chains, policies)))
    values = np.array(
        list(map(_solved, identity - discount * chains, mean_rewards[everywhere, policies]))
    )
    best = values.max(axis=0)
    gaps = np.where(allowed, best[:, None] - mean_rewards - discount * transitions @ best, 0)
    if not is_exact:
        _check_resolved(gaps, allowed, gamma, epsilon)

    outcomes = best[listed.next_states] + rewards / discount
    outcomes -= sums(pairs, weights * outcomes)[pairs]
    deviations = sums(triples, weights * outcomes) / np.where(transitions > 0, transitions, 1)
    choices = allowed.sum(axis=1)
    strides = np.cumprod(choices[::-1])[::-1] // choices
    reals = {
        "transitions": transitions,
        "gaps": gaps,
        "headroom": 1 / (1 - discount) - best,
        "deviations": deviations,
        "noise": sums(pairs, weights * (outcomes - deviations[triples]) ** 2),
        "rates": stationary[..., None] * (policies[..., None] == np.arange(allowed.shape[1])),
        "mistake_rates": (stationary * (best - values > exact(epsilon))).sum(axis=1),
    }
    return Centred(
        allowed=allowed,
        places=(strides[:, None] * (allowed.cumsum(axis=1) - 1)).astype(np.int32),
        **{name: table.astype(float) for name, table in reals.items()},
    )


def _member(family: Family, gamma: float, epsilon: float) -> tuple[Transitions, Any, bool]:
    """Build the MDP: its transitions, its allowed actions, and whether its entries are exact."""
    conversions = []

    class Watched(Exact):
        """ε, and whatever is computed from it."""

        def __float__(self) -> float:
            conversions.append(self)
            return super().__float__()

    def made_with(its_gamma: Any, its_epsilon: Any) -> tuple[Transitions, Any, bool]:
        arguments = families.arguments_for(family, {}, gamma=its_gamma, epsilon=its_epsilon)
        with families.calling(family, arguments) as made:
            if float(arguments.get("gamma", gamma)) != gamma:
                raise InputError(f"its gamma is fixed, and is not {gamma}")
            if isinstance(made, mdps.Listing):
                _check_size(made.allowed)
                return *made, True
            if isinstance(made, MDP) and not made.is_stack:
                _check_size(families.at_gamma(made, gamma).allowed)
                return made.normalised().transitions(), made.allowed, False
            return _from_arrays(made, has_rounded=bool(conversions))

    try:
        return made_with(exact(gamma), Watched(exact(epsilon)))
    except InputError as error:
        if error.__cause__ is None:
            raise
    # NumPy's and JAX's functions reject fractions. With floats, `_check_resolved` applies.
    return *made_with(gamma, epsilon)[:2], False


def _from_arrays(made: Any, has_rounded: bool) -> tuple[Transitions, Any, bool]:
    wanted = "it must return (P, R), with P[s][a][s'] and R[s][a] or R[s][a][s'], or one MDP"
    try:
        given = [np.asarray(table) for table in made]
        P, R = map(_fractions, given)
    except (TypeError, ValueError):
        raise InputError(f"{wanted}; all their entries must be finite numbers") from None
    if P.ndim != 3 or len(P) != P.shape[2] or R.shape not in (P.shape, P.shape[:2]):
        raise InputError(f"{wanted}; got the shapes {P.shape} and {R.shape}")
    allowed = (P != 0).any(axis=2)  # as in `MDP.from_arrays`
    _check_size(allowed := allowed | ~allowed.any(axis=1, keepdims=True))
    index = np.nonzero(P)
    entries = [entry for table in made for entry in np.asarray(table, object).flat]
    is_exact = all(np.asarray(t).dtype.kind != "f" or _is_nested_lists(t) for t in made)
    if any(isinstance(entry, float | np.floating) for entry in entries):
        # Such a float is taken as written, unless it may hold ε or be all that is left of it.
        is_all_tied = (P[:, :1] == P).all() and (R[:, :1] == R).all()
        is_exact &= not (has_rounded or is_all_tied)
    return (
        Transitions(index[0], index[1], index[2], P[index], R[index[: R.ndim]]),
        allowed,
        is_exact,
    )


def _is_nested_lists(table: Any) -> bool:
    """Whether a table is nested lists. Their floats count as exact; an array may have rounded."""
    return isinstance(table, list | tuple) and all(
        np.ndim(x) == 0 or _is_nested_lists(x) for x in table
    )


def _check_size(allowed: Any) -> None:
    if len(allowed) > MOST_STATES:
        raise InputError(f"the fluid limit takes up to {MOST_STATES} states, not {len(allowed)}")
    if (count := math.prod(map(int, allowed.sum(axis=1)))) > MOST_POLICIES:
        raise InputError(
            f"the fluid limit solves every deterministic policy exactly, and takes up to "
            f"{MOST_POLICIES}; this MDP has {numeral(count)}"
        )


def _check_tables(probabilities: Any, totals: Any, rewards: Any, allowed: Any) -> None:
    if (probabilities < 0).any():
        raise InputError(f"the family has a probability of {numeral(probabilities.min())}")
    for s, a in np.argwhere(allowed & (abs(totals - 1) > SUM_TOLERANCE))[:1]:
        raise InputError(
            f"the family's probabilities in state {s}, action {a} sum to {numeral(totals[s, a], 9)}"
        )
    for reward in rewards[(rewards < 0) | (rewards > 1)][:1]:
        raise InputError(f"the family's rewards must lie in [0, 1], and one is {numeral(reward)}")


def _check_resolved(gaps: Any, allowed: Any, gamma: float, epsilon: float) -> None:
    """Reject near-ties at a tiny ε, where rounding may have created or removed an action gap."""
    least = resolution(gamma, 64)
    ties = ((gaps < least) & allowed).sum(axis=1) > 1
    if epsilon * (1 - gamma) < least and ties.any():
        raise InputError(
            f"the family's floats cannot tell whether two actions in state {ties.argmax()} are "
            f"equal, to within epsilon = {numeral(epsilon)}; return (P, R) as nested lists, "
            "computed from its gamma and epsilon by + - * / and whole powers, which are exact; "
            "after a root or any other float of epsilon, make every entry a fractions.Fraction"
        )


def _stationary(chain: Any, policy: Any) -> Any:
    balance = chain.T - np.eye(len(chain), dtype=int)
    balance[0] = Fraction(1)
    try:
        return _solved(balance, 1 * (np.arange(len(chain)) == 0))
    except ZeroDivisionError:
        raise InputError(
            f"the policy {policy.tolist()} has several recurrent classes, so its stationary "
            "distribution is not unique; the fluid limit needs a single class under every policy"
        ) from None


def _solved(matrix: Any, right: Any) -> Any:
    """Gauss-Jordan elimination in fractions. A singular matrix divides by zero."""
    rows = np.column_stack([matrix, right])
    for column in range(len(rows)):
        pivot = column + int(np.argmax(rows[column:, column] != 0))
        rows[[column, pivot]] = rows[[pivot, column]]
        rows[column] /= rows[column, column]
        for other in np.flatnonzero(rows[:, column]):
            if other != column:
                rows[other] -= rows[other, column] * rows[column]
    return rows[:, -1]
