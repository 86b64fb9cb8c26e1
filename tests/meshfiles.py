"""MSH 2.2 files written by hand."""

import numpy as np


def msh(points, elements, names=(), numbers=None):
    """`elements` are (physical tag, node indices). All stand in one elementary entity."""
    numbers = numbers or range(1, len(points) + 1)
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    if names:
        listed = [f'{dimension} {tag} "{name}"' for dimension, tag, name in names]
        lines += ["$PhysicalNames", str(len(names)), *listed, "$EndPhysicalNames"]
    lines += ["$Nodes", str(len(points))]
    for number, point in zip(numbers, points, strict=True):
        lines.append(" ".join([str(number), *(repr(float(x)) for x in (*point, 0)[:3])]))
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    for number, (tag, nodes) in enumerate(elements, 1):
        lines.append(
            f"{number} {len(nodes) - 1} 2 {tag} 1 " + " ".join(str(numbers[i]) for i in nodes)
        )
    return "\n".join([*lines, "$EndElements", ""])


def jittered(random, n=4):
    """The unit square in shaken cells of both shapes and orientations, in groups 1 and 2."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1)
    points[1:-1, 1:-1] += random.uniform(-0.25, 0.25, (n - 1, n - 1, 2)) / n
    node, cells = np.arange((n + 1) ** 2).reshape(n + 1, -1), []
    for j, i in np.ndindex(n, n):
        a, b, c, d = node[j, i], node[j, i + 1], node[j + 1, i + 1], node[j + 1, i]
        cells += [[a, b, c, d]] if random.random() < 0.5 else [[a, b, c], [a, c, d]]
    tags = [1, 2, *random.integers(1, 3, len(cells) - 2)]
    elements = [
        (tag, cell[:: random.choice([1, -1])]) for tag, cell in zip(tags, cells, strict=True)
    ]
    return msh(points.reshape(-1, 2), elements, numbers=list(3 * random.permutation(node.size) + 2))
