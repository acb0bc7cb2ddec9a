"""Questions about a directed graph of states, given as vectors of edge ends."""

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
    """[S], the states that some path from a source reaches, the sources included."""
    root, starts = len(sources), np.flatnonzero(sources)
    graph = adjacency(root + 1, np.append(tails, 0 * starts + root), np.append(heads, starts))
    reached = np.zeros(root + 1, bool)
    reached[csgraph.breadth_first_order(graph, root, True, False)] = True
    return reached[:root]


def hops(sources: NDArray[np.bool_], tails: NDArray[Any], heads: NDArray[Any]) -> NDArray[Any]:
    """[S], the fewest edges on a path from a source; inf where there is none."""
    graph, starts = adjacency(len(sources), tails, heads), np.flatnonzero(sources)
    return np.asarray(csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True))


def classes(size: int, tails: NDArray[Any], heads: NDArray[Any]) -> tuple[Any, NDArray[np.bool_]]:
    """[S], the number of each state's communicating class, and whether no edge leaves that."""
    _, numbers = csgraph.connected_components(adjacency(size, tails, heads), connection="strong")
    return numbers, ~np.isin(numbers, numbers[tails][numbers[tails] != numbers[heads]])


def closed_classes(size: int, tails: NDArray[Any], heads: NDArray[Any]) -> NDArray[np.intp]:
    """The sizes of the closed ones."""
    numbers, is_closed = classes(size, tails, heads)
    return np.unique(numbers[is_closed], return_counts=True)[1]
