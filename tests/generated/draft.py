"""A case as it is drawn: the tables of its file, and what the laws must know of it."""

from dataclasses import dataclass, field

import numpy as np

AXES = "xyz"
#: The tables of a case file that have a NAME.
NAMED = ("series", "region", "boundary", "well", "solute", "profile", "spill")


class Dice:
    """Random numbers of three digits, as a user would type them."""

    def __init__(self, *seed):
        self.random = np.random.default_rng(seed)

    def chance(self, probability):
        return bool(self.random.random() < probability)

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def whole(self, low, high):
        return int(self.random.integers(low, high + 1))

    def between(self, low, high):
        return short(self.random.uniform(low, high))

    def decades(self, low, high):
        return short(np.exp(self.random.uniform(np.log(low), np.log(high))))


def short(number, digits=3):
    return float(f"{number:.{digits}g}")


def times(value, factor):
    """A number, an expression, a field or a list of them, times a number or an expression."""
    if isinstance(value, list):
        return [times(entry, factor) for entry in value]
    if isinstance(value, RandomField):
        return RandomField(value.low * factor, value.high * factor, value.seed)
    if isinstance(value, Raster):
        return Raster(value.pixels * factor, value.extent)
    if value == 0 or factor == 1:
        return value
    if isinstance(value, str) or isinstance(factor, str):
        return " * ".join(f"({v})" if isinstance(v, str) else str(v) for v in (value, factor))
    return value * factor


def plus(value, term):
    return f"{value} + {term}" if isinstance(value, str) or isinstance(term, str) else value + term


@dataclass
class RandomField:
    low: float
    high: float
    seed: int


@dataclass
class Raster:
    """`pixels` are indexed by (y, x) or (z, y, x), and every coordinate rises with its index."""

    pixels: np.ndarray
    extent: list


@dataclass
class MeshFile:
    """`cells` are lists of indices into `points`, in gmsh's order."""

    points: np.ndarray
    cells: list


@dataclass
class Block:
    """A region's box, with the sizes that it was drawn to have.

    `conductivity` is the greatest in ground, and `tightest` the least. `flux` is the water that
    should pass, which is a scale even for a region at rest. `capacity` is R φ times the volume.
    """

    name: str
    low: np.ndarray
    high: np.ndarray
    is_open: bool
    is_lens: bool = False
    conductivity: float = 0.0
    tightest: float = 0.0
    flux: float = 0.0
    diffusion: float = 0.0
    capacity: float = 0.0

    @property
    def size(self):
        return self.high - self.low

    @property
    def volume(self):
        return float(self.size.prod())

    @property
    def section(self):
        """The area across x."""
        return float(self.size[1:].prod())

    def point(self, dice):
        """Never a round share of the box, so that it lies on no face of the mesh."""
        shares = dice.random.uniform(0.05, 0.95, len(self.low))
        return [short(value, 6) for value in self.low + self.size * shares]


@dataclass
class Draft:
    """`case` has the tables of the case file, but every solute is named, and each concentration
    or source of solute is a table by solute. The name of a boundary, a well, a probe or a profile
    starts with that of its region and an underscore.

    `traits` are words by which the laws tell whether they apply. `drop` is the pressure that drives
    water through the ground, and `least_drop` the smallest difference of given pressures that
    matters. `duration` is the time in which something happens, and `reaction_time` the longest
    that a reaction needs to settle. `sizes` has each solute's typical concentration, and `bounds`
    the range that it cannot leave.
    """

    seed: int
    setting: object = None
    case: dict = field(default_factory=dict)
    blocks: list = field(default_factory=list)
    cell: np.ndarray = None
    traits: set = field(default_factory=set)
    drop: float = 0.0
    least_drop: float = 0.0
    duration: float = 0.0
    reaction_time: float = 0.0
    sizes: dict = field(default_factory=dict)
    bounds: dict = field(default_factory=dict)

    @property
    def dim(self):
        return len(self.cell)

    @property
    def size(self):
        """Of the whole mesh, which starts at the origin."""
        return np.max([block.high for block in self.blocks], axis=0)

    @property
    def layers(self):
        """From the bottom up."""
        return [block for block in self.blocks if not block.is_lens]

    @property
    def ground(self):
        return [block for block in self.blocks if not block.is_open]

    def table(self, *path):
        """The table at this dotted key, made if need be."""
        table = self.case
        for key in path:
            table = table.setdefault(key, {})
        return table

    def region(self, block):
        return self.table("region", block.name)

    def block_of(self, name):
        return next(block for block in self.blocks if block.name == name.partition("_")[0])

    def patch(self, dice, block):
        """A ball or a box within a block, mostly finer than a cell: its condition and volume."""
        half = np.minimum(self.cell * dice.decades(0.05, 1), block.size / 5)
        centre = block.low + block.size * dice.random.uniform(0.25, 0.75, self.dim)
        self.traits.add("fine data")
        offsets = [f"{axis} - {at:.5g}" for axis, at in zip(AXES, centre, strict=False)]
        if dice.chance(0.5):
            sides = [f"abs({o}) < {h:.3g}" for o, h in zip(offsets, half, strict=True)]
            return f"({' and '.join(sides)})", float((2 * half).prod())
        radius = short(half.min())
        ball = " + ".join(f"({offset})^2" for offset in offsets)
        return f"(sqrt({ball}) < {radius})", (np.pi, 4 / 3 * np.pi)[self.dim - 2] * radius**self.dim

    def history(self, dice, slow=False):
        """An expression in t, between 0 and 1. A slow one has no brief event."""
        end = self.duration
        start, width = short(end * dice.between(0.02, 0.5)), end * dice.decades(1e-4, 0.4)
        width = short(end * dice.between(0.15, 0.4) if slow else width)
        kind = dice.pick("first", "pulse", "switch", "bell", "wave", "series")
        if kind != "series":
            return {
                "first": f"t < {width}",
                "pulse": f"{start} < t < {start + width:.9g}",
                "switch": f"t > {start}",
                "bell": f"exp(-((t - {start}) / {width})^2)",
                "wave": f"0.5 + 0.5 * sin(2 * pi * t / {end * dice.between(0.6, 2):.3g})",
            }[kind]
        name, rows = f"record{len(self.table('series'))}", dice.whole(1, 4)
        inner = sorted({short(end * dice.between(0.05, 0.95)) for _ in range(rows)})
        self.table("series")[name] = {
            "times": [0.0, *inner, 1.5 * end],
            "values": [dice.pick(0.0, 1.0, dice.between(0, 1)) for _ in range(len(inner) + 2)],
            "interpolation": dice.pick("linear", "step"),
        }
        return name
