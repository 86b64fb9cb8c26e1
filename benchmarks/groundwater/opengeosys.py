"""One problem in OpenGeoSys. `scheme`, if given, tunes its IsotropicDiffusion stabilisation.

A first run finds the steady pressure. The second is ComponentTransport marked as linear, so that
it assembles and factors once. Henry's problem is one run, with a staggered coupling of flow and
salt. Only the ogs processes are timed.
"""

from dataclasses import dataclass, field, replace

import meshio
import numpy as np
from problems import Doublet, Henry, Layer, Plume, Problem
from shared import compensated, main, places, sample, timed

#: OGS conserves mass, not volume. To approach the Boussinesq limit, Henry's salt adds only this
#: share to the density, and gravity is raised to keep its weight.
_LIGHT = 1e-4


@dataclass(frozen=True)
class Model:
    """A problem on a grid of bilinear or trilinear elements.

    Attributes:
        lines: The nodes' coordinates along each axis.
        pressure, concentration: The initial values at the nodes.
        conditions: Each is (variable, type, nodes, value). A value of None is the initial value. A
            Robin condition's is an array: the rate at which water with c = 1 enters on each edge.
        along: The longitudinal dispersivity, of each cell or of all.
        watched: The nodes through which the outflow leaves.
    """

    problem: Problem
    lines: list
    pressure: np.ndarray
    concentration: np.ndarray
    conditions: list
    along: np.ndarray
    watched: np.ndarray = field(default_factory=lambda: np.zeros(0, int))


