"""One coupled case, solved by `brinkflow.staggered` and by `brinkflow.run` on the same mesh.

    python coupled_case.py FOLDER CELL,DEGREE,VARIANT[,DIFFUSION[,SOLVER]] ...

writes the gaps between the two to FOLDER/gaps.json, on any number of ranks.

Brinkman flow fills x < 1 and Darcy flow 1 < x < 2, on distorted cells, with slip between them. The
data are polynomials, so that both integrate them exactly.

    left      a velocity, with a tangential part        top, Brinkman    a pressure
    bottom    a normal velocity                         right            a pressure
    others    walls
"""

import dataclasses
import json
import sys
from pathlib import Path

import brinkflow  # isort: skip

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dot

import brinkflow.staggered as sdg

BRINKMAN, DARCY = 1, 2
LEFT, BOTTOM, TOP, RIGHT, SIDES = range(1, 6)
VISCOSITY, SLIP, STEP = 0.3, 0.8, 0.05
POROSITY = {BRINKMAN: 1.0, DARCY: 0.4}
DRAG = np.array([[2, 0.5, 0.1], [0.5, 1, 0.2], [0.1, 0.2, 3]])
CONDUCTIVITY = np.array([[2, 0.3, 0.2], [0.3, 0.5, 0], [0.2, 0, 0.5]])
DIFFUSION = {
    "scalar": 0.03 * np.eye(3),
    "tensor": np.array([[0.05, 0.01, 0], [0.01, 0.02, 0], [0, 0, 0.03]]),
}
FORCE = ["x * y", "1 - x**2", "x - y"]
VELOCITY = ["1 + y - y**3", "y * (1 - y) / 2", "y / 4"]
NORMAL_VELOCITY, PRESSURE, SOURCE = "(x**3 - 2) / 10", "x * y - x**2 / 2", "-(1 + x + y) / 4"
INITIAL, ENTERING, SOLUTE_SOURCE = "1 + x * y - y**3 / 2", "2 - y + x", "x + y**2"
SOLVERS = {
    "fieldsplit": {},
    "direct": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
}
#: Each cell's type in gmsh, and the order of its corners there.
GMSH = {
    "triangle": (2, [0, 1, 2]),
    "quadrilateral": (3, [0, 1, 3, 2]),
    "tetrahedron": (4, [0, 1, 2, 3]),
    "hexahedron": (5, [0, 1, 3, 2, 4, 5, 7, 6]),
}


def distorted_cells(cell):
    """Points and cells. The outline and the interface stay plane, and no cell is so thin that a
    run would add its penalty, which is not the paper's."""
    kind = mesh.CellType[cell]
    if mesh.cell_dim(kind) == 2:
        grid = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], [4, 3], kind)
    else:
        counts = [2, 1, 1] if cell == "tetrahedron" else [2, 2, 2]
        grid = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [2, 1, 1]], counts, kind)
    points = grid.geometry.x[:, : grid.geometry.dim]
    moves = np.random.default_rng(0).uniform(-0.06, 0.06, points.shape)
    return points + moves * ~np.isclose(points, points.round()), grid.geometry.dofmaps[0].copy()


def write_gmsh(path, cell, points, cells):
    kind, order = GMSH[cell]
    padded = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points)]
    lines += [" ".join(map(str, [i, *point])) for i, point in enumerate(padded, 1)]
    lines += ["$EndNodes", "$Elements", len(cells)]
    for i, corners in enumerate(cells, 1):
        lines.append(" ".join(map(str, [i, kind, 2, 1, 1, *corners[order] + 1])))
    path.write_text("\n".join(map(str, [*lines, "$EndElements", ""])))


def tagged_split(comm, cell, points, cells):
    dim = points.shape[1]
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dim,))
    given = slice(None if comm.rank == 0 else 0)
    primal = mesh.create_mesh(comm, cells[given], element, points[given])

    own = np.arange(primal.topology.index_map(dim).size_local, dtype=np.int32)
    models = np.where(mesh.compute_midpoints(primal, dim, own)[:, 0] < 1, BRINKMAN, DARCY)
    primal.topology.create_connectivity(dim - 1, dim)
    outer = mesh.exterior_facet_indices(primal.topology)
    x, y, _ = mesh.compute_midpoints(primal, dim - 1, outer).T
    on_side = [np.isclose(x, 0), np.isclose(y, 0), np.isclose(y, 1), np.isclose(x, 2)]
    sides = np.select(on_side, [LEFT, BOTTOM, TOP, RIGHT], SIDES)
    cell_tags = mesh.meshtags(primal, dim, own, models.astype(np.int32))
    facet_tags = mesh.meshtags(primal, dim - 1, outer, sides.astype(np.int32))
    return sdg.Split(primal, cell_tags, facet_tags)


def in_ufl(split, datum):
    """One of the data above, with as many components as the mesh has dimensions."""
    dim = split.mesh.topology.dim
    if isinstance(datum, np.ndarray):
        return fem.Constant(split.mesh, datum[:dim, :dim].copy())
    if isinstance(datum, list):
        return ufl.as_vector([in_ufl(split, component) for component in datum[:dim]])
    x = ufl.SpatialCoordinate(split.mesh)
    return eval(datum, {"x": x[0], "y": x[1]})


