"""Solves a graph Laplacian's system: the potentials in a network of conductances."""

import heapq

import numpy as np

from brinkflow.core.arrays import Floats, Ints


def potentials(ends: Ints, conductances: Floats, to_ground: Floats, sources: Floats) -> Floats:
    """The potentials x with to_ground_a x_a + Σ_b conductance_ab (x_a - x_b) = source_a.

    A connected part that is not grounded has its mean source taken off, which gives a least-squares
    solution. The method is Gaussian elimination in the order of minimum degree, written as
    star-mesh transforms. No conductance is subtracted from another, so they may differ by any
    factor.

    Args:
        ends: Each link's two nodes, once in each order; shape (2, links).
        conductances: Those of the links, which are positive.
        to_ground: Each node's conductance to a potential of zero.
    """
    count = len(sources)
    links: list[dict[int, float]] = [{} for _ in range(count)]  # conductances, by neighbour
    for a, b, conductance in zip(*ends.tolist(), conductances.tolist(), strict=True):
        links[a][b] = conductance
    ground = to_ground.tolist()
    # Two right-hand sides are eliminated: the sources, and a source of 1 at every node.
    right = sources.tolist()
    ones = [1.0] * count

    pivots: dict[int, float] = {}  # in the order of elimination
    queue = sorted((len(neighbours), node) for node, neighbours in enumerate(links))
    while queue:
        degree, node = heapq.heappop(queue)
        neighbours = links[node]
        if node in pivots or degree != len(neighbours):  # an outdated entry
            continue
        pivots[node] = ground[node] + sum(neighbours.values())
        for a, conductance in neighbours.items():
            fraction = conductance / pivots[node]
            ground[a] += fraction * ground[node]
            right[a] += fraction * right[node]
            ones[a] += fraction * ones[node]
            for b, other in neighbours.items():
                links[a][b] = links[a].get(b, 0.0) + fraction * other
            del links[a][a], links[a][node]
            heapq.heappush(queue, (len(links[a]), a))

    x = [0.0] * count
    mean_source = [0.0] * count  # of each node's connected part, if that is not grounded
    for node, pivot in reversed(pivots.items()):
        if pivot == 0:  # the last node of such a part
            mean_source[node] = right[node] / ones[node]
            continue
        mean_source[node] = next((mean_source[a] for a in links[node]), 0.0)
        from_neighbours = sum(conductance * x[a] for a, conductance in links[node].items())
        x[node] = (right[node] - mean_source[node] * ones[node] + from_neighbours) / pivot
    return np.array(x)
