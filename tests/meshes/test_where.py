"""A `where` must select about as much as it describes."""

import pytest
from mpi4py import MPI

from brinkflow import Boundary, Case, InputError, Mesh, Region
from brinkflow.casefile.resolve import resolve
from brinkflow.meshes.build import build_mesh

SHAPES = ["quadrilateral", "triangle", "hexahedron", "prism", "tetrahedron"]


def build(shape, inner=None, boundary="x < x0 + 0.01"):
    """Ten cells of 1 by 0.1 along each of x and y, at map coordinates."""
    low, high, cells = ["x0", 0, 0], ["x0 + 10", 1, 1], [10, 10, 2]
    mesh = Mesh(box=[low, high], cells=cells, shape=shape)
    if shape in SHAPES[:2]:
        mesh = Mesh(rectangle=[low[:2], high[:2]], cells=cells[:2], shape=shape)
    conditions = {"inner": inner, "outer": f"not ({inner})"} if inner else {"all": 1}
    case = Case(
        parameters={"x0": 512000},
        mesh=mesh,
        region={n: Region(where=w, model="darcy", conductivity=1) for n, w in conditions.items()},
        boundary={"open": Boundary(where=boundary, pressure=0)},
    )
    build_mesh(resolve(case), MPI.COMM_SELF)


@pytest.mark.parametrize("shape", SHAPES)
def test_regions(shape):
    build(shape, "0.3 < y < 0.504")
    with pytest.raises(InputError, match=r"inner.where: it describes an? \w+ of 2.15, .* have 2\."):
        build(shape, "0.3 < y < 0.515")
    with pytest.raises(InputError, match=r"inner.where: it describes an? \w+ of 1.1, .* have 1\."):
        build(shape, "y < 0.1 or 0.505 < y < 0.515")


@pytest.mark.parametrize("shape", SHAPES)
def test_boundaries(shape):
    """A margin that reaches round the corners of a side does not count."""
    build(shape, boundary="x < x0 + 0.2")
    build(shape, boundary="x == x0")
    build(shape, boundary="y > 0.999 and x0 + 2 < x < x0 + 5.1")
    with pytest.raises(InputError, match=r"open.where: it describes an? \w+ of 3.25, .* have 3\."):
        build(shape, boundary="y > 0.999 and x0 + 2 < x < x0 + 5.25")
