"""t·ρ* - Σr, summed so that nothing large cancels.

With the optimal bias h, each step's ρ* - r is its action gap, less the noise x - E[x] of
x = r + h(s'), plus h(s') - h(s). The last part telescopes, so a run sums only the first two. Both
are exactly 0 for an optimal action without noise, however many times it is taken.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ucbms_jax.agents.base import Transition
from ucbms_jax.arrays.indexing import get
from ucbms_jax.bellman.average import TIE
from ucbms_jax.mdp import MDP


class RegretTerms(NamedTuple):
    """Of M MDPs, each with one gain for all its states."""

    bias: Any  # [M, S]
    # [M, S, A, 2]: the x of a pair's likeliest outcome, and its term. Other terms are found from
    # these, so a rare outcome's effect on the mean keeps all its digits.
    likeliest: Any

    @classmethod
    def of(cls, stack: MDP, gain: Any, bias: Any, policy: Any) -> "RegretTerms":
        x = stack.rewards + bias[np.arange(len(bias))[:, None, None, None], stack.successors]
        usual = np.take_along_axis(x, stack.probabilities.argmax(axis=-1)[..., None], axis=-1)
        surprise = (stack.probabilities * _difference(np, x, usual)).sum(axis=-1)
        gaps = _difference(np, (gain + bias)[..., None], usual[..., 0] + surprise)
        gaps = np.maximum(gaps, 0) * (np.arange(gaps.shape[-1]) != policy[..., None])
        return cls(bias, np.stack([usual[..., 0], gaps + surprise], axis=-1))

    def term(self, mdp_index: Array, transition: Transition) -> Array:
        @jnp.vectorize
        def of_one(state: Array, action: Array, reward: Array, following: Array) -> Array:
            usual, term = get(self.likeliest, mdp_index, state, action)
            x = reward + get(self.bias, mdp_index, following)
            return term - _difference(jnp, x, usual)

        return of_one(*transition)


def _difference(xp: Any, first: Any, second: Any) -> Any:
    """It is 0 where the two are equal but for rounding."""
    rounding = TIE + 8 * float(np.finfo(first.dtype).eps) * (1 + abs(second))
    return xp.where(abs(first - second) > rounding, first - second, 0)
