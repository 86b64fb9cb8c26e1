"""Moving particles of water through a flow that does not change, and from rank to rank.

`tracer.c` has the method. A sink withdraws the share rate / θ of the water in it in each unit of
time. A particle sums that along its way, and is withdrawn when the sum reaches a number of its own.
It has one such number for the wells, and one for all other sinks.
"""

from collections.abc import Sequence
from enum import Enum, IntEnum
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import Route, reduce
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.library import load_library
from brinkflow.solver.pathlines.field import WaterField

#: A particle, as `tracer.c` lays it out.
PARTICLE = np.dtype(
    [
        ("line", np.int64),  # the number of its line
        ("status", np.int64),
        ("subcell", np.int64),
        ("points", np.int64),  # how many points of its line have been kept
        ("steps", np.int64),
        ("short_steps", np.int64),
        ("well", np.int64),  # that in whose subcells it is, or -1
        ("passes", np.int64),  # how often it has gone through a well's screen
        ("barycentric", float, 4),
        ("position", float, 3),
        ("age", float),
        ("until_well", float),  # what is left of its two numbers
        ("until_sink", float),
        ("kept", float, 3),  # the latest point that was kept; in a well, where it came in
        ("kept_age", float),
        ("slowest", float, 3),  # bounds on the velocity along a chord from there
        ("fastest", float, 3),
    ]
)
type Particles = NDArray[Any]

_OUTER, _ON_OTHER_RANK = -1, -2
_WALL, _STOP = 1, 2
#: The rows of points that one call of the C code may fill.
_CAPACITY = 2**17
_MOST_POINTS = 30_000_000


class Detail(Enum):
    """How far a line may be off between its points: as a share of a subcell, and of the mesh."""

    ENDS_ONLY = np.inf, np.inf
    TO_DRAW = 0.3, 2e-3
    TO_MEASURE = 3e-3, 2e-3


class Status(IntEnum):
    """What has become of a particle."""

    MOVING = 0
    #: It has reached the age up to which it was to move.
    WAITING = 1
    ON_OTHER_RANK = 2
    AT_BOUNDARY = 3
    #: It is on the face by which it would enter a region that ends it.
    IN_REGION = 4
    IN_WELL = 5
    IN_SINK = 6
    #: It is in still water for ever, or has taken the most steps.
    ENDLESS = 7
    PAST_WELL = 8


def new_particles(
    mesh: SplitMesh, lines: Ints, subcells: Ints, reference: Floats, ages: Floats | float
) -> Particles:
    """Particles at reference points (n, dim) of some subcells, which nothing withdraws."""
    particles = np.zeros(len(lines), PARTICLE)
    barycentric = simplex.hats(reference).T.clip(0)
    barycentric /= barycentric.sum(axis=1, keepdims=True)
    corners = mesh.x[subcells]
    offsets = np.einsum("nv,nvd->nd", barycentric, corners - corners[:, :1])
    particles["line"] = lines
    particles["subcell"] = subcells
    particles["well"] = -1
    particles["barycentric"][:, : mesh.dim + 1] = barycentric
    particles["position"][:, : mesh.dim] = corners[:, 0] + offsets
    particles["kept"] = particles["position"]
    particles["age"] = particles["kept_age"] = ages
    particles["until_well"] = particles["until_sink"] = np.inf
    particles["slowest"], particles["fastest"] = -np.inf, np.inf
    return particles


