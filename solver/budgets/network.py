"""Potentials in a network of conductances, at a cost that follows its links."""

import heapq

import numpy as np

from brinkflow.core.arrays import Floats, Ints


def potentials(ends: Ints, links: Floats, grounded: Floats, sources: Floats) -> Floats:
    """Those at which each node passes on its source.

    A part that has no way to the ground passes on its sources less their mean, as least squares
    would have it. Nodes are taken out one by one, that with the fewest neighbours first, and these
    are linked to each other instead. No conductance is subtracted from another, so they may differ
    by any factor.

    Args:
        ends: Each link's two nodes, once in each order; shape (2, links).
        links: Their conductances, which are positive.
        grounded: Each node's conductance to a potential of zero.
    """
    count, leaks = len(sources), grounded.tolist()
    around: list[dict[int, float]] = [{} for _ in range(count)]
    for a, b, link in zip(*ends.tolist(), links.tolist(), strict=True):
        around[a][b] = link
    # What each node has gathered of the sources, and of a source of 1 at every node.
    gathered, nodes = sources.tolist(), [1.0] * count
    totals: dict[int, float] = {}
    queue = sorted((len(others), node) for node, others in enumerate(around))
    while queue:
        size, node = heapq.heappop(queue)
        if node in totals or size != len(others := around[node]):
            continue
        totals[node] = leaks[node] + sum(others.values())
        for a, link in others.items():
            share, own = link / totals[node], around[a]
            leaks[a] += share * leaks[node]
            gathered[a] += share * gathered[node]
            nodes[a] += share * nodes[node]
            for b, other in others.items():
                own[b] = own.get(b, 0.0) + share * other
            del own[a], own[node]
            heapq.heappush(queue, (len(own), a))

    found, means = [0.0] * count, [0.0] * count
    for node, total in reversed(totals.items()):
        if total == 0:
            means[node] = gathered[node] / nodes[node]
            continue
        means[node] = next((means[a] for a in around[node]), 0.0)
        pull = sum(link * found[a] for a, link in around[node].items())
        found[node] = (gathered[node] - means[node] * nodes[node] + pull) / total
    return np.array(found)
