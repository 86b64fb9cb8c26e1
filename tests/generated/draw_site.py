"""The kind of site, its mesh, its regions and what they are made of. All is in SI units."""

import itertools
from dataclasses import dataclass

import numpy as np
from draft import AXES, Block, Dice, MeshFile, RandomField, Raster, short, times

DENSITY, GRAVITY = 1000.0, 9.81
#: The manual's limits, for open water: a cell's aspect, with a margin; the contrast with its bed.
ASPECT, CONTRAST = 500, 1e18


@dataclass(frozen=True)
class Setting:
    """Pairs are ranges. `speed`, `eddy` and `mixing` are the open water's velocity, viscosity over
    the fluid's, and diffusion. `drop` drives water through the ground. In a map p is the head.
    """

    name: str
    length: tuple
    height: tuple
    permeability: tuple
    drop: tuple
    speed: tuple = ()
    eddy: tuple = (1, 1)
    mixing: tuple = (1e-10, 2e-9)
    viscosity: float = 1e-3
    gravity: bool = False
    is_map: bool = False


_IN_HEADS = {"viscosity": 1e-7, "is_map": True}
SETTINGS = (
    Setting(
        "lake", (50, 2000), (4, 40), (1e-18, 1e-11), (1e3, 5e4), (1e-5, 1e-2), (1, 1e5), (1e-6, 1),
        gravity=True,
    ),
    Setting(
        "river", (100, 2000), (20, 200), (1e-14, 1e-10), (0.05, 2), (0.03, 1), (1e3, 1e5),
        (1e-2, 1), **_IN_HEADS,
    ),
    Setting("aquifer map", (100, 5000), (100, 2000), (1e-14, 1e-9), (0.1, 20), **_IN_HEADS),
    Setting("aquifer section", (3, 1000), (1, 50), (1e-17, 1e-10), (1e2, 1e5), gravity=True),
    Setting(
        "flume", (0.3, 5), (0.1, 0.5), (1e-12, 1e-8), (1, 1e3), (1e-5, 1e-2), (1, 100),
        (1e-9, 1e-4), gravity=True,
    ),
    Setting("filter", (5e-3, 0.2), (5e-4, 5e-3), (1e-17, 1e-11), (1e2, 1e5), (1e-4, 0.1)),
    Setting(
        "tissue", (2e-4, 2e-3), (3e-5, 3e-4), (1e-18, 1e-14), (1e2, 3e3), (1e-4, 3e-3),
        viscosity=3e-3,
    ),
)  # fmt: skip


def draw_site(draft, dice):
    setting = draft.setting = dice.pick(*SETTINGS)
    counts = _lay_out(draft, dice)
    _mesh(draft, dice, counts)
    if not setting.is_map:
        draft.table("fluid").update(density=DENSITY, viscosity=setting.viscosity, inertia=False)
    if setting.gravity:
        draft.table("fluid")["gravity"] = [0.0] * (draft.dim - 1) + [-GRAVITY]
    viscosity = short(setting.viscosity * dice.decades(*setting.eddy))
    least = 0.0
    if any(block.is_open for block in draft.blocks):
        least = 2 * draft.cell.max() * np.median(draft.cell[[0, -1]]) / viscosity / CONTRAST
        if draft.ground and dice.chance(0.5):
            draft.table("interface")["beavers_joseph"] = dice.decades(0.1, 4)
    for block in draft.blocks:
        if block.is_open:
            draft.region(block).update(model="brinkman", viscosity=viscosity)
        else:
            _ground(draft, dice, block, least)


