"""`brinkflow check`: all checks of a run, and a list of what the case holds."""

import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.boundary_rasters import data_on_boundaries
from brinkflow.casefile.coefficient import Averaging, Coefficient, Kind
from brinkflow.casefile.fields import RandomField, Raster
from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import naming, position
from brinkflow.core.expressions.graph import ZERO, solutes_in, symbol, walk
from brinkflow.core.parallel import Comm, reduce
from brinkflow.forms import simplex
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.build import build_mesh
from brinkflow.meshes.tagging import FACE
from brinkflow.results.summary import MEASURES
from brinkflow.solver.checks import check_on_mesh
from brinkflow.solver.sampling.sampler import Sampler

_SUBCELLS = {2: "subtriangles", 3: "subtetrahedra"}


def describe(problem: Problem, comm: Comm) -> str:
    """Collective."""
    with naming(file=problem.file):
        mesh = build_mesh(problem, comm)
        sampler = Sampler(problem.regions, mesh, elements_of(problem.dim, problem.degree))
        checked = check_on_mesh(problem, sampler)

    def totals(tags: np.ndarray, weights: np.ndarray, count: int) -> list[list[float]]:
        return reduce(comm, [np.bincount(tags, w, count) for w in (None, weights)]).T.tolist()

    faces = mesh.faces
    brinkman = mesh.brinkman_faces()[: faces.owned]
    transport, multipliers = sampler.elements.modes * reduce(
        comm, [faces.owned, mesh.dim * int(brinkman.sum())]
    )
    lines = [
        f"{problem.file} is valid.",
        f"mesh: {mesh.extent.cells} cells, {mesh.extent.subcells} {_SUBCELLS[mesh.dim]}, "
        f"{mesh.extent.pieces} piece(s), from {position(mesh.box[0])} to {position(mesh.box[1])}",
    ]
    cell_volumes = np.bincount(mesh.cell, mesh.volume)
    for region, (cells, volume) in zip(
        problem.regions, totals(mesh.primal.region, cell_volumes, len(problem.regions)), strict=True
    ):
        model = "Brinkman" if region.brinkman else "Darcy"
        lines.append(
            f"region {region.name}: {model}, {cells:.0f} cells, {MEASURES[mesh.dim]} {volume:.10g}"
        )
    views = problem.views()
    lines += dict.fromkeys(line for view in views for line in _fields(view, sampler))
    outer = mesh.boundary >= 0
    names = []
    for index, boundary in enumerate(problem.boundaries):
        keys = dict.fromkeys(key for v in views for key in v.boundaries[index].values)
        names.append(f"boundary {boundary.name}: {' and '.join(keys) or 'wall'}")
    sizes = totals(mesh.boundary[outer], mesh.area[outer], len(names) + 1)
    for name, (count, length) in zip(
        [*names, f"other outer {FACE[mesh.dim]}s: wall"], sizes, strict=True
    ):
        if count:
            lines.append(
                f"{name}, {count:.0f} {FACE[mesh.dim]}s, {MEASURES[mesh.dim - 1]} {length:.10g}"
            )
    lines += [
        f"well {w.name}: rate {_rate(w.rate)} at {' to '.join(map(position, w.at))}"
        for w in problem.wells
    ]
    lines += data_on_boundaries(problem)
    lines += [f"clock: {problem.epoch}"] if problem.epoch else []
    lines += [f"series {series.name}: {series}" for series in problem.series]
    lines += [f"probe {name}: at {position(at)}" for name, at in problem.probes.items()]
    lines += [
        f"profile {profile.name}: {len(profile_points.places.get('distance', ()))} points"
        for profile, profile_points in zip(problem.profiles, checked.profiles, strict=True)
    ]
    lines += [*_solutes(problem), *_laws(problem)]
    features = {
        "in time": problem.flow_varies,
        "with inertia": problem.fluid.inertia,
        "with buoyancy": problem.fluid.buoyancy,
    }
    lines.append(
        f"flow: degree {problem.degree}, {transport + multipliers:.0f} unknowns"
        + "".join(f", {words}" for words in filter(features.get, features))
    )
    if schedule := problem.schedule:
        steps = (
            f"about {math.ceil(schedule.end / schedule.step - 1e-7)}"
            if schedule.step
            else "adaptive"
        )
        lines.append(f"transport: {transport:.0f} unknowns, {steps} steps to t = {schedule.end:g}")
    elif problem.steady:
        lines.append(f"transport: {transport:.0f} unknowns, steady")
    return "\n".join(lines)


def _laws(problem: Problem) -> Iterator[str]:
    """Those that the case has by default, or by choice."""
    fluid, units, models = problem.fluid, problem.units, {r.brinkman for r in problem.regions}
    laws = []
    if True in models:
        laws.append("inertia" if fluid.inertia else "no inertia")
        laws.append("symmetric stress" if fluid.symmetric else "gradient stress")
    if len(models) == 2:
        [slip] = problem.beavers_joseph.components
        coefficient = "varying" if slip.symbols else f"{slip.value:g}"
        laws.append("free slip" if slip is ZERO else f"Beavers-Joseph slip ({coefficient})")
    kind = (
        "a physical case" if problem.physical else "the paper's model, without [fluid] or [units]"
    )
    yield f"laws: {kind}" + f"; {', '.join(laws)}" * bool(laws)
    if named := [f"{name} {unit}" for name, unit in vars(units).items() if unit]:
        yield f"units: {', '.join(named)}"
    if fluid.density:
        words = f"fluid: {'reference ' * bool(fluid.buoyancy)}density {fluid.density:.10g}"
        gravity = [weight / fluid.density for weight in problem.weight or ()]
        yield words + f", gravity {position(gravity)}" * bool(gravity)


def _rate(rate: Coefficient) -> str:
    return "varying" if rate.symbols else f"{rate.components[0].value:g}"


def _solutes(problem: Problem) -> Iterator[str]:
    for solute in problem.solutes:
        laws = {
            r.name: own["reaction"]
            for r, own in zip(problem.regions, solute.regions, strict=True)
            if "reaction" in own
        }
        named = solutes_in(*(law.components[0] for law in laws.values()))
        words = ["mobile" if solute.mobile else "immobile"]
        if laws:
            names = ", ".join(problem.solutes[i].name for i in sorted(named))
            words.append(f"with a reaction in {', '.join(laws)} that names {names}")
        if problem.named or laws:
            yield f"solute {solute.name}: {', '.join(words)}"


def _fields(problem: Problem, sampler: Sampler) -> Iterator[str]:
    """The range of each field over each region's cells, so that a misreading shows. Collective."""
    for index, region in enumerate(problem.regions):
        given = [
            (coefficient.key, node.value)
            for name, coefficient in region.values.items()
            if {"reaction": "solute_source"}.get(name, name)
            in coefficient.key.split(".")[-2:]  # not derived
            and ".exact" not in coefficient.key
            for node in walk(coefficient.components)
            if isinstance(node.value, Raster | RandomField)
        ]
        for key, field in given:
            subcells = np.flatnonzero(sampler.mesh.region == index)
            alone = Coefficient(key, (symbol(field),), averaging=Averaging(Kind.PROJECTION))
            low, high = sampler.extremes(alone, subcells, simplex.centroid(problem.dim))
            low, high = reduce(sampler.mesh.comm, [-low, high], MPI.MAX)
            source = f"from {field}" if isinstance(field, Raster) else "random"
            yield f"{key}: {0 - low:.6g} to {high:.6g} in region {region.name}, {source}"
