"""The average-reward regret t·ρ* - Σr, summed without catastrophic cancellation.

Let h be the optimal bias and x = r + h(s'). With the action gap Δ, each step has

    ρ* - r = Δ(s,a) - (x - E[x]) + (h(s') - h(s)).

The last term telescopes, so a run sums only the first two. Both are exactly 0 for an optimal action
with a deterministic outcome, however often it is taken.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ucbms_jax._util.numerals import numeral
from ucbms_jax.agents.base import Transition
from ucbms_jax.arrays.indexing import get
from ucbms_jax.arrays.running_sums import add_copies, zero_sums
from ucbms_jax.bellman.stack import Stack
from ucbms_jax.errors import InputError
from ucbms_jax.mdp import MDP, graph
from ucbms_jax.measures.base import Measure, Moment, Origin
from ucbms_jax.measures.standard import summed
from ucbms_jax.request import Request


def _check_one_gain(request: Request) -> None:
    mdp, stack, row = request.mdp, request.stack, request.row
    if stack.is_traced:
        raise InputError(
            "average_regret needs the optimal gain, which cannot be found for a traced MDP; "
            "record gap_regret, its discounted analogue"
        )
    states = np.flatnonzero(stack.reachable[row])
    gain, ties = stack.average.solution.gain[row, states], stack.average.gain_ties[row, states]
    if (gain - ties).max() > (gain + ties).min():
        low, high = (
            f"{numeral(gain[s], 12)} from state {mdp.labels.states[states[s]]!r}"
            for s in (gain.argmin(), gain.argmax())
        )
        remedy = "make terminal states restart, or " if mdp.absorbing.any() else ""
        raise InputError(
            f"average_regret needs one optimal gain, and on {mdp.name} it depends on the "
            f"state: {low}, and {high}; {remedy}record gap_regret, its discounted analogue"
        )


def _terms(stack: Stack, bits: int) -> tuple[Any, Any]:
    """Δ(s,a) - (x - E[x]) for each outcome, and h, both for rewards normalised to [0, 1]."""
    # Use the MDPs' own units, in which a huge penalty rounds no other reward away.
    mdps, optimal = MDP.stack(stack.given), stack.average
    (gain, bias, _), scales = optimal.solution, np.array(stack.reward_maps)[:, 1:]
    # A huge bias would itself cancel, and lose more digits than the plain ρ* - r does.
    is_plain = has_huge_bias(mdps, bias / scales, bits)[:, None]
    plain = gain[..., None, None] - mdps.rewards
    terms = np.where(is_plain[..., None, None], plain, optimal.gaps[..., None] - optimal.noise)
    return terms / scales[..., None, None], np.where(is_plain, 0, bias / scales)


def has_huge_bias(stack: MDP, bias: Any, bits: int) -> Any:
    """[M], whether the bias of a reachable state takes up over half of a float's digits."""
    return (abs(bias) * graph.from_the_start(stack) > np.finfo(f"float{bits}").eps ** -0.5).any(
        axis=-1
    )


def _add_terms(total: Any, at: Moment, step: Transition, k: Array, count: Array) -> Any:
    term_of = jnp.vectorize(partial(get, at.tables[AVERAGE_REGRET.name][0], at.mdp_index))
    return add_copies(total, term_of(step.state, step.action, k), count)


def _with_telescoped_term(observed: Any, origin: Origin) -> Any:
    (total, position), (_, bias) = observed, origin.tables[AVERAGE_REGRET.name]
    last, first = (bias[origin.mdp_index, state] for state in (position, origin.position))
    return summed(total, origin) + (last - first)


AVERAGE_REGRET = Measure(
    "average_regret",
    cost_rank=2,
    in_summary=True,
    is_noisy=True,
    check=_check_one_gain,
    tables=_terms,
    start=lambda at: zero_sums(),
    on_outcomes=_add_terms,
    observe=lambda total, at: (total, at.position),
    read=_with_telescoped_term,
)
