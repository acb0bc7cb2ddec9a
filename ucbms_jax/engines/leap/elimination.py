"""Eliminate states from a Markov chain one by one, and restore their counts in reverse order.

Eliminating j joins each edge a → j (an entry) to each edge j → b (an exit): the weight of a → b
grows by that of the detour a → j → b. In names, an eliminated state is "loose" and a retained one
is "kept". A state's escape probability is that of moving to another state that is not yet
eliminated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ucbms_jax.arrays.control_flow import for_range, when
from ucbms_jax.arrays.counts import zero_counts
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.engines.leap import bit_sets, draws
from ucbms_jax.engines.leap.draws import Source
from ucbms_jax.engines.leap.graph import Graph, indices

_OUT, _IN = range(2)


class Edges(NamedTuple):
    """Edge lists, concatenated as in the compressed sparse row format. A slot indexes one list."""

    others: Array  # [E], the node at each edge's far end
    weights: Array  # [E]
    starts: Array  # [N + 2]

    def span(self, slot: Array) -> tuple[Array, Array]:
        return get(self.starts, slot), get(self.starts, slot + 1)

    def with_list(
        self, slot: Array, nodes: Array, weight_of: Callable[[Array], Array]
    ) -> tuple["Edges", Array]:
        """Write a slot's list, with one edge per member of the bit set `nodes`; sum its weights."""

        def add(node: Array, carry: Any) -> Any:
            others, weights, end, total = carry
            weight = weight_of(node)
            return put(others, node, end), put(weights, weight, end), end + 1, total + weight

        start = self.others, self.weights, get(self.starts, slot), jnp.zeros(())
        others, weights, end, total = bit_sets.for_members(nodes, add, start)
        return Edges(others, weights, put(self.starts, end, slot + 1)), total


class Log(NamedTuple):
    """The record needed to undo the eliminations. Nodes get slots in their order of elimination."""

    loose: Array  # [N] bool
    kept: Array  # a bit set of the nodes that are not eliminated
    removals: Array
    order: Array  # [N], the node in each slot
    escapes: Array  # [N], the escape probability of the node in each slot
    entries: Edges  # weighted by expected visits to j: P(a → j)/escape(j)
    exits: Edges
    detours: Array
    direct: Array  # [maximum detours], the weight of a → b before each detour was added

    @classmethod
    def empty(cls, nodes: int, edges: int, detours: int) -> "Log":
        lists = Edges(indices(edges), jnp.zeros(edges), indices(nodes + 2))
        sets = jnp.zeros(nodes, bool), bit_sets.empty(nodes)
        slots = indices(), indices(nodes), jnp.zeros(nodes)
        return cls(*sets, *slots, lists, lists, indices(), jnp.zeros(detours))

    def with_exits(self, graph: Graph, slot: Array, node: Array) -> "Log":
        """Give a node a slot, and list its exits to the nodes that are not yet eliminated."""
        heads = _others(graph.heads, node, self.kept)
        # Summing the exit probabilities avoids the cancellation in 1 - P[j, j].
        exits, escape = self.exits.with_list(
            slot, heads, lambda head: get(graph.weights, node, head)
        )
        order, escapes = put(self.order, node, slot), put(self.escapes, escape, slot)
        return self._replace(exits=exits, order=order, escapes=escapes)


def eliminate(graph: Graph, log: Log, least_escapes: Array) -> tuple[Graph, Log]:
    """Eliminate each state whose escape probability is at least its value in `least_escapes` [N].

    States with the fewest detours go first. A state is retained if its value is above 1, or if its
    detours do not fit in the log.
    """
    nodes = jnp.arange(len(least_escapes), dtype=jnp.uint32)
    kept = jnp.full_like(log.kept, 2**64 - 1)
    bits = len(nodes).bit_length()
    most = jnp.uint32(2 ** (32 - bits) - 1)
    Carry = tuple[Graph, Log, Array, Array]

    def consider(_: Array, carry: Carry) -> Carry:
        graph, log, degrees, untried = carry
        detours = jnp.minimum(degrees[_OUT] * degrees[_IN], most - 1)
        state = (jnp.where(untried, detours, most) << bits | nodes).min() & (2**bits - 1)
        log = log.with_exits(graph, log.removals, state)
        fits = log.detours + get(degrees, _OUT, state) * get(degrees, _IN, state) <= len(log.direct)
        allowed = fits & (get(log.escapes, log.removals) >= get(least_escapes, state))
        graph, log, degrees = when(allowed, lambda c: _remove(*c, state), (graph, log, degrees))
        return graph, log, degrees, put(untried, False, state)

    others = ~bit_sets.only(nodes[:, None], kept)
    degrees = jnp.stack([bit_sets.size(sets & others) for sets in (graph.heads, graph.tails)])
    loose, untried = jnp.zeros(len(nodes), bool), least_escapes <= 1
    log = log._replace(loose=loose, kept=kept, removals=indices(), detours=indices())
    return for_range(0, untried.sum(), consider, (graph, log, degrees, untried))[:2]


class _Weights(NamedTuple):
    now: Array
    direct: Array
    detours: Array


class _Links(NamedTuple):
    sets: Array
    degrees: Array


