"""Layered ground for the benchmarks and tests of flat cells: a mesh file, and its case."""

import numpy as np

#: gmsh's numbers for the cells, and how one square of the plan is divided into their bases.
SHAPES = {"prism": (6, ([0, 1, 2], [0, 2, 3])), "hexahedron": (5, ([0, 1, 2, 3],))}
#: The corner of the site, in map coordinates, and the width of a cell, in metres.
ORIGIN, WIDTH = np.array([550_000.0, 6_100_000.0]), 60.0
#: Overrides that add a steady plume, which enters in a part of the west side.
SOLUTE = (
    "transport.steady=true",
    f"boundary.west.concentration='exp(-((y - {ORIGIN[1] + 150}) / 100) ** 2)'",
)


def write_site(
    folder,
    n,
    layers,
    aspect=300,
    decades=6,
    by_cell=False,
    shape="prism",
    unconfined=False,
    lake=False,
    seed=0,
):
    """Write the case of n x n squares in plan, and return its path. Units are metres and seconds.

    The layers slope and fold, and each one's thickness varies by a factor of three about the cells'
    width over `aspect`. Their conductivities span so many `decades`, in no order. Water flows from
    a head in the west to one in the east.

    Args:
        by_cell: Draw the conductivity anew for each cell, which is far harder.
        unconfined: Add rain, springs and a well, and let the upper layers fall dry.
        lake: Make a ninth of the top layer open water. In unconfined ground its level is free.
        seed: Unless it is zero, the nodes are numbered at random.
    """
    size, depth = n * WIDTH, layers * WIDTH / aspect
    i, j = np.indices((n + 1, n + 1)).reshape(2, -1)
    plan = np.column_stack([i, j]) / n
    if shape == "prism":  # flat hexahedra would twist out of shape
        is_inner = (plan > 0) & (plan < 1)
        plan += is_inner * np.random.default_rng(1).uniform(-0.2, 0.2, plan.shape) / n
    x, y = plan.T
    phases = 2.4 * np.arange(layers)[:, None]
    thickness = WIDTH / aspect * (1 + 0.5 * np.sin(7 * x + 5 * y * np.cos(phases) + phases))
    land = depth * (0.6 * (0.5 - x) + 0.08 * (np.sin(9 * x) + np.cos(7 * y)))
    in_lake = abs(np.column_stack([i, j]) / n - 0.5).max(axis=1) <= 1 / 6 + 1e-9
    if lake:
        from_shore = (abs(plan - 0.5).max(axis=1) - 1 / 6).clip(0) * ~in_lake
        level = -0.2 * depth
        land = level + (land - level) * np.minimum(1, 5 * from_shore)
    heights = land - np.vstack([0 * x, thickness.cumsum(axis=0)])[::-1]
    points = np.column_stack([np.tile(ORIGIN + size * plan, (layers + 1, 1)), heights.ravel()])

    kind, division = SHAPES[shape]
    squares = np.flatnonzero((i < n) & (j < n))[:, None] + [0, n + 1, n + 2, 1]
    bases = squares[:, division].reshape(-1, len(division[0]))
    floors = bases + len(plan) * np.arange(layers)[:, None, None]
    cells = np.concatenate([floors, floors + len(plan)], axis=2)
    is_water = lake & in_lake[bases].all(axis=1)
    region = np.repeat(np.arange(layers)[:, None] + 10, len(bases), axis=1)
    region[-1, is_water] = 2
    top = cells[-1, :, bases.shape[1] :]
    names = [f'3 {k + 10} "layer{k}"' for k in range(layers)]
    names += ['2 3 "land"', *(['3 2 "lake"', '2 4 "surface"'] if lake else [])]
    number = 1 + np.arange(len(points))
    if seed:
        np.random.default_rng(seed).shuffle(number)
    with open(folder / "site.msh", "w") as file:
        file.write(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n{len(names)}\n")
        file.write("\n".join(names) + f"\n$EndPhysicalNames\n$Nodes\n{len(points)}\n")
        np.savetxt(
            file, np.column_stack([number, points])[number.argsort()], "%d %.17g %.17g %.17g"
        )
        file.write(f"$EndNodes\n$Elements\n{len(top) + region.size}\n")
        first = 1
        for code, tags, nodes in (
            (top.shape[1] - 1, 3 + is_water, top),
            (kind, region.ravel(), cells.reshape(region.size, -1)),
        ):
            head = np.broadcast_arrays(first + np.arange(len(tags)), code, 2, tags, tags)
            np.savetxt(file, np.column_stack([*head, number[nodes]]), "%d")
            first += len(tags)
        file.write("$EndElements\n")

    west, east = ORIGIN[0] + 1e-3, ORIGIN[0] + size - 1e-3
    case = f"""
units = {{ length = "m", time = "s" }}
mesh.file = "site.msh"
boundary.west = {{ where = "x < {west}", head = {0.05 * depth} }}
boundary.east = {{ where = "x > {east}", head = {-0.6 * depth} }}
"""
    tightness = (0.618 * np.arange(layers) % 1).argsort().argsort() / (layers - 1)
    ground = 'model = "darcy", porosity = 0.3, dispersivity = [10, 1, 0.1], diffusion = 1e-9'
    ground += f", unconfined = {str(unconfined).lower()}"
    for k in range(layers):
        K = 1e-3 / 10 ** (decades * tightness[k])
        if by_cell:
            K = f'{{ random = "log-uniform", min = {1e-3 / 10**decades}, max = 1e-3, seed = {k} }}'
        case += f"region.layer{k} = {{ {ground}, hydraulic_conductivity = {K} }}\n"
    if unconfined:
        rain = 1e-3 / 10 ** (decades / 2) * (depth / size) ** 2 / 2
        at = ", ".join(map(str, ORIGIN + size * np.array([0.77, 0.41])))
        screen = f"[[{at}, {-0.9 * depth}], [{at}, {-0.6 * depth}]]"
        case += f"boundary.land = {{ recharge = {rain}, seepage = true }}\n"
        case += f"well.supply = {{ screen = {screen}, rate = {-0.3 * rain * size**2} }}\n"
    if lake:
        case += 'region.lake = { model = "brinkman", viscosity = 1 }\n'
        surface = "free_surface = true" if unconfined else f"head = {level}"
        case += f"boundary.surface = {{ {surface} }}\n"
    (folder / "site.toml").write_text(case)
    return folder / "site.toml"