def model_of(problem, n):
    """The problem on a grid with n cells along x."""
    lines = [np.linspace(0, s, m + 1) for s, m in zip(problem.size, problem.counts(n), strict=True)]
    x = places(lines)
    zero = np.zeros(x.shape[:-1])
    node = np.arange(zero.size).reshape(zero.shape)
    model = Model(problem, lines, zero, zero, [], np.array(problem.dispersivity[0]))
    match problem:
        case Plume():
            inlet, outlet = node[(x == 0).any(axis=-1)], node[(x == problem.size).any(axis=-1)]
            fixed = ("p", inlet, None), ("p", outlet, None), ("c", inlet, 0)
            model = replace(model, pressure=problem.head(x), concentration=problem.concentration(x))
        case Layer():
            fixed = ("p", node[0], 100), ("p", node[-1], 0)
            model = replace(model, watched=node[-1])
        case Doublet():
            source, sink = node[n // 3, [n // 3]], node[n // 3, [2 * n // 3]]
            fixed = ("p", node[:, 0], 0), ("p", node[:, -1], 0), ("c", node[:, -1], 0)
            fixed += (("c", source, 1),)
            wells = [("p", "Nodal", source, problem.rate), ("p", "Nodal", sink, -problem.rate)]
            model = replace(model, conditions=wells, watched=sink)
        case Henry():
            fixed = ("p", node[:, -1], None), ("c", node[:, -1], 1), ("c", node[:, 0], 0)
            sea = problem.heavier * (1 / _LIGHT + 1) * (1 - x[..., 1])
            inflow = [("p", "Neumann", node[:, 0], problem.inflow)]
            model = replace(model, pressure=sea, conditions=inflow)
    return replace(model, conditions=model.conditions + [(v, "Dirichlet", *r) for v, *r in fixed])


def write_meshes(folder, model, media):
    """Write the meshes of the bulk, of each condition and of the outflow. Returns their names."""
    x = places(model.lines)
    dim = len(model.lines)
    node = np.arange(model.pressure.size).reshape(model.pressure.shape)
    points = np.pad(x.reshape(-1, dim), ((0, 0), (0, 3 - dim)))
    low, high = slice(-1), slice(1, None)
    ring = [(low, low), (low, high), (high, high), (high, low)]
    corners = ring if dim == 2 else [(level, *corner) for level in (low, high) for corner in ring]
    cells = np.stack([node[corner] for corner in corners], axis=-1)
    values = *model.problem.ground(len(model.lines[0]) - 1), media.astype(np.int32)
    on_cells = {
        name: [np.broadcast_to(value, cells.shape[:-1]).ravel()]
        for name, value in zip(("k", "porosity", "MaterialIDs"), values, strict=True)
    }
    start = {"p0": model.pressure.ravel(), "c0": model.concentration.ravel()}
    block = "quad" if dim == 2 else "hexahedron", cells.reshape(-1, len(corners))
    meshio.Mesh(points, [block], start, on_cells).write(folder / "bulk.vtu")
    parts = {f"part{i}": each[1:] for i, each in enumerate(model.conditions)}
    if len(model.watched):
        parts["watch"] = ("", model.watched, None)
    for name, (kind, ids, value) in parts.items():
        local = np.arange(len(ids))
        is_line = kind in ("Neumann", "Robin")
        block = ("line", np.c_[local[:-1], local[1:]]) if is_line else ("vertex", local[:, None])
        data = {"bulk_node_ids": ids.astype(np.uint64), "p0": start["p0"][ids]}
        inflow = {"inflow": [value]} if kind == "Robin" else {}
        meshio.Mesh(points[ids], [block], data, inflow).write(folder / f"{name}.vtu")
    return ["bulk", *parts]


def tag(name, /, *children, **leaves):
    """An XML element. Each keyword makes a child that holds only its value."""
    inner = "".join(f"<{k}>{v}</{k}>" for k, v in leaves.items()) + "".join(children)
    return f"<{name}>{inner}</{name.split()[0]}>\n"


def properties(*others, **values):
    """A medium's or a phase's properties. A value is a constant, or the name of a parameter."""

    def one(name, value):
        if isinstance(value, str):
            return tag("property", name=name, type="Parameter", parameter_name=value)
        return tag("property", name=name, type="Constant", value=value)

    return tag("properties", *others, *(one(*item) for item in values.items()))


def variables_and_parameters(model):
    parameters = [tag("parameter", name="one", type="Constant", value=1)]
    for kind, names in ("MeshElement", ("k", "porosity")), ("MeshNode", ("p0", "c0")):
        parameters += [tag("parameter", name=name, type=kind, field_name=name) for name in names]
    conditions = {"p": [], "c": []}
    wells = {"p": [], "c": []}
    for i, (variable, kind, _, value) in enumerate(model.conditions):
        mesh = f"part{i}"
        source = {"type": "Constant", "value": value}
        use = {"parameter": f"v{i}"}
        if kind == "Robin":
            source = {"type": "MeshElement", "mesh": mesh, "field_name": "inflow"}
            use = {"alpha": f"v{i}", "u_0": "one"}
        elif value is None:
            source = {"type": "MeshNode", "mesh": mesh, "field_name": "p0"}
        parameters.append(tag("parameter", name=f"v{i}", **source))
        if kind == "Nodal":
            wells[variable].append(tag("source_term", mesh=mesh, type=kind, **use))
        else:
            conditions[variable].append(tag("boundary_condition", mesh=mesh, type=kind, **use))
    variables = [
        tag(
            "process_variable",
            tag("boundary_conditions", *conditions[name]) + tag("source_terms", *wells[name]),
            name=name,
            components=1,
            order=1,
            initial_condition=f"{name}0",
        )
        for name in ("p", "c")
    ]
    return tag("parameters", *parameters) + tag("process_variables", *variables)


def media_of(problem, dispersivities):
    """OGS takes a dispersivity only as a constant, so each value is a medium."""
    salt = tag("independent_variable", variable_name="concentration", reference_condition=0)
    density_slope = _LIGHT if isinstance(problem, Henry) else 0.0
    salt = salt.replace("</ind", f"<slope>{density_slope}</slope></ind")
    density = tag("property", salt, name="density", type="Linear", reference_value=1)
    diffusion = problem.diffusion / problem.porosity
    solute = properties(pore_diffusion=diffusion, retardation_factor=1, decay_rate=0)
    water = properties(density, viscosity=1) if diffusion else properties(density=1, viscosity=1)
    components = tag("components", tag("component", solute, name="c"))
    phases = tag("phases", tag("phase", components, water, type="AqueousLiquid"))
    ground = {"permeability": "k", "porosity": "porosity", "storage": 0}
    ground["transversal_dispersivity"] = problem.dispersivity[1]
    media = (
        tag(f'medium id="{i}"', phases, properties(**ground, longitudinal_dispersivity=along))
        for i, along in enumerate(dispersivities)
    )
    return tag("media", *media)


def run(program, folder, model, steps, stabilisation, watch=False):
    """Run OGS once. Returns its seconds, and a function that reads a variable after a step."""
    folder.mkdir()
    problem = model.problem
    dim = len(model.lines)
    rounded = model.along.round(2)
    levels, media = np.unique(
        rounded if np.ptp(rounded) else model.along.mean(), return_inverse=True
    )
    meshes = write_meshes(folder, model, media.reshape(rounded.shape if len(levels) > 1 else ()))
    options = {"specific_body_force": " ".join("0" * dim), "linear": "true"}
    options["linear_solver_compute_only_upon_timestep_change"] = "true"
    criterion = tag("convergence_criterion", type="DeltaX", norm_type="INFINITY_N", abstol=1e-3)
    coupling = ""
    processes = 1
    if isinstance(problem, Henry):  # the monolithic scheme does not converge
        gravity = f"0 {-problem.heavier / _LIGHT}"
        options = {"specific_body_force": gravity, "coupling_scheme": "staggered"}
        processes = 2
        coupling = tag(
            "global_process_coupling", tag("convergence_criteria", criterion * 2), max_iter=50
        )
        # Nor does c converge when it is iterated under a fixed pressure, so take one iteration.
        criterion = criterion.replace("0.001", "10")
    diffusing = {"type": "IsotropicDiffusion", "tuning_parameter": stabilisation}
    process = tag(
        "process",
        tag("process_variables", concentration="c", pressure="p"),
        tag("numerical_stabilization", **diffusing, cutoff_velocity=0) if stabilisation else "",
        name="hc",
        type="ComponentTransport",
        integration_order=2,
        **options,
    )
    lengths = tag("timesteps", tag("pair", repeat=steps, delta_t=problem.end / steps))
    stepping = tag(
        'process ref="hc"',
        criterion,
        tag("time_discretization", type="BackwardEuler"),
        tag("time_stepping", lengths, type="FixedTimeStepping", t_initial=0, t_end=problem.end),
        nonlinear_solver="picard",
    )
    mesh, frames = ("watch", 50) if watch else ("bulk", 1)
    output = tag(
        "output",
        tag("meshes", mesh=mesh),
        tag("variables", "<variable>p</variable>", variable="c"),
        tag("timesteps", tag("pair", repeat=frames, each_steps=steps // frames)),
        type="VTK",
        prefix="out_{:meshname}",
        suffix="_{:timestep}",
        data_mode="Binary",
    )
    solver = {"solver_type": "SparseLU"}
    if dim == 3:  # where factors are several times slower
        solver = {"solver_type": "BiCGSTAB", "precon_type": "DIAGONAL", "error_tolerance": 1e-8}
        solver["max_iteration_step"] = 10_000
    picard = {"name": "picard", "type": "Picard", "max_iter": 100, "linear_solver": "linear"}
    project = tag(
        "OpenGeoSysProject",
        tag("meshes", *(f"<mesh>{name}.vtu</mesh>" for name in meshes)),
        tag("processes", process) + media_of(problem, levels),
        tag("time_loop", coupling, tag("processes", stepping * processes), output),
        variables_and_parameters(model),
        tag("nonlinear_solvers", tag("nonlinear_solver", **picard)),
        tag("linear_solvers", tag("linear_solver", tag("eigen", **solver), name="linear")),
    )
    (folder / "run.prj").write_text(project)

    def read(step, name):
        return meshio.read(next(folder.glob(f"out*_{step}.vtu"))).point_data[name].ravel()

    return timed([program, "-l", "warn", "run.prj"], folder), read


def in_steady_flow(model, head, steps):
    """The model under a steady `head`, and each watched node's weight in the outflow."""
    problem = model.problem
    spacing = [line[1] for line in model.lines]
    k, porosity = problem.ground(head.shape[-1] - 1)
    speed = np.array(1.0)
    conditions = model.conditions
    weights = np.ones(1)
    if not isinstance(problem, Plume):
        gx, gy = np.diff(head, axis=1) / spacing[0], np.diff(head, axis=0) / spacing[1]
        speed = k * np.hypot(gx[1:] + gx[:-1], gy[:, 1:] + gy[:, :-1]) / 2 / porosity
    if isinstance(problem, Layer):
        inflow = -k[0] * (gy[0, 1:] + gy[0, :-1]) / 2
        conditions = [*conditions, ("c", "Robin", np.arange(head.shape[1]), inflow)]
        # A top node's outflow is its row of the stiffness matrix times the head, which is 0 there.
        left = k[-1] * head[-2, :-1]
        right = k[-1] * head[-2, 1:]
        aspect = spacing[0] / spacing[1]
        below = aspect / 3 - 1 / aspect / 6
        diagonal = (aspect + 1 / aspect) / 6
        weights = (
            np.r_[below * left + diagonal * right, 0] + np.r_[0, diagonal * left + below * right]
        )
    along = compensated(problem, speed, steps)
    return replace(model, pressure=head, conditions=conditions, along=along), weights


def solve(problem, options, folder):
    """The seconds that OpenGeoSys takes, and the values to compare."""
    model = model_of(problem, options.n)
    steps = options.steps
    first = 0.0
    if not isinstance(problem, Henry):
        first, read = run(options.program, folder / "flow", model, 1, None)
        model, weights = in_steady_flow(model, read(1, "p").reshape(model.pressure.shape), steps)
    watch = problem.points is None
    second, read = run(options.program, folder / "transport", model, steps, options.scheme, watch)
    if watch:
        c = np.array([read(steps * i // 50, "c") for i in range(1, 51)])
        return first + second, c @ weights / weights.sum()
    c = read(steps, "c").reshape(model.pressure.shape)
    return first + second, sample(model.lines, c, problem.points)


if __name__ == "__main__":
    main(solve, __doc__)
