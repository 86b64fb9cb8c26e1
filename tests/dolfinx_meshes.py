"""DOLFINx meshes for tests. As a program, it checks them on the ranks that it is started with."""

import json
import sys
from pathlib import Path

import basix.ufl
import numpy as np
import pytest
from dolfinx import io, mesh
from mpi4py import MPI

import brinkflow
from brinkflow import Boundary, Case, InputError, Mesh, Region
from brinkflow.meshes.build import build_mesh
from brinkflow.meshes.from_dolfinx import split_dolfinx_mesh
from brinkflow.start import problem_of

SHAPES = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3, "prism": 3}
#: Through the two layers of `layers_case`: the drop in pressure over the sum of the resistances.
FLUX = 7 / (0.5 / 1 + 0.5 / 2.5)


def unit_mesh(shape, comm=MPI.COMM_SELF, **options):
    if SHAPES[shape] == 2:
        return mesh.create_unit_square(comm, 4, 2, mesh.CellType[shape], **options)
    return mesh.create_unit_cube(comm, 2, 1, 1, mesh.CellType[shape], **options)


def layer_tags(domain):
    """A unit mesh's cells are 1 for x < 1/2, else 2. Facets at x = 0, 1/2 and 1 are 3, 5 and 4."""
    dim, x = domain.topology.dim, domain.geometry.x[:, 0]
    centres = x[domain.geometry.dofmaps[0]].mean(axis=1)
    values = np.where(centres < 0.5, 1, 2).astype(np.int32)
    cells = mesh.meshtags(domain, dim, np.arange(len(values), dtype=np.int32), values)
    cells.name = "materials"
    if domain.topology.cell_type.name == "prism":
        return cells, None
    found = mesh.locate_entities(
        domain, dim - 1, lambda x: np.isclose(2 * x[0], np.round(2 * x[0]))
    )
    domain.topology.create_connectivity(dim - 1, dim)
    facet_x = x[mesh.entities_to_geometry(domain, dim - 1, found)]
    is_across = np.ptp(facet_x, axis=1) < 1e-6
    values = np.array([3, 5, 4], np.int32)[np.round(2 * facet_x[is_across, 0]).astype(int)]
    facets = mesh.meshtags(domain, dim - 1, found[is_across], values)
    facets.name = "my sides"
    return cells, facets


def layers_case(table, left=None, right=None):
    """Darcy flow across the layers of `layer_tags`. `left` and `right` are optional `where`s."""
    return Case(
        mesh=table,
        region={
            1: Region(model="darcy", conductivity=1),
            "2": Region(model="darcy", conductivity=2.5),
        },
        boundary={3: Boundary(pressure=7, where=left), "4": Boundary(pressure=0, where=right)},
    )


def write_xdmf(path, domain, *tags, **options):
    with io.XDMFFile(domain.comm, path, "w", **options) as file:
        file.write_mesh(domain)
        for each in filter(None, tags):
            file.write_meshtags(each, domain.geometry)
    return path


def ring(shape, degree, variant="equispaced", comm=MPI.COMM_SELF, angle=np.pi / 2, cells=3):
    """A sector of the ring 1 < r < 2, with all its nodes on the polar map; in 3D, of height 1."""
    dim, cell_type = SHAPES[shape], mesh.CellType[shape]
    if dim == 2:
        linear = mesh.create_unit_square(MPI.COMM_SELF, 1, cells, cell_type)
    else:
        linear = mesh.create_unit_cube(MPI.COMM_SELF, 1, cells, 1, cell_type)
    element = basix.ufl.element(
        "Lagrange", shape, degree, basix.LagrangeVariant[variant], shape=(dim,)
    )
    weights = basix.ufl.element("Lagrange", shape, 1).tabulate(0, element.basix_element.points)[0]
    every = (weights @ linear.geometry.x[linear.geometry.dofmaps[0], :dim]).reshape(-1, dim)
    x, nodes = np.unique(every.round(13) + 0.0, axis=0, return_inverse=True)
    x[:, :2] = (1 + x[:, :1]) * np.c_[np.cos(angle * x[:, 1]), np.sin(angle * x[:, 1])]
    nodes = nodes.reshape(-1, len(weights)).astype(np.int64)
    if comm.rank > 0:
        nodes, x = nodes[:0], x[:0]
    return mesh.create_mesh(comm, nodes, element, x)


