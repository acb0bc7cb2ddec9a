"""Algorithms on a directed graph of states, whose edge i runs from `tails[i]` to `heads[i]`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array


def adjacency(size: int, tails: NDArray[Any], heads: NDArray[Any]) -> csr_array:
    ends = tails.astype(np.int32), heads.astype(np.int32)
    return csr_array((np.ones(len(tails)), ends), shape=(size, size))


def reachable(
    sources: NDArray[np.bool_], tails: NDArray[Any], heads: NDArray[Any]
) -> NDArray[np.bool_]:
    """[S], whether each state is reachable from a source, the sources included."""
    root, starts = len(sources), np.flatnonzero(sources)
    graph = adjacency(root + 1, np.append(tails, 0 * starts + root), np.append(heads, starts))
    reached = np.zeros(root + 1, bool)
    reached[csgraph.breadth_first_order(graph, root, True, False)] = True
    return reached[:root]


def hops(sources: NDArray[np.bool_], tails: NDArray[Any], heads: NDArray[Any]) -> NDArray[Any]:
    """[S], the length of the shortest path from any source; inf if there is no path."""
    graph, starts = adjacency(len(sources), tails, heads), np.flatnonzero(sources)
    return np.asarray(csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True))


def bandwidth(size: int, tails: NDArray[Any], heads: NDArray[Any]) -> int:
    """The longest edge, with the states in an order that keeps edges short."""
    places = np.argsort(csgraph.reverse_cuthill_mckee(adjacency(size, tails, heads)))
    return int(abs(places[tails] - places[heads]).max(initial=0))


def classes(size: int, tails: NDArray[Any], heads: NDArray[Any]) -> tuple[Any, NDArray[np.bool_]]:
    """[S], the index of each state's communicating class, and [S], whether that is closed."""
    _, numbers = csgraph.connected_components(adjacency(size, tails, heads), connection="strong")
    return numbers, ~np.isin(numbers, numbers[tails][numbers[tails] != numbers[heads]])


def closed_classes(size: int, tails: NDArray[Any], heads: NDArray[Any]) -> NDArray[np.intp]:
    """The sizes of the closed communicating classes."""
    numbers, is_closed = classes(size, tails, heads)
    return np.unique(numbers[is_closed], return_counts=True)[1]


def from_the_start(mdp: Any) -> NDArray[np.bool_]:
    """[..., S], the states that a run can reach, in an MDP or in each member of a stack."""
    possible = (mdp.probabilities > 0) & mdp.allowed[..., None]
    tails, *_ = np.nonzero(possible.reshape(-1, *possible.shape[-2:]))
    heads = tails - tails % mdp.num_states + mdp.successors[possible]
    return reachable(mdp.start.ravel() > 0, tails, heads).reshape(mdp.start.shape)
