"""Checkpoints of earlier formats, turned into today's.

Formats 1 to 3 have one dataset, "concentration", whose columns hold each solute in turn and then
the flow. Their record has the models' values under "transport". Format 1 has no checksum, and
format 3 may leave out the frames that `solution.xdmf` lists.

Release 0.1.0 took `porosity`, `retardation` and `storage` at quadrature points. Where those jump
within a cell they are now averaged, so the same fields hold another amount. Such a checkpoint is
known by its own totals, which the values at the points reproduce.
"""

import json
from itertools import chain
from typing import Any

import numpy as np

from brinkflow.casefile.outputs import FLOW_FIELDS, field_names
from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms import simplex
from brinkflow.results.checkpoint import Header
from brinkflow.results.folder import Folder
from brinkflow.results.migrate import stored_marks
from brinkflow.solver.budgets.water import PRESSURE_ROUNDING, WATER_TERMS
from brinkflow.solver.budgets.zones import with_more_initial
from brinkflow.solver.flow.accuracy import MAX_RELATIVE_ERROR, must_balance
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.time.state import State

#: The first format with a dataset for each field.
_BY_NAME = 4


def record(header: Header, folder: Folder, problem: Problem) -> dict[str, Any]:
    """A checkpoint's record, as today's format has it. For rank 0."""
    if not header.checksum and header.format > 1:
        raise ValueError("it has no checksum")
    old = json.loads(header.record)
    if header.format >= _BY_NAME:
        return dict(old)
    steps = old["transport"]["clock"]["steps"]
    table_sizes = [
        {"bytes": old["history_bytes"], "rows": steps + 1},
        {"bytes": old.get("profile_bytes", 0)},
    ]
    return {
        **{key: old[key] for key in ("mesh", "degree", "columns", "flow_sums")},
        "boundaries": old.get("boundaries"),
        "marks": old.get("marks") or stored_marks(folder.path),
        "start": old.get("start"),
        "units": old.get("units", {}),
        "listed_frames": old.get("listed_frames", 0),
        "frames": [_frame(frame, problem) for frame in old["frames"]],
        "tables": old.get("tables") or table_sizes,
        "profile_columns": old.get("profile_columns", []),
        "state": _state_values(old),
    }


def state(version: int, stored: State, problem: Problem, sampler: Sampler) -> State:
    """Today's state, from a checkpoint's datasets and the values that `record` gave. Collective.

    The checkpoint must be known to fit the problem.
    """
    if version >= _BY_NAME:
        return stored
    elements = sampler.elements
    widths = {
        f"transport/solutes/{i}/concentration": elements.terms for i in range(len(problem.solutes))
    }
    if problem.flow_varies:
        widths |= {
            "flow/velocity": elements.dim * elements.terms,
            "flow/pressure": elements.terms,
            "flow/traction": elements.dim * elements.modes,
            "coupling/buoyancy_rate": elements.terms,
            "flow/initial_pressure": elements.interior,
        }
    columns = np.hsplit(stored.fields["concentration"], np.cumsum(list(widths.values()))[:-1])
    new = State(dict(zip(widths, map(np.copy, columns), strict=True)), stored.values)
    for i, of_solute in enumerate(problem.per_solute()):
        own_sampler = Sampler(of_solute.regions, sampler.mesh, elements)
        _account_for_averaged_capacity(own_sampler, new["transport"]["solutes"][str(i)])
    if problem.flow_varies and "stored" not in new["flow"].values:
        _account_for_averaged_storage(problem, sampler, new["flow"])
    return new


def _frame(old: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """A frame that lists no fields has all of them, but perhaps the head."""
    flow_fields = FLOW_FIELDS if old.get("head") else FLOW_FIELDS[:2]
    fields = old.get("fields", [*flow_fields, *chain(*field_names(problem))])
    return {"time": old["time"], "flow": old["flow"], "solute": old["solute"], "fields": fields}


def _state_values(old: dict[str, Any]) -> dict[str, Any]:
    models = old["transport"]
    controller = dict(models["clock"])
    controller["follows_jump"] = controller.pop("fresh", True)
    # One table held a solute's own values and those of its error norm.
    solutes = {
        str(i): {"least_given": table["bounds"][0]} | table
        for i, table in enumerate(models.get("solutes", [models]))
    }
    return {
        "controller": controller,
        "frame_times": models.get("events", {}),
        "flow": {"screens": []} | models["water"] if "water" in models else {},
        "transport": {
            "solutes": solutes | {"reactions": models.get("reactions", {})},
            "error_norms": solutes,
        },
        "coupling": {},
        "flow_monitor": old.get("largest", {}),
        "concentration_monitor": {"least": old["extremes"][::2], "greatest": old["extremes"][1::2]},
    }


def _account_for_averaged_capacity(sampler: Sampler, solute: State) -> None:
    """If the solute's mass is that of Rφ at points, put its change down to the initial mass."""
    mesh = sampler.mesh
    elements = sampler.elements
    values = solute.values
    c = solute.fields["concentration"] @ elements.basis(elements.material_rule[0]).T
    at_points, averaged = _amounts(sampler, ("porosity", "retardation"), c)
    mass, gross = reduce(mesh.comm, [at_points.sum(), abs(at_points).sum()])
    change = reduce(mesh.comm, mesh.zones.sums(slice(None), averaged - at_points))
    if change.any() and abs(mass - values["mass"]) <= 1e-9 * gross:
        values.update(with_more_initial(values, change))
        values["mass"] += float(change.sum())
        values["initial_mass"] += float(change.sum())


def _account_for_averaged_storage(problem: Problem, sampler: Sampler, flow: State) -> None:
    """Give the flow its stored volume, which is that of `storage` at points. If that does not close
    the water budget, then `storage` has changed, and the volume is the budget's."""
    elements = sampler.elements
    legendre = simplex.legendre(elements.degree - 1, elements.material_rule[0])
    pressure = flow.fields["pressure"][:, elements.modes :]
    rise = (pressure - flow.fields["initial_pressure"]) @ legendre
    at_points, averaged = _amounts(sampler, ("storage",), rise)
    _, held = _amounts(sampler, ("storage",), abs(pressure @ legendre))
    gross = abs(averaged).sum() + PRESSURE_ROUNDING / MAX_RELATIVE_ERROR * held.sum()
    stored, carried_over, gross = reduce(
        sampler.mesh.comm, [at_points.sum(), (at_points - averaged).sum(), gross]
    ).tolist()
    terms = flow.values["budget"]
    by_budget = float(np.dot(terms, list(WATER_TERMS.values())))
    is_out = abs(stored - by_budget) > MAX_RELATIVE_ERROR * max(*terms, gross)
    if is_out and problem.has("storage") and must_balance(problem):
        stored = by_budget
    flow.values.update(stored=stored, carried_over=carried_over)


def _amounts(sampler: Sampler, names: tuple[str, ...], values: Floats) -> list[Floats]:
    """Each subcell's integral of some materials times values at the material rule's points: with
    the materials at those points, and with their averages. Collective."""
    mesh = sampler.mesh
    weights = sampler.elements.material_rule[1]
    with collective(mesh.comm):
        products = [
            np.prod([sampler.material(each, mesh.everywhere)[..., 0] for each in sources], axis=0)
            for sources in (map(sampler.unaveraged, names), names)
        ]
    return [(product * values) @ weights * mesh.volume for product in products]
