"""Sample the transition counts of a stretch (many consecutive steps) of a Markov chain.

Most states are eliminated, and the small chain on the retained states is simulated. The eliminated
states are then restored in reverse order, and their counts are sampled.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.arrays.control_flow import for_range, when
from ucbms_jax.arrays.counts import as_count, rounding_of, zero_counts
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.engines.leap import draws
from ucbms_jax.engines.leap.cost import MOST_DETOURS
from ucbms_jax.engines.leap.draws import Source
from ucbms_jax.engines.leap.elimination import Log, restore
from ucbms_jax.engines.leap.graph import Chain, Reach
from ucbms_jax.engines.leap.plan import Plan, plan_leap

_MOST_MOVES = 2048


class Workspace(NamedTuple):
    """Scratch memory that leaps share without clearing it. Its contents affect no later leap."""

    weights: Array  # [N, N]
    counts: Array  # [N, N], the last leap's transition counts; undefined off its edges
    log: Log

    @classmethod
    def of(cls, states: int, outcomes: int) -> "Workspace":
        nodes = states + 1
        detours = min(sum(left**2 for left in range(nodes + 1)), MOST_DETOURS)
        edges = min(nodes**2, nodes * (outcomes + 1) + detours)
        log = Log.empty(nodes, edges, detours)
        return cls(jnp.zeros((nodes, nodes)), zero_counts(nodes, nodes), log)


class Stretch(NamedTuple):
    space: Workspace
    reach: Reach
    visits: Array  # [S], the number of departures from each state, including self-loops
    position: Array  # the final state
    within_budget: Array


def sample_stretch(
    source: Source, space: Workspace, chain: Chain, position: Array, steps: Array, rates: Array
) -> tuple[Stretch, Source]:
    """Simulate `chain` from `position`, for as long as no budget is likely to be exceeded.

    Args:
        steps: The largest total number of steps.
        rates: [S], an estimate of the fraction of time in each state. A poor one only costs speed.
    """
    plan = plan_leap(space.weights, space.log, chain, position, steps.astype(float), rates)
    counts, visits, position, source = _walk_kept(source, plan, space.counts)
    counts, visits, source = restore(source, plan.weights, plan.log, counts, visits)
    budgets, space = plan.reach.budgets, Workspace(plan.weights, counts, plan.log)
    within = jnp.all(visits <= budgets + rounding_of(budgets)) & (visits[:-1].sum() <= steps)
    return Stretch(space, plan.reach, visits[:-1], position.astype(jnp.int32), within), source


class _Walker(NamedTuple):
    counts: Array  # [N, N]
    visits: Array  # [N]
    position: Array
    source: Source
    room: Array  # the unused fraction of the eliminated states' budgets and of the steps
    moves_left: Array


def _walk_kept(source: Source, plan: Plan, counts: Array) -> tuple[Array, Array, Array, Source]:
    log, budgets = plan.log, plan.reach.budgets

    def move(walker: _Walker) -> _Walker:
        here = walker.position
        slot = get(plan.slots, here)
        budget_use, escape = get(plan.budget_uses, slot), get(log.escapes, slot)
        affordable = as_count(jnp.floor(jnp.maximum(walker.room, 0) / budget_use))
        most = jnp.clip(get(budgets, here) - get(walker.visits, here), 0, affordable)

        stays, source = when(
            get(plan.weights, here, here) > 0,
            lambda carry: draws.geometric(carry[1], escape),
            (zero_counts(), walker.source),
        )
        uniform, source = source.uniform()
        leaves, stays = stays < most, jnp.minimum(stays, most)
        there = jnp.where(leaves, _exit_at(log, slot, uniform * escape), here)
        counts = put(walker.counts, get(walker.counts, here, here) + stays, here, here)
        return _Walker(
            put(counts, get(counts, here, there) + leaves, here, there),
            put(walker.visits, get(walker.visits, here) + stays + leaves, here),
            there,
            source,
            walker.room - (stays + leaves) * budget_use,
            jnp.where(leaves, walker.moves_left - 1, 0),
        )

    counts = for_range(
        log.removals, plan.reach.size, lambda slot, rows: put(rows, 0, get(log.order, slot)), counts
    )
    start, moves = jnp.uint32(len(budgets) - 1), jnp.int32(_MOST_MOVES)
    walker = _Walker(counts, jnp.zeros_like(budgets), start, source, jnp.ones(()), moves)
    return lax.while_loop(lambda walker: walker.moves_left > 0, move, walker)[:4]


def _exit_at(log: Log, slot: Array, level: Array) -> Array:
    """The target of the first exit at which a node's cumulative exit weight exceeds `level`."""
    first, end = log.exits.span(slot)
    chosen, _ = lax.while_loop(
        lambda c: (c[0] + 1 < end) & (c[1] + get(log.exits.weights, c[0]) <= level),
        lambda c: (c[0] + 1, c[1] + get(log.exits.weights, c[0])),
        (first, jnp.zeros(())),
    )
    return get(log.exits.others, chosen)