def _lay_out(draft, dice):
    """Layers along the last axis, and perhaps a lens. Returns the cells along each axis."""
    setting, dim = draft.setting, 3 if dice.chance(0.08) else 2
    if setting.speed:
        names = dice.pick(
            *3 * [("bed", "water")], ("base", "bed", "water"), ("bed", "water", "cover"), ("water",)
        )
    else:
        names = dice.pick(("bed",), ("base", "bed"), ("base", "bed", "cover"))
    if dim == 2:
        rows = [dice.whole(2 if name == "water" else 1, 3) + (len(names) == 1) for name in names]
        counts = [dice.whole(max(3, -(-10 // sum(rows))), min(8, 36 // sum(rows))), sum(rows)]
    else:
        rows = [1 + (len(names) == 1)] * len(names)
        counts = [*dice.pick((2, 1), (3, 1), (2, 2)), sum(rows)]
    height = short(dice.decades(*setting.height) / counts[-1], 2)
    length = short(min(dice.decades(*setting.length) / counts[0], ASPECT * height), 2)
    draft.cell = np.array([length, *[short(np.sqrt(length * height), 2)] * (dim - 2), height])

    def corner(*index):
        return np.array([short(value, 6) for value in draft.cell * index])

    levels, up = np.cumsum([0, *rows]), AXES[dim - 1]
    for name, first, last in zip(names, levels, levels[1:], strict=False):
        low, high = corner(*[0] * (dim - 1), first), corner(*counts[:-1], last)
        draft.blocks.append(Block(name, low, high, name == "water"))
        draft.region(draft.blocks[-1])["where"] = f"{low[-1]} < {up} < {high[-1]}"
    if dim == 2 and counts[1] > 2 and dice.chance(0.2):
        column, row = dice.whole(1, counts[0] - 2), dice.whole(1, counts[1] - 2)
        host = draft.blocks[np.searchsorted(levels, row, "right") - 1]
        if not host.is_open:
            lens = Block("lens", corner(column, row), corner(column + 1, row + 1), False, True)
            inside = f"{lens.low[0]} < x < {lens.high[0]} and {lens.low[1]} < y < {lens.high[1]}"
            draft.blocks.append(lens)
            draft.region(lens)["where"] = inside
            draft.region(host)["where"] += f" and not ({inside})"
    return counts


def _mesh(draft, dice, counts):
    mesh = draft.table("mesh")
    if dice.chance(0.2) and draft.blocks == draft.layers:
        mesh["file"] = _mixed_mesh(draft, dice, counts)
    elif draft.dim == 2:
        shape = dice.pick("quadrilateral", "quadrilateral", "triangle")
        mesh.update(rectangle=[[0.0, 0.0], draft.size.tolist()], cells=counts, shape=shape)
    else:
        shape = dice.pick("hexahedron", "hexahedron", "prism", "tetrahedron")
        mesh.update(box=[[0.0, 0.0, 0.0], draft.size.tolist()], cells=counts, shape=shape)
    if draft.dim == 2 and np.prod(counts) <= 20 and dice.chance(0.2):
        draft.table("discretization")["degree"] = 2


def _mixed_mesh(draft, dice, counts):
    """Points are moved along x, and some cells cut into triangles or pyramids."""
    shape = np.add(counts, 1)
    index = np.indices(shape).reshape(draft.dim, -1).T
    points = index * draft.cell
    inner = (index[:, 0] > 0) & (index[:, 0] < counts[0])
    points[inner, 0] += draft.cell[0] * dice.random.uniform(-0.25, 0.25, shape[0])[index[inner, 0]]
    points[inner, 0] += draft.cell.min() * dice.random.uniform(-0.15, 0.15, inner.sum())
    ring = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = np.array(ring if draft.dim == 2 else [(*xy, z) for z in (0, 1) for xy in ring])
    faces = [[0, 1, 2, 3], [7, 6, 5, 4], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]]
    cells = []
    for first in itertools.product(*map(range, counts)):
        cell = np.ravel_multi_index((corners + first).T, shape)
        if dice.chance(0.7):
            cells.append(cell.tolist())
        elif draft.dim == 2:
            cell = np.roll(cell, dice.whole(0, 1))
            cells += [cell[[0, 1, 2]].tolist(), cell[[0, 2, 3]].tolist()]
        else:
            cells += [[*cell[face].tolist(), len(points)] for face in faces]
            points = np.vstack([points, points[cell].mean(axis=0)])
    if draft.dim == 2 and (own := Dice(draft.seed, 98)).chance(0.5):
        points, cells = _curved(draft, own, points, cells)
    return MeshFile(points, cells)


def _curved(draft, dice, points, cells):
    """Cells of second order, whose inner edges bulge along x. So the layers stay flat."""
    middles = {}
    for cell in cells:
        for edge in [frozenset(pair) for pair in itertools.pairwise([*cell, cell[0]])]:
            cell.append(middles.setdefault(edge, len(points) + len(middles)))
    added = points[[list(edge) for edge in middles]].mean(axis=1)
    inner = abs(added[:, 0] / draft.size[0] - 0.5) < 0.499
    added[inner, 0] += draft.cell[0] * dice.random.uniform(-0.08, 0.08, inner.sum())
    return np.vstack([points, added]), cells


def _ground(draft, dice, block, least):
    """`least` is the lowest conductivity that the open water allows."""
    setting, region = draft.setting, draft.region(block)
    kind = dice.pick("even", "even", "even", "tensor", "random", "raster", "seam", "smooth")
    contrast = 1.0 if kind == "even" else dice.decades(2, 1e4 if kind == "seam" else 100)
    greatest = max(dice.decades(*setting.permeability) / setting.viscosity, least * contrast)
    block.conductivity, block.tightest = greatest, greatest / contrast
    units = {"conductivity": 1.0}
    if not setting.is_map:
        units["permeability"] = setting.viscosity
    if setting.gravity:
        units["hydraulic_conductivity"] = DENSITY * GRAVITY
    key = dice.pick(*units)
    pattern = _pattern(draft, dice, block, kind, short(1 / contrast))
    region.update({"model": "darcy", key: times(pattern, short(greatest * units[key]))})


def _pattern(draft, dice, block, kind, low):
    """A value between `low` and 1."""
    if kind == "tensor":
        angle = dice.pick(0, dice.between(-0.5, 0.5))
        normal = np.array([np.sin(angle), *[0] * (draft.dim - 2), np.cos(angle)])
        return (np.eye(draft.dim) - (1 - low) * np.outer(normal, normal)).tolist()
    if kind == "random":
        return RandomField(low, 1.0, dice.whole(0, 99))
    if kind == "raster":
        return raster(draft, dice, low)
    if kind == "seam":
        if dice.chance(0.5):
            return _dipping_layer(draft, dice, block, low)
        axis = dice.pick(0, -1, -1)
        at, half = block.point(dice)[axis], short(draft.cell[axis] * dice.decades(0.01, 0.3))
        return f"where(abs({AXES[: draft.dim][axis]} - {at}) < {half}, {low}, 1)"
    if kind == "smooth":
        return f"{low}^(0.5 + 0.5 * sin(x / {draft.size[0] * dice.between(0.15, 1):.3g}))"
    return 1.0


def _dipping_layer(draft, dice, block, low):
    """A thin one that is tighter or more open than its host, as an expression or a raster."""
    inside, outside = dice.pick((low, 1.0), (1.0, low))
    at, half = block.point(dice), short(draft.cell[-1] * dice.decades(0.1, 0.4))
    slope = short(dice.between(-0.6, 0.6) * draft.cell[-1] / draft.cell[0])
    if dice.chance(0.5):
        height = f"{AXES[draft.dim - 1]} - {at[-1]} - {slope} * (x - {at[0]})"
        return f"where(abs({height}) < {half}, {inside}, {outside})"
    extent = draft.size * [[-0.013], [1.017]]
    counts = np.rint(11 * draft.size / draft.cell).astype(int)
    x, up = (np.linspace(*extent[:, i], 2 * counts[i] + 1)[1::2] for i in (0, -1))
    pixels = np.where(abs(up[:, None] - at[-1] - slope * (x - at[0])) < half, inside, outside)
    return Raster(pixels if draft.dim == 2 else pixels[:, None], extent.tolist())


def raster(draft, dice, low):
    """Values between `low` and 1, on pixels that are finer or coarser than the cells."""
    dim = dice.pick(2, draft.dim)
    shape = [dice.whole(2, 24 if dim == 2 else 5) for _ in range(dim)]
    margins = dice.random.uniform(0.01, 0.1, (2, dim))
    extent = draft.size[:dim] * [-margins[0], 1 + margins[1]]
    return Raster(low ** dice.random.random(shape), extent.tolist())
