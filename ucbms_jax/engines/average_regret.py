"""The average-reward regret t·ρ* - Σr, summed without catastrophic cancellation.

Let h be the optimal bias and x = r + h(s'). With the action gap Δ, each step has

    ρ* - r = Δ(s,a) - (x - E[x]) + (h(s') - h(s)).

The last term telescopes, so a run sums only the first two. Both are exactly 0 for an optimal action
with a deterministic outcome, however often it is taken.
"""

from typing import Any, NamedTuple

import numpy as np

from ucbms_jax.bellman.average import Advantages
from ucbms_jax.mdp import MDP, graph


class RegretTerms(NamedTuple):
    """The two parts of ρ* - r for M MDPs, with rewards normalised to [0, 1]."""

    of_outcomes: Any  # [M, S, A, K], Δ(s,a) - (x - E[x])
    bias: Any  # [M, S]

    @classmethod
    def of(cls, stack: MDP, optimal: Advantages, scales: Any, bits: int) -> "RegretTerms":
        """`stack` has its own units, in which a huge penalty rounds no other reward away."""
        (gain, bias, _), scales = optimal.solution, np.reshape(scales, (-1, 1))
        # A huge bias would itself cancel, and lose more digits than the plain ρ* - r does.
        is_plain = has_huge_bias(stack, bias / scales, bits)[:, None]
        plain = gain[..., None, None] - stack.rewards
        terms = np.where(is_plain[..., None, None], plain, optimal.gaps[..., None] - optimal.noise)
        return cls(terms / scales[..., None, None], np.where(is_plain, 0, bias / scales))


def has_huge_bias(stack: MDP, bias: Any, bits: int) -> Any:
    """[M], whether the bias of a reachable state takes up over half of a float's digits."""
    return (abs(bias) * graph.from_the_start(stack) > np.finfo(f"float{bits}").eps ** -0.5).any(
        axis=-1
    )