def _others(sets: Array, node: Array, kept: Array) -> Array:
    return get(sets, node) & kept & ~bit_sets.only(node, kept)


def _remove(graph: Graph, log: Log, degrees: Array, state: Array) -> tuple[Graph, Log, Array]:
    """Eliminate a state whose exits are listed. `degrees` [2, N] holds out- and in-degrees."""
    slot, kept = log.removals, log.kept & ~bit_sets.only(state, log.kept)
    escape, exits = get(log.escapes, slot), log.exits
    heads, tails = (get(sets, state) & kept for sets in (graph.heads, graph.tails))
    entries = log.entries.with_list(slot, tails, lambda a: get(graph.weights, a, state) / escape)[0]

    def joined(side: int, node: Array, more: Array, links: _Links) -> _Links:
        sets = put(links.sets, get(links.sets, node) | more, node)
        return _Links(
            sets, put(links.degrees, bit_sets.size(_others(sets, node, kept)), side, node)
        )

    def bypass_from(i: Array, carry: tuple[_Weights, _Links]) -> tuple[_Weights, _Links]:
        tail, visits = get(entries.others, i), get(entries.weights, i)

        def bypass(k: Array, weights: _Weights) -> _Weights:
            now, direct, detour = weights
            head = get(exits.others, k)
            direct = put(direct, get(now, tail, head), detour)
            # Reading the old weight from the log tells XLA that it can overwrite it in place.
            weight = get(direct, detour) + visits * get(exits.weights, k)
            return _Weights(put(now, weight, tail, head), direct, detour + 1)

        return for_range(*exits.span(slot), bypass, carry[0]), joined(_OUT, tail, heads, carry[1])

    start = _Weights(graph.weights, log.direct, log.detours), _Links(graph.heads, degrees)
    weights, outward = for_range(*entries.span(slot), bypass_from, start)
    inward = for_range(
        *exits.span(slot),
        lambda k, links: joined(_IN, get(exits.others, k), tails, links),
        _Links(graph.tails, outward.degrees),
    )
    log = log._replace(loose=put(log.loose, True, state), kept=kept, removals=slot + 1)
    log = log._replace(entries=entries, direct=weights.direct, detours=weights.detours)
    return Graph(weights.now, outward.sets, inward.sets), log, inward.degrees


def spread(log: Log, visits: Array, own: Array, keep: Callable[[Array, Array], Array]) -> Array:
    """Fill in the eliminated states' expected `visits` [N], from the retained states' departures.

    Each eliminated state also gets `own` external arrivals, and stores `keep(state, visits)`.
    """

    def fill(undone: Array, visits: Array) -> Array:
        slot = log.removals - 1 - undone

        def add(i: Array, total: Array) -> Array:
            return total + get(visits, get(log.entries.others, i)) * get(log.entries.weights, i)

        total = for_range(*log.entries.span(slot), add, own / get(log.escapes, slot))
        state = get(log.order, slot)
        return put(visits, keep(state, total), state)

    return for_range(0, log.removals, fill, visits)


def restore(
    source: Source, weights: Array, log: Log, counts: Array, visits: Array
) -> tuple[Array, Array, Source]:
    """Sample the full chain's `counts` [N, N] and `visits` [N], given the reduced chain's."""
    Carry = tuple[Array, Array, Array, Source]

    def put_back(undone: Array, carry: Carry) -> Carry:
        counts, visits, end, source = carry
        slot = log.removals - 1 - undone
        state, entries, exits = get(log.order, slot), log.entries.span(slot), log.exits.span(slot)

        def split_from(i: Array, carry: Carry) -> Carry:
            counts, passages, detour, source = carry
            tail, stays = get(log.entries.others, i), get(log.entries.weights, i)

            def split(k: Array, carry: Carry) -> Carry:
                counts, entered, detour, source = carry
                head = get(log.exits.others, k)
                odds = stays * get(log.exits.weights, k), get(log.direct, detour)
                whole = get(counts, tail, head)
                through, direct, source = when(
                    (whole > 0) & (odds[1] > 0),
                    lambda carry: draws.binomial(carry[2], carry[0], *odds),
                    (whole, zero_counts(), source),
                )
                counts = put(counts, direct, tail, head)
                counts = put(counts, get(counts, state, head) + through, state, head)
                return counts, entered + through, detour + 1, source

            start = counts, zero_counts(), detour, source
            counts, entered, detour, source = for_range(*exits, split, start)
            return put(counts, entered, tail, state), passages + entered, detour, source

        first = end - (entries[1] - entries[0]) * (exits[1] - exits[0])
        start = put(counts, 0, state), zero_counts(), first, source
        counts, passages, _, source = for_range(*entries, split_from, start)

        odds = get(log.escapes, slot), get(weights, state, state)
        loops, source = when(
            (passages > 0) & (odds[1] > 0),
            lambda carry: draws.negative_binomial(carry[1], passages, *odds),
            (zero_counts(), source),
        )
        return put(counts, loops, state, state), put(visits, passages + loops, state), first, source

    counts, visits, _, source = for_range(
        0, log.removals, put_back, (counts, visits, log.detours, source)
    )
    return counts, visits, source
