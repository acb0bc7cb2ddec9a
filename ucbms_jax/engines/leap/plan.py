"""Which states a leap keeps, and how far it can go before a loose one might pass its budget."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.arrays.control_flow import for_each, for_range
from ucbms_jax.arrays.indexing import best_of, get, put
from ucbms_jax.engines.leap.elimination import Log, eliminate, spread
from ucbms_jax.engines.leap.graph import Chain, Graph, Reach, explore, indices

CONFIDENCE = 30.0
"""A budget is overshot with probability at most e^-30, about 1e-13."""
SLACK = 200.0
"""A state can be loose only if its budget is this many times the visits it gets in one go."""
_ROUNDING = 2.0**-40  # of expected visits; past 10^26 it is wider than their noise
_SMALL_BUDGET = 4096


class Plan(NamedTuple):
    """The kept nodes have the log's slots after the loose ones, and the source has the last."""

    weights: Array  # [N, N]
    log: Log
    reach: Reach
    slots: Array  # [N], of each kept node
    budget_uses: Array  # by kept node, the largest fraction of a budget that one departure uses


class _Attempt(NamedTuple):
    plan: Plan
    wanted: Array  # [N] bool, the states that the next attempt must keep
    is_first: Array
    is_poor: Array


def plan_leap(
    weights: Array, log: Log, chain: Chain, position: Array, steps: Array, rates: Array
) -> Plan:
    """`weights` and `log` are only memory to write in. See `sample_stretch` for the rest."""
    nodes, yes = jnp.arange(len(weights)), jnp.array(True)

    def attempt(last: _Attempt) -> _Attempt:
        graph, reach = explore(last.plan.weights, chain, position)
        budgets = reach.budgets.astype(float)
        # The state that will spend its budget first is kept, so that it reaches it exactly.
        urgency = jnp.where(reach.mask, (jnp.append(rates, 0) + 1e-30) / (budgets + 1), -1)
        wanted = jnp.where(last.is_first, nodes == best_of(urgency)[1], last.wanted)
        # The last state of a closed class has no escape, so it is kept too.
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
    """`budget_uses`, loose states [N] to keep for lack of room, and better `leaders` [N]."""
    budgets, nodes = reach.budgets.astype(float), jnp.arange(len(reach.mask))
    # Every visit to a loose state is one step, so they also share the steps.
    most_returns = jnp.minimum(budgets, steps / jnp.maximum(log.removals, 1)) / SLACK

    def unless_crowded(state: Array, visits: Array) -> Array:
        return jnp.where(visits <= get(most_returns, state), visits, 0)

    # These bound g, the visits to a loose state before the next kept one, wherever the chain is.
    returns = spread(log, jnp.zeros(len(nodes)), jnp.ones(()), unless_crowded)
    wear = jnp.where(log.loose, 1 / _safe_mean(budgets, returns), 0)
    time = _safe_mean(steps, 1 + returns.sum())

    def budget_use_of(visits: Array) -> Array:
        return jnp.maximum(jnp.max(visits * wear), (1 + jnp.sum(visits)) / time)

    def survey(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        budget_uses, leaders = carry
        state = get(log.order, slot)
        visits = spread(
            log, (nodes == state).astype(float), jnp.zeros(()), lambda _, visits: visits
        )
        visits = jnp.where(log.loose, visits, 0)
        # Would a loose state spend its budget while the walk stays here?
        share, rival = best_of(visits / jnp.maximum(budgets, 1))
        is_overtaken = share > jnp.maximum(get(log.escapes, slot), 1 / get(budgets, state))
        leaders = jnp.where(is_overtaken, (leaders & (nodes != state)) | (nodes == rival), leaders)
        return put(budget_uses, budget_use_of(visits), slot), leaders

    start = jnp.full(len(nodes), budget_use_of(returns)), leaders
    budget_uses, leaders = for_range(log.removals, reach.size - 1, survey, start)
    # Keeping one state makes room for those near it. To keep them all would mean walking among
    # them, which is quick only if their budgets are small.
    tightness = jnp.where(log.loose & (returns == 0), 1 / most_returns, 0)
    is_tightest = (nodes == best_of(tightness)[1]) & (tightness > 0)
    return budget_uses, is_tightest | (tightness > SLACK / _SMALL_BUDGET), leaders


def _safe_mean(budget: Array, scale: Array) -> Array:
    """The largest expected total that stays under `budget` with the stated confidence.

    A sum of excursions whose tails are no heavier than an exponential of mean g, with expected
    total U, passes m with probability at most exp(-(√m - √U)²/g) (Chernoff).
    """
    return jnp.maximum(jnp.sqrt(budget * (1 - _ROUNDING)) - jnp.sqrt(CONFIDENCE * scale), 0) ** 2
