"""A split mesh can serve many solves, and `mesh_inputs` tells which problems can share one."""

import gc
import weakref

import pytest
from mpi4py import MPI

from brinkflow.casefile.load import read_case
from brinkflow.meshes.build import build_mesh, mesh_inputs
from brinkflow.start import problem_of

CASE = """
parameters = { length = 2, level = 0.5, k = 1, drop = 1 }
mesh = { rectangle = [[0, 0], ["length", 1]], cells = [4, 4] }
region.bed = { where = "y < level", model = "darcy", conductivity = "k" }
region.lake = { where = "y > level", model = "brinkman", viscosity = 1 }
boundary.left.pressure = "drop"
boundary.out = { where = "x > length - 0.01", pressure = 0 }
"""


@pytest.fixture
def problem(write):
    return lambda *sets, text=CASE: problem_of(read_case(write(text), sets), MPI.COMM_SELF)


def test_inputs_are_equal_if_the_mesh_is(problem):
    inputs = mesh_inputs(problem())
    for change in ("parameters.k=3", "parameters.drop=2", "discretization.degree=2"):
        assert mesh_inputs(problem(change)) == inputs, change
    for change in (
        "parameters.length=3",
        "parameters.level=0.25",
        "mesh.refine=1",
        "mesh.shape=triangle",
        "boundary.top.pressure=0",
        "boundary.out.where='y < 0.01'",
    ):
        assert mesh_inputs(problem(change)) != inputs, change
    all_darcy = CASE.replace('"brinkman", viscosity', '"darcy", conductivity')
    assert mesh_inputs(problem(text=all_darcy)) != inputs


def test_a_mesh_is_freed_as_soon_as_it_is_dropped(problem):
    mesh = build_mesh(problem(), MPI.COMM_SELF)
    alive = [
        weakref.ref(part) for part in (mesh, mesh.primal, mesh.faces, mesh.dolfinx, mesh.radius)
    ]
    gc.disable()
    try:
        del mesh
        assert [part() for part in alive] == [None] * 5
    finally:
        gc.enable()
