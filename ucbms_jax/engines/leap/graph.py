"""The part of a Markov chain that is reachable from the current state, as a sparse graph.

It has N = S + 1 nodes. The last is a source whose one edge leads to the current state, so that the
current state can be eliminated like any other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.arrays.control_flow import for_range
from ucbms_jax.arrays.counts import zero_counts
from ucbms_jax.arrays.indexing import get, put
from ucbms_jax.engines.leap import bit_sets


class Chain(NamedTuple):
    """A Markov chain with visit budgets, given as functions of the state."""

    width: Callable[[Array], Array]  # the number of outcomes
    outcome: Callable[[Array, Array], tuple[Array, Array]]  # outcome k: s' and probability
    budget: Callable[[Array], Array]  # the largest number of departures allowed


class Graph(NamedTuple):
    weights: Array  # [N, N], transition probabilities; defined only in the rows of reached nodes
    heads: Array  # [N] bit sets, each node's successors
    tails: Array  # [N] bit sets, each node's predecessors


class Reach(NamedTuple):
    """The nodes that can be reached."""

    nodes: Array  # [N + 1], of which the first `size` are valid; the source comes first
    size: Array
    mask: Array  # [N], without the source
    budgets: Array  # [N]

    @classmethod
    def of_source(cls, nodes: int) -> "Reach":
        listed = jnp.full(nodes + 1, nodes - 1, jnp.uint32)
        return cls(listed, indices() + 1, jnp.zeros(nodes, bool), zero_counts(nodes))


def indices(*shape: int) -> Array:
    return jnp.zeros(shape, jnp.uint32)


def explore(weights: Array, chain: Chain, position: Array) -> tuple[Graph, Reach]:
    """Search breadth first from `position`, overwriting the rows of `weights` that are reached."""
    nodes = len(weights)
    Carry = tuple[Graph, Reach]

    def with_edge(carry: Carry, tail: Array, head: Array, probability: Array) -> Carry:
        (weights, heads, tails), reach = carry
        head = head.astype(jnp.uint32)
        graph = Graph(
            put(weights, get(weights, tail, head) + probability, tail, head),
            bit_sets.with_member(heads, tail, head),
            bit_sets.with_member(tails, head, tail),
        )
        return graph, reach._replace(
            nodes=put(reach.nodes, head, reach.size),
            size=reach.size + ~get(reach.mask, head),
            mask=put(reach.mask, True, head),
        )

    def opened(carry: Carry, node: Array, budget: Array | int) -> Carry:
        graph, reach = carry
        graph = graph._replace(weights=put(graph.weights, 0, node))
        return graph, reach._replace(budgets=put(reach.budgets, budget, node))

    def visit(done: Array, node: Array, carry: Carry) -> tuple[Array, Array, Carry]:
        state = node.astype(jnp.int32)

        def follow(k: Array, carry: Carry) -> Carry:
            return with_edge(carry, node, *chain.outcome(state, k))

        carry = opened(carry, node, chain.budget(state))
        carry = for_range(0, chain.width(state), follow, carry)
        return done + 1, get(carry[1].nodes, done + 1), carry

    source, none = jnp.uint32(nodes - 1), bit_sets.empty(nodes, nodes)
    start = opened((Graph(weights, none, none), Reach.of_source(nodes)), source, 1)
    first = (
        indices() + 1,
        position.astype(jnp.uint32),
        with_edge(start, source, position, jnp.ones(())),
    )
    return lax.while_loop(lambda c: c[0] < c[2][1].size, lambda c: visit(*c), first)[2]
