"""The columns of layered meshes, and partitions that keep them whole."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from brinkflow.casefile.load import read_case
from brinkflow.casefile.resolve import resolve
from brinkflow.meshes import partition, topology
from brinkflow.meshes.build import build_mesh
from brinkflow.meshes.columns import find_columns

GROUND = """
region.ground = { where = 1, model = "darcy", conductivity = 1 }
boundary.left.pressure = 1
"""
SLAB = "mesh = { box = [[5e5, 6e6, 0], [500600, 6000400, 3]], cells = [6, 4, 3] }" + GROUND
SECTION = "mesh = { rectangle = [[5e5, 0], [500600, 3]], cells = [6, 3] }" + GROUND


@pytest.fixture
def primal(write):
    def build(case, *sets):
        return build_mesh(resolve(read_case(write(case), sets)), MPI.COMM_SELF).primal

    return build


@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.parametrize(
    ("case", "shape", "count", "height"),
    [
        (SLAB, "hexahedron", 24, 3),
        (SLAB, "prism", 48, 3),
        (SECTION, "quadrilateral", 6, 3),
        (SECTION, "triangle", 6, 6),
    ],
)
def test_layers_stand_in_columns(primal, case, shape, count, height, refine):
    mesh = primal(case, f"mesh.shape={shape}", f"mesh.refine={refine}")
    columns = find_columns(MPI.COMM_SELF, mesh)
    dim = len(columns.up)
    assert columns.is_layered and columns.is_upright.all()
    expected = [height * 2**refine] * count * 2 ** ((dim - 1) * refine)
    assert np.bincount(columns.of_cell).tolist() == expected


def test_tetrahedra_of_prisms_stand_in_columns(primal):
    columns = find_columns(MPI.COMM_SELF, primal(SLAB, "mesh.shape=tetrahedron"))
    assert np.bincount(columns.of_cell).tolist() == [9] * 48


def test_layers_may_lie_any_way(primal):
    mesh = primal(SLAB, "mesh.shape=prism")
    rotation, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))
    columns = find_columns(MPI.COMM_SELF, replace(mesh, corners=mesh.corners @ rotation.T))
    assert abs(columns.up @ rotation[:, 2]) == pytest.approx(1)
    assert np.bincount(columns.of_cell).tolist() == [3] * 48


@pytest.mark.parametrize("top", [300, 3000], ids=["cubes", "needles"])
def test_other_cells_make_no_layers(primal, top):
    mesh = primal(SLAB, f"mesh.box=[[0, 0, 0], [600, 400, {top}]]", "mesh.shape=hexahedron")
    assert not find_columns(MPI.COMM_SELF, mesh).is_layered


@pytest.mark.parametrize("ranks", [2, 3, 7])
def test_ranks_get_whole_columns_and_equal_shares(primal, ranks):
    lake = "region={lake={where='z > 2 and x < 500200', model='brinkman', viscosity=1}, "
    lake += "ground={where='z < 2 or x > 500200', model='darcy', conductivity=1}}"
    mesh = primal(SLAB, "mesh.shape=prism", "mesh.refine=1", lake)
    rank = partition._ranks(mesh, topology.neighbours(mesh.faces()), ranks)
    plan = mesh.corners[:, :6, :2].mean(axis=1).round(3)
    assert len(np.unique(np.column_stack([plan, rank]), axis=0)) == 192
    assert np.ptp(np.bincount(rank, minlength=ranks)) <= 2 * 6
    assert np.ptp(np.bincount(rank[mesh.pool >= 0], minlength=ranks)) <= 2
