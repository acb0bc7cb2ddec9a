"""Choose the states that a leap retains, and limit its length so that the others stay in budget.

A state's budget is the number of visits that it has left before the one that triggers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.arrays.control_flow import for_each, for_range
from ucbms_jax.arrays.indexing import best_of, get, put
from ucbms_jax.engines.leap.elimination import Log, eliminate, spread
from ucbms_jax.engines.leap.graph import Chain, Graph, Reach, explore, indices

CONFIDENCE = 30.0
"""A budget is exceeded with probability at most e^-30, about 1e-13."""
SLACK = 200.0
"""An eliminated state's budget must be at least this multiple of its expected visits in one
excursion from the retained states."""
_ROUNDING = 2.0**-40  # relative error of expected visits; past 10^26 it exceeds their noise
_SMALL_BUDGET = 4096


class Plan(NamedTuple):
    """A reduced chain. The log's slots hold the eliminated nodes, the retained, then the source."""

    weights: Array  # [N, N]
    log: Log
    reach: Reach
    slots: Array  # [N], the slot of each retained node
    # [N], by slot: the largest fraction of any budget that one departure from a retained node uses
    budget_uses: Array


class _Attempt(NamedTuple):
    plan: Plan
    wanted: Array  # [N] bool, the states that the next attempt must retain
    is_first: Array
    is_poor: Array


def plan_leap(
    weights: Array, log: Log, chain: Chain, position: Array, steps: Array, rates: Array
) -> Plan:
    """Plan a leap. `weights` and `log` are scratch memory; see `sample_stretch` for the rest."""
    nodes, yes = jnp.arange(len(weights)), jnp.array(True)

    def attempt(last: _Attempt) -> _Attempt:
        graph, reach = explore(last.plan.weights, chain, position)
        budgets = reach.budgets.astype(float)
        # Retain the state that will exhaust its budget first, so that it does so exactly.
        urgency = jnp.where(reach.mask, (jnp.append(rates, 0) + 1e-30) / (budgets + 1), -1)
        wanted = jnp.where(last.is_first, nodes == best_of(urgency)[1], last.wanted)
        # The last state of a closed class has escape probability 0, so it is retained too.
        least_escapes = jnp.where(reach.mask & ~wanted, SLACK / jnp.minimum(budgets, steps), 2)
        graph, log = eliminate(graph, last.plan.log, least_escapes)
        kept = reach.mask & ~log.loose
        log, slots = _with_slots(graph, log, kept | (nodes == nodes[-1]))

        budget_uses, crowded, leaders = _survey(log, reach, steps, wanted)
        guessed_wrong = last.is_first & jnp.any(leaders != wanted)
        return _Attempt(
            Plan(graph.weights, log, reach, slots, budget_uses),
            wanted=jnp.where(guessed_wrong, leaders, wanted | crowded),
            is_first=~yes,
            is_poor=guessed_wrong | crowded.any(),
        )

    reach = Reach.of_source(len(nodes))
    blank = Plan(weights, log, reach, indices(len(nodes)), jnp.zeros(len(nodes)))
    return lax.while_loop(
        lambda last: last.is_poor, attempt, _Attempt(blank, reach.mask, yes, yes)
    ).plan


def _with_slots(graph: Graph, log: Log, kept: Array) -> tuple[Log, Array]:
    def give_slot(node: Array, carry: tuple[Log, Array, Array]) -> tuple[Log, Array, Array]:
        log, slots, slot = carry
        return (
            log.with_exits(graph, slot, node.astype(jnp.uint32)),
            put(slots, slot, node),
            slot + 1,
        )

    return for_each(kept, give_slot, (log, indices(len(kept)), log.removals))[:2]


def _survey(log: Log, reach: Reach, steps: Array, leaders: Array) -> tuple[Array, Array, Array]:
    """Assess an elimination.

    Returns:
        `Plan.budget_uses`; a mask [N] of eliminated states to retain because their budgets are too
        small; and a corrected mask [N] of `leaders`, the states that exhaust their budgets first.
    """
    budgets, nodes = reach.budgets.astype(float), jnp.arange(len(reach.mask))
    # Each visit to an eliminated state takes a step, so these states also share the step budget.
    most_returns = jnp.minimum(budgets, steps / jnp.maximum(log.removals, 1)) / SLACK

    def unless_crowded(state: Array, visits: Array) -> Array:
        return jnp.where(visits <= get(most_returns, state), visits, 0)

    # Upper bounds on g, the expected visits to an eliminated state before the chain reaches a
    # retained one, from any starting state.
    returns = spread(log, jnp.zeros(len(nodes)), jnp.ones(()), unless_crowded)
    use_per_visit = jnp.where(log.loose, 1 / _safe_mean(budgets, returns), 0)
    time = _safe_mean(steps, 1 + returns.sum())

    def budget_use_of(visits: Array) -> Array:
        return jnp.maximum(jnp.max(visits * use_per_visit), (1 + jnp.sum(visits)) / time)

    def survey(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        budget_uses, leaders = carry
        state = get(log.order, slot)
        visits = spread(
            log, (nodes == state).astype(float), jnp.zeros(()), lambda _, visits: visits
        )
        visits = jnp.where(log.loose, visits, 0)
        # Would an eliminated state exhaust its budget while the reduced chain stays in this one?
        fraction, limiting = best_of(visits / jnp.maximum(budgets, 1))
        is_overtaken = fraction > jnp.maximum(get(log.escapes, slot), 1 / get(budgets, state))
        leaders = jnp.where(
            is_overtaken, (leaders & (nodes != state)) | (nodes == limiting), leaders
        )
        return put(budget_uses, budget_use_of(visits), slot), leaders

    start = jnp.full(len(nodes), budget_use_of(returns)), leaders
    budget_uses, leaders = for_range(log.removals, reach.size - 1, survey, start)
    # Retaining one state lowers g for those near it. Retaining them all would mean simulating every
    # move among them, which is fast only if their budgets are small.
    tightness = jnp.where(log.loose & (returns == 0), 1 / most_returns, 0)
    is_tightest = (nodes == best_of(tightness)[1]) & (tightness > 0)
    return budget_uses, is_tightest | (tightness > SLACK / _SMALL_BUDGET), leaders


def _safe_mean(budget: Array, scale: Array) -> Array:
    """The largest expected total that exceeds `budget` with probability at most e^-CONFIDENCE.

    Take a sum of excursions with expected total U, whose tails are no heavier than an exponential
    of mean g (`scale`). By a Chernoff bound, it exceeds m with probability at most
    exp(-(√m - √U)²/g).
    """
    return jnp.maximum(jnp.sqrt(budget * (1 - _ROUNDING)) - jnp.sqrt(CONFIDENCE * scale), 0) ** 2
