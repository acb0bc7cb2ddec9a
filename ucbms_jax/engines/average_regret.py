"""The average-reward regret t·ρ* - Σr, summed without catastrophic cancellation.

Let h be the optimal bias and x = r + h(s'). With the action gap Δ, each step has

    ρ* - r = Δ(s,a) - (x - E[x]) + (h(s') - h(s)).

The last term telescopes, so a run sums only the first two. Both are exactly 0 for an optimal action
with a deterministic outcome, however often it is taken.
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
    """Tables of the term Δ(s,a) - (x - E[x]) for M MDPs, each with a state-independent gain."""

    bias: Any  # [M, S]
    # [M, S, A, 2]: x and the term, for each pair's most probable outcome. Other terms are computed
    # relative to these, so that a rare outcome's effect on the mean keeps full precision.
    likeliest: Any

    @classmethod
    def of(cls, stack: MDP, gain: Any, bias: Any, policy: Any) -> "RegretTerms":
        x = stack.rewards + bias[np.arange(len(bias))[:, None, None, None], stack.successors]
        modal_x = np.take_along_axis(x, stack.probabilities.argmax(axis=-1)[..., None], axis=-1)
        mean_excess = (stack.probabilities * _difference(np, x, modal_x)).sum(axis=-1)
        gaps = _difference(np, (gain + bias)[..., None], modal_x[..., 0] + mean_excess)
        gaps = np.maximum(gaps, 0) * (np.arange(gaps.shape[-1]) != policy[..., None])
        return cls(bias, np.stack([modal_x[..., 0], gaps + mean_excess], axis=-1))

    def term(self, mdp_index: Array, transition: Transition) -> Array:
        @jnp.vectorize
        def of_one(state: Array, action: Array, reward: Array, next_state: Array) -> Array:
            modal_x, term = get(self.likeliest, mdp_index, state, action)
            x = reward + get(self.bias, mdp_index, next_state)
            return term - _difference(jnp, x, modal_x)

        return of_one(*transition)


def _difference(xp: Any, first: Any, second: Any) -> Any:
    """`first - second`, or 0 where they differ only by rounding."""
    rounding = TIE + 8 * float(np.finfo(first.dtype).eps) * (1 + abs(second))
    return xp.where(abs(first - second) > rounding, first - second, 0)
