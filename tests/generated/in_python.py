"""Other ways to the result of a saved case, as Python users take them. Each is given its path."""

import dataclasses
from contextlib import suppress

import meshio
import numpy as np

import brinkflow
from brinkflow.core.expressions.graph import COMPARISONS, OPERATIONS
from brinkflow.core.expressions.parser import parse

#: Keys that a first solve has other values of: some are in the matrices, and some in the loads.
_SCALED = {
    "region": ("conductivity", "permeability", "hydraulic_conductivity", "viscosity", "diffusion"),
    "boundary": ("pressure", "head", "normal_velocity"),
    "well": ("rate",),
}
_TESTS = COMPARISONS | {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}


def _tables(case, kind):
    return getattr(case, kind).values()


def _run(case, path):
    return brinkflow.run(case, path.with_suffix(".out"), quiet=True)


def second_solve(path, kinds):
    """A `Simulation` that has solved for other values in these kinds of table."""
    case = brinkflow.load_case(path)
    case.parameters["factor"] = 1
    for kind in kinds:
        for table in _tables(case, kind):
            for key in _SCALED[kind]:
                if isinstance(value := getattr(table, key), float | str):
                    setattr(table, key, f"factor * ({value})")
    simulation = brinkflow.Simulation(case)
    with suppress(brinkflow.InputError):  # a closed basin's data no longer balance
        simulation.solve(factor=0.9)
    return simulation.solve()


def reopened(path):
    """`open_result`, whose fields must be those that the run ended with."""
    case = brinkflow.load_case(path)
    ran = _run(case, path)
    opened = brinkflow.open_result(ran.output)
    points = list(case.probes.values())
    found = opened.sample(points)
    for name, values in ran.sample(points).items():
        size = max(abs(ran._function(name).x.array).max(), 1e-300)
        np.testing.assert_allclose(found[name], values, rtol=0, atol=1e-5 * size, err_msg=name)
    return opened


def with_functions(path):
    """Each expression in the coordinates and t alone is a Python function."""
    case = brinkflow.load_case(path)
    for table in (
        case.transport,
        *(t for kind in (*_SCALED, "solute") for t in _tables(case, kind)),
    ):
        for field in dataclasses.fields(table):
            if field.name != "model":
                setattr(table, field.name, _as_function(getattr(table, field.name)))
    return _run(case, path)


def _as_function(value):
    if isinstance(value, dict) and not {"file", "random"} & value.keys():
        return {name: _as_function(each) for name, each in value.items()}
    if not isinstance(value, str):
        return value
    try:
        expression = parse(value, {}, "xyzt")
    except brinkflow.InputError:  # it names a series, a solute or a parameter
        return value

    def function(x, t):
        return _with_numpy(expression, {"x": x[0], "y": x[1], "z": x[2], "t": t})

    if "t" in expression.symbols:
        return function
    return (lambda x: function(x, 0.0)) if expression.symbols else value


def _with_numpy(node, symbols):
    """As a user would write it."""
    if node.operation in ("number", "symbol"):
        return symbols[node.value] if node.operation == "symbol" else node.value
    arguments = [_with_numpy(argument, symbols) for argument in node.arguments]
    if test := _TESTS.get(node.operation):
        return np.where(test(*arguments), 1.0, 0.0)
    return OPERATIONS[node.operation](*arguments)


def from_xdmf(path):
    """Its gmsh mesh is saved again as XDMF."""
    case = brinkflow.load_case(path)
    mesh = meshio.read(path.parent / case.mesh.file)
    case.mesh.file = path.with_suffix(".xdmf").name
    meshio.write(path.with_suffix(".xdmf"), meshio.Mesh(mesh.points, mesh.cells))
    return _run(case, path)
