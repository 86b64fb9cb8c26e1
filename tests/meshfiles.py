"""Small meshes for tests, as the text of MSH 2.2 files."""

import numpy as np


def msh(points, elements, names=(), numbers=None, solid=False, faces=()):
    """The text of a mesh file, with all its elements in one elementary entity.

    Args:
        elements: Pairs of a physical tag and a list of indices into `points`.
        names: Triples of a dimension, a physical tag and its name.
        numbers: The nodes' tags; by default 1, 2, and so on.
        solid: Whether the elements are 3D cells, and not lines and 2D cells.
        faces: More elements, which are not solid.
    """
    numbers = numbers or range(1, len(points) + 1)
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    if names:
        listed = [f'{dimension} {tag} "{name}"' for dimension, tag, name in names]
        lines += ["$PhysicalNames", str(len(names)), *listed, "$EndPhysicalNames"]
    lines += ["$Nodes", str(len(points))]
    for number, point in zip(numbers, points, strict=True):
        lines.append(" ".join([str(number), *(repr(float(x)) for x in (*point, 0)[:3])]))
    lines += ["$EndNodes", "$Elements", str(len(elements) + len(faces))]
    for number, (tag, nodes) in enumerate([*elements, *faces], 1):
        is_solid = solid and number <= len(elements)
        kind = {4: 4, 5: 7, 6: 6, 8: 5}[len(nodes)] if is_solid else len(nodes) - 1
        lines.append(f"{number} {kind} 2 {tag} 1 " + " ".join(str(numbers[i]) for i in nodes))
    return "\n".join([*lines, "$EndElements", ""])


CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
#: The cells of a cube. A digit is one of its corners, or 8 for its centre. Some are inside out.
CUTS = {
    "hexahedron": ["01234567"],
    "prism": ["012456", "032476"],
    "tetrahedron": ["0126", "0156", "0326", "0376", "0456", "0476"],
    "pyramid": ["01238", "45678", "01548", "12658", "23768", "30478"],
}


def shaken_cube(shape, n, seed=0, shake=0.15):
    """The unit cube in n³ divisions, with its nodes moved and numbered at random.

    Its sides, and the plane z = 1/2, stay flat.
    """
    random = np.random.default_rng(seed)
    index = np.indices([n + 1] * 3).reshape(3, -1).T
    free = (index > 0) & (index < n) & (2 * index != [-1, -1, n])
    points = (index + free * random.uniform(-shake, shake, index.shape)) / n
    cubes = (index[(index < n).all(axis=1)][:, None] + CUBE) @ [(n + 1) ** 2, n + 1, 1]
    cubes = np.column_stack([cubes, len(points) + np.arange(len(cubes))])
    points = np.vstack([points, points[cubes[:, :8]].mean(axis=1)])
    cells = [(1, cube[list(map(int, cut))]) for cube in cubes for cut in CUTS[shape]]
    return msh(points, cells, numbers=list(random.permutation(len(points)) + 1), solid=True)


def jittered(random, n=4):
    """The unit square in distorted cells of both shapes and orientations, in groups 1 and 2."""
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