def staggered_flow(split, B, D, k, variant, options):
    """u_B, p_B, u_D and p_D."""
    W, H, Q = sdg.stress_space(B, k), sdg.flux_space(B, k), sdg.scalar_space(B, k)
    V, P = sdg.darcy_spaces(D, k)
    spaces = ufl.MixedFunctionSpace(W, H, Q, V, P)
    L, u_B, p_B, u_D, p_D = ufl.TrialFunctions(spaces)
    G, v_B, q_B, v_D, q_D = ufl.TestFunctions(spaces)
    L, G = sdg.stress(L), sdg.stress(G)

    data = (DRAG, CONDUCTIVITY, FORCE, VELOCITY, NORMAL_VELOCITY, PRESSURE, SOURCE)
    alpha, K, force, u_in, g, p_out, f = (in_ufl(split, datum) for datum in data)
    beta = SLIP * (VISCOSITY / CONDUCTIVITY[1, 1]) ** 0.5
    n, interface = B.n, B.interface(D)
    left, bottom, top = B.boundary(LEFT), B.boundary(BOTTOM), B.boundary(TOP)

    a = -sdg.compliance(L, G, VISCOSITY, B) - sdg.slip(L, G, beta, interface)
    a += sdg.velocity_gradient(u_B, G, B) + sdg.velocity_gradient(v_B, L, B)
    a += sdg.drag(u_B, v_B, alpha, B) + sdg.resistance(u_D, v_D, K, D)
    a += sdg.pressure_gradient(p_B, v_B, B) + sdg.pressure_gradient(q_B, u_B, B)
    a += sdg.interface_pressure(p_B, v_D, interface) + sdg.interface_pressure(q_B, u_D, interface)
    a -= sdg.divergence(v_D, p_D, D) + sdg.divergence(u_D, q_D, D)

    load = dot(force, v_B) * B.dx + sdg.resistance(force, v_D, K, D) - f * q_D * D.dx
    load += (dot(u_in, n) * q_B - dot(u_in, G * n)) * left.ds + g * q_B * bottom.ds
    load -= p_out * dot(v_D, n) * D.boundary(RIGHT).ds
    bcs = [
        sdg.pressure_condition(Q, p_out, top),
        sdg.normal_velocity_condition(V, g, D.boundary(BOTTOM)),
        sdg.normal_velocity_condition(V, 0, D.boundary([TOP, SIDES])),
    ]
    if variant == "paper":
        bcs += [sdg.zero_traction(W, bottom, top), sdg.zero_traction(W, interface, part="normal")]
    else:
        for facets in (interface, top):
            a += sdg.normal_traction(u_B, G, facets) + sdg.normal_traction(v_B, L, facets)
        load -= g * dot(n, G * n) * bottom.ds
        bcs += [sdg.zero_traction(W, bottom, top, part="tangential")]
    return sdg.BlockProblem(a, load, split, bcs, petsc_options=options).solve()[1:]


def staggered_step(split, B, D, k, u_h, diffusion, options):
    """z and c, after one step of backward Euler.

    A run solves for -∇c too, and projects K times that. Only for a constant scalar K is this the
    paper's (K^-1 z, ψ). So a tensor gets the run's third unknown.
    """
    whole, n = split.whole, split.whole.n
    parts = [sdg.flux_space(whole, k), sdg.scalar_space(whole, k)]
    if diffusion == "tensor":
        parts.append(sdg.flux_space(whole, k))
    spaces = ufl.MixedFunctionSpace(*parts)
    (z, c, *descent), (psi, q, *chi) = ufl.TrialFunctions(spaces), ufl.TestFunctions(spaces)
    data = (DIFFUSION[diffusion], SOURCE, INITIAL, ENTERING, SOLUTE_SOURCE)
    K, f, c_0, c_in, s = (in_ufl(split, datum) for datum in data)

    if diffusion == "tensor":
        a = dot(*descent, *chi) * whole.dx - sdg.flux_divergence(*chi, c, whole)
        a += dot(z - K * descent[0], psi) * whole.dx
    else:
        a = sdg.resistance(z, psi, K, whole) - sdg.flux_divergence(psi, c, whole)
    a += sdg.flux_divergence(z, q, whole) + sdg.withdrawal(c, q, f, D)
    a += sdg.advection(c, q, u_h, whole) + sdg.upwind(c, q, u_h, whole)
    load = 0
    for region, porosity in ((B, POROSITY[BRINKMAN]), (D, POROSITY[DARCY])):
        a += sdg.storage(c / STEP, q, porosity, region)
        load += sdg.storage(c_0 / STEP + s, q, porosity, region)

    # Where u·n changes sign on a facet, the two agree only with the same rule.
    scheme = {2: "default", 3: "xiao_gimbutas"}[split.mesh.topology.dim]
    for where, g in (
        (LEFT, dot(in_ufl(split, VELOCITY), n)),
        (BOTTOM, in_ufl(split, NORMAL_VELOCITY)),
        ([TOP, RIGHT], dot(u_h, n)),
    ):
        facets = whole.boundary(where)
        facets = dataclasses.replace(facets, ds=facets.ds(degree=3 * k + 2, scheme=scheme))
        a += sdg.outflow(c, q, u_h, g, facets) + sdg.boundary_correction(c, q, u_h, g, facets)
        load += sdg.inflow(c_in, q, g, facets)
    return sdg.BlockProblem(a, load, split, petsc_options=options).solve()[:2]