class Tracer:
    """Moves particles on one mesh. Collective.

    Attributes:
        neighbours: For each facet of each subcell, (dim + 1) subcell + facet of its other side;
            negative if this rank has none. Shape (subcells, dim + 1).
    """

    def __init__(self, mesh: SplitMesh, elements: Elements) -> None:
        self.mesh = mesh
        self.elements = elements
        dim, comm = mesh.dim, mesh.comm
        own = np.column_stack([np.full(mesh.count, comm.rank), mesh.everywhere])
        self._rank_across, self._subcell_across = mesh.across(own).astype(np.int32).T
        self.neighbours = np.empty((mesh.count, dim + 1), np.int32)
        is_here = self._rank_across == comm.rank
        self.neighbours[:, 0] = np.where(is_here, (dim + 1) * self._subcell_across, _ON_OTHER_RANK)
        self.neighbours[mesh.outer, 0] = _OUTER
        places = mesh.links + mesh.links // dim + 1
        self.neighbours.ravel()[places] = places[:, ::-1]

        library = load_library(
            comm, __file__, DIM=dim, DEGREE=elements.degree, TERMS=elements.terms
        )
        self._advance = library.bound(
            "move_particles", mesh.x, self.neighbours, *_monomials(elements)
        )
        self._points = np.empty((_CAPACITY, dim + 4))

    def advance(
        self,
        particles: Particles,
        field: WaterField,
        direction: int,
        until: float,
        most_steps: float,
        stop_in: Sequence[int] = (),
        stay_in_well: bool = False,
        detail: Detail = Detail.ENDS_ONLY,
    ) -> tuple[Particles, list[Floats]]:
        """Move the particles that are `MOVING` until none is.

        Args:
            direction: 1 with the flow, or -1 against it.
            until: The age at which they wait.
            stop_in: The regions on entering which they end.
            stay_in_well: Whether they end where they leave the wells' subcells.

        Raises:
            InputError: If the lines would have too many points.

        Returns:
            The particles that this rank then has, and the points that it has kept. A point is a row
            of its line, its place among that line's points, its age, its coordinates, and its
            subcell.
        """
        mesh = self.mesh
        gates = np.where(field.is_wall, _WALL, 0).astype(np.uint8)
        if stop_in:
            gates[np.isin(mesh.region_across, stop_in) & (mesh.region_across != mesh.region)] = (
                _STOP
            )
        flow = gates, field.velocity, field.content, *field.sinks(direction), direction
        of_subcell, of_mesh = detail.value
        slack = np.r_[of_subcell, of_mesh * np.ptp(mesh.box, axis=0)]
        limits = until, most_steps, stay_in_well, slack
        kept: list[Floats] = []
        room = _MOST_POINTS
        while True:
            while room > 0 and len(moving := np.flatnonzero(particles["status"] == Status.MOVING)):
                rest = particles[moving[0] :]
                count = self._advance(
                    *flow, *limits, len(rest), rest.view(np.uint8), _CAPACITY, self._points
                )
                kept.append(self._points[:count].copy())
                room -= count
            leaves = particles["status"] == Status.ON_OTHER_RANK
            leaving, points = reduce(mesh.comm, [leaves.sum(), _MOST_POINTS - room])
            if points >= _MOST_POINTS:
                raise InputError(
                    f"the lines would have more than the limit of {_MOST_POINTS:,} points. Give "
                    "fewer of them, or a smaller `end`."
                )
            if not leaving:
                return particles, kept
            particles = np.concatenate([particles[~leaves], self._handed_over(particles[leaves])])

    def _handed_over(self, leaving: Particles) -> Particles:
        """The particles that come to this rank, for those that leave it."""
        route = Route(self.mesh.comm, self._rank_across[leaving["subcell"]])
        leaving["subcell"] = self._subcell_across[leaving["subcell"]]
        leaving["status"] = Status.MOVING
        rows = route.send(leaving.view(np.uint8).reshape(-1, PARTICLE.itemsize))
        return rows.view(PARTICLE)[:, 0]


def _monomials(elements: Elements) -> tuple[Floats, Ints]:
    """`to_monomials` and `factors` of `tracer.h`."""
    axes = range(elements.dim)
    products = [
        each
        for degree in range(elements.degree + 1)
        for each in combinations_with_replacement(axes, degree)
    ]
    factors = [(products.index(each[:-1]), products.index(each[-1:])) for each in products]
    nodes = simplex.lattice(elements.dim, elements.degree)
    values = np.column_stack([nodes[:, list(each)].prod(axis=1) for each in products])
    to_monomials = np.linalg.solve(values, elements.basis(nodes)).T
    return np.ascontiguousarray(to_monomials), np.array(factors, np.int32)