def whole_case(table):
    return Case(mesh=table, region={"all": Region(where=1, model="darcy", conductivity=1)})


def built(case, comm=MPI.COMM_SELF):
    return build_mesh(problem_of(case, comm), comm)


def from_dolfinx(domain, *tags, refine=0):
    table = Mesh.from_dolfinx(domain, *tags)
    table.refine = refine
    return table


def in_file_order(split, *names):
    """These arrays of all ranks' subcells."""
    order = np.argsort(np.concatenate(split.comm.allgather(split.file_row)))
    return [np.concatenate(split.comm.allgather(getattr(split, name)))[order] for name in names]


def assert_same_mesh(first, second, names=("x", "vertices", "region", "boundary")):
    for a, b in zip(in_file_order(first, *names), in_file_order(second, *names), strict=True):
        np.testing.assert_array_equal(a, b)


def _check_on_all_ranks(folder):
    world, alone = MPI.COMM_WORLD, MPI.COMM_SELF
    for shape in SHAPES:
        serial = unit_mesh(shape)
        expected = split_dolfinx_mesh(serial, *layer_tags(serial), brinkman=[2])
        for ghosts in (mesh.GhostMode.none, mesh.GhostMode.shared_facet):
            domain = unit_mesh(shape, world, ghost_mode=ghosts)
            split = split_dolfinx_mesh(domain, *layer_tags(domain), brinkman=[2])
            assert_same_mesh(split, expected, ("x", "vertices", "cell_tag", "facet_tag", "pool"))

    # DOLFINx's own refinement numbers the new nodes and cells by its partition.
    def refined(comm):
        coarse = unit_mesh("triangle", comm)
        coarse.topology.create_entities(1)
        fine = mesh.refine(coarse)[0]
        return fine, *layer_tags(fine)

    expected = built(layers_case(from_dolfinx(*refined(alone), refine=1)))
    path = write_xdmf(folder / "parallel.xdmf", *refined(world))
    backward = world.Split(0, -world.rank)
    for comm in (world, alone, backward):
        split = built(layers_case(from_dolfinx(*refined(comm), refine=1)), world)
        assert_same_mesh(split, expected)
    assert_same_mesh(built(layers_case(Mesh(file=path, refine=1)), world), expected)

    curved = [from_dolfinx(ring("triangle", 3, "gll_warped", c), refine=2) for c in (world, alone)]
    assert_same_mesh(built(whole_case(curved[0]), world), built(whole_case(curved[1])))

    with pytest.raises(InputError, match=r"distributed over 2 ranks.*comm=mesh.comm"):
        built(whole_case(from_dolfinx(unit_mesh("triangle", world))), alone)
    own = unit_mesh("triangle")
    own.geometry.x[:] *= 1 + world.rank
    with pytest.raises(InputError, match="hold different meshes"):
        built(whole_case(from_dolfinx(own)), world)
    domain = unit_mesh("triangle", world)
    wrong = mesh.meshtags(domain, 2, np.array([999 * world.rank], np.int32), 1)
    with pytest.raises(InputError, match="local to the rank"):
        built(whole_case(from_dolfinx(domain, wrong)), world)

    result = brinkflow.run(transport_case(world, 0.1), folder / "parts", quiet=True)
    if world.rank == 0:
        (folder / "flow.json").write_text(json.dumps(result.summary["flow"]))


def transport_case(comm, end):
    domain = unit_mesh("triangle", comm)
    case = layers_case(Mesh.from_dolfinx(domain, *layer_tags(domain)))
    case.boundary[3].concentration = 1
    case.time = brinkflow.Time(end=end, step=0.05)
    case.output.times = [0.1]
    return case


if __name__ == "__main__":
    _check_on_all_ranks(Path(sys.argv[1]))