def fast_case(mesh_file, dim, k, variant, diffusion):
    shared = {
        "force": FORCE[:dim],
        "diffusion": DIFFUSION[diffusion][:dim, :dim].tolist(),
        "solute_source": SOLUTE_SOURCE,
    }
    brinkman = {"viscosity": VISCOSITY, "drag": DRAG[:dim, :dim].tolist()}
    darcy = {"conductivity": CONDUCTIVITY[:dim, :dim].tolist(), "porosity": POROSITY[DARCY]}
    sides = {
        "left": {"where": "x < 1e-9", "velocity": VELOCITY[:dim]},
        "bottom": {"where": "y < 1e-9", "normal_velocity": NORMAL_VELOCITY},
        "top": {"where": "(y > 1 - 1e-9) * (x < 1)", "pressure": PRESSURE},
        "right": {"where": "x > 2 - 1e-9", "pressure": PRESSURE},
    }
    return brinkflow.Case(
        mesh=brinkflow.Mesh(file=str(mesh_file)),
        discretization=brinkflow.Discretization(degree=k, variant=variant),
        region={
            "pool": brinkflow.Region(where="x < 1", model="brinkman", **brinkman, **shared),
            "bed": brinkflow.Region(where="x > 1", model="darcy", source=SOURCE, **darcy, **shared),
        },
        interface=brinkflow.Interface(beavers_joseph=SLIP),
        boundary={
            name: brinkflow.Boundary(**keys, concentration=ENTERING) for name, keys in sides.items()
        },
        transport=brinkflow.Transport(initial=INITIAL, limiter=False),
        time=brinkflow.Time(end=STEP, step=STEP, scheme="euler") if variant == "paper" else None,
    )


def gap(result, name, function, degree):
    """The largest gap between a field of the result and a function, over the largest value.

    It compares their moments against all polynomials of this degree on each subcell.
    """
    grid = function.function_space.mesh
    dim, cell = grid.topology.dim, grid.basix_cell()
    inner_points = basix.QuadratureType.gauss_jacobi
    reference, weights = basix.make_quadrature(cell, 2 * degree + 2, inner_points)
    tests = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, reference)

    count = grid.topology.index_map(dim).size_local
    corners = grid.geometry.x[grid.geometry.dofmaps[0][:count]]
    points = (corners[:, :1] + reference @ (corners[:, 1:] - corners[:, :1])).reshape(-1, 3)
    size = function.function_space.value_size
    values = [
        function.eval(points, np.repeat(np.arange(count, dtype=np.int32), len(weights))),
        result.sample(points)[name],
    ]
    ours, theirs = ((tests * weights) @ v.reshape(count, len(weights), size) for v in values)
    largest = [abs(np.nan_to_num(m, nan=np.inf)).max(initial=0) for m in (ours - theirs, ours)]
    return grid.comm.allreduce(largest[0], max) / grid.comm.allreduce(largest[1], max)


def gaps(folder, cell, k, variant, diffusion="scalar", solver="fieldsplit"):
    """The gap in each field. The "consistent" transport has contacts, which are not the paper's."""
    comm = MPI.COMM_WORLD
    points, cells = distorted_cells(cell)
    if comm.rank == 0:
        write_gmsh(folder / f"{cell}.msh", cell, points, cells)
    comm.barrier()
    case = fast_case(folder / f"{cell}.msh", points.shape[1], k, variant, diffusion)
    result = brinkflow.run(case, folder / "run.out", quiet=True)

    split = tagged_split(comm, cell, points, cells)
    B, D = split.region(BRINKMAN), split.region(DARCY)
    u_B, p_B, u_D, p_D = staggered_flow(split, B, D, k, variant, SOLVERS[solver])
    found = {
        "u_B": gap(result, "velocity", u_B, k),
        "u_D": gap(result, "velocity", u_D, k),
        # A run adds n·Ln back to the "consistent" p_B on the facets, which leaves Πp_B as it is.
        "p_B": gap(result, "pressure", p_B, k if variant == "paper" else k - 1),
        "p_D": gap(result, "pressure", p_D, k - 1),
    }
    if variant == "paper":
        z, c = staggered_step(split, B, D, k, split.join(u_B, u_D), diffusion, SOLVERS[solver])
        found["c"] = gap(result, "concentration", c, k)
        found["z"] = gap(result, "diffusive_flux", z, k)
    return found


if __name__ == "__main__":
    output = Path(sys.argv[1])
    table = {}
    for job in sys.argv[2:]:
        cell, degree, *choices = job.split(",")
        table[job] = gaps(output, cell, int(degree), *choices)
    if MPI.COMM_WORLD.rank == 0:
        (output / "gaps.json").write_text(json.dumps(table))
