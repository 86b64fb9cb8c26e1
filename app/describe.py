"""`brinkflow check`: all checks of a run, and a list of what the case holds."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.boundary_rasters import data_on_boundaries
from brinkflow.casefile.coefficient import AverageKind, Averaging, Coefficient
from brinkflow.casefile.fields import RandomField, Raster
from brinkflow.casefile.problem import BoundaryData, Problem, RegionData
from brinkflow.casefile.site_data import SiteData
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import brief, naming, position, silenced
from brinkflow.core.expressions.graph import solutes_in, symbol, walk
from brinkflow.core.parallel import Comm, collective, reduce
from brinkflow.forms import simplex
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.build import build_mesh, size_check
from brinkflow.meshes.split import SplitMesh
from brinkflow.meshes.tagging import FACE
from brinkflow.results.summary import MEASURES
from brinkflow.solver.inputs import check_on_mesh
from brinkflow.solver.sampling.balls import unit_ball
from brinkflow.solver.sampling.sampler import Sampler

_SUBCELLS = {2: "subtriangles", 3: "subtetrahedra"}


def describe(problem: Problem, comm: Comm) -> str:
    """Make all the checks of a run, and return the text that lists the case. Collective."""
    with naming(file=problem.file):
        if isinstance(problem.mesh, SiteData):
            _draw_site(problem, problem.mesh, comm)  # first, as it helps to find what is refused
        mesh = build_mesh(problem, comm, may_be_coarse=bool(problem.accuracy))
        sampler = Sampler(problem.regions, mesh, elements_of(problem.dim, problem.degree))
        checked = check_on_mesh(problem, sampler)

    per_solute = problem.per_solute()
    lines = [f"{problem.file} is valid.", *_mesh_and_regions(problem.regions, mesh)]
    lines += dict.fromkeys(
        line for of_solute in per_solute for line in _fields(of_solute.regions, sampler)
    )
    lines += _boundaries([of_solute.boundaries for of_solute in per_solute], mesh)
    lines += [
        f"well {well.name}: rate {_constant(well.rate)} at {' to '.join(map(position, well.at))}"
        for well in problem.wells
    ]
    for membrane in problem.membranes:
        one, other = (problem.regions[index].name for index in membrane.regions)
        lines.append(f"membrane {membrane.name}: between {one} and {other}")
    lines += _spills(problem, sampler)
    lines += data_on_boundaries(problem)
    if problem.crs:
        lines.append(f"coordinates: {brief(problem.crs)[1:-1]}")
    if problem.epoch:
        lines.append(f"clock: {problem.epoch}")
    lines += [f"series {series.name}: {series}" for series in problem.series]
    lines += [f"probe {name}: at {position(at)}" for name, at in problem.probes.items()]
    lines += [
        f"profile {profile.name}: {len(points.places.get('distance', ()))} points"
        for profile, points in zip(problem.profiles, checked.profiles, strict=True)
    ]
    lines += [
        f"pathlines {each.name}: {len(each.points) or each.count} lines"
        for each in problem.pathlines
    ]
    lines += _solutes(problem)
    lines += _laws(problem)
    if accuracy := problem.accuracy:
        results = ", ".join(accuracy.results or ["the results that are not negligible"])
        lines.append(f"accuracy: {accuracy.tolerance:g} in {results}; the run refines this mesh")
    lines += _systems(problem, mesh, sampler.elements.modes)
    return "\n".join(lines)


def _draw_site(problem: Problem, site: SiteData, comm: Comm) -> None:
    """Collective."""
    check_size = size_check(problem, comm)
    with collective(comm), naming(key="site"):
        if comm.rank == 0:
            from brinkflow.meshes.sites.build import site_columns
            from brinkflow.site_picture import draw_site  # it loads Matplotlib

            with silenced():  # the notices come when the mesh is built
                columns = site_columns(site, problem.refine, check_size)
            draw_site(problem, columns)


def _counts_and_sizes(comm: Comm, tags: Ints, sizes: Floats, count: int) -> list[list[float]]:
    """For each of `count` tags: how many cells or faces have it, and their size. Collective."""
    own = [np.bincount(tags, minlength=count), np.bincount(tags, sizes, count)]
    return reduce(comm, own).T.tolist()


def _mesh_and_regions(regions: Sequence[RegionData], mesh: SplitMesh) -> Iterator[str]:
    """A line for the whole mesh, and one for each region. Collective."""
    yield (
        f"mesh: {mesh.counts.cells} cells, {mesh.counts.subcells} {_SUBCELLS[mesh.dim]}, "
        f"{mesh.counts.pieces} piece(s), from {position(mesh.box[0])} to {position(mesh.box[1])}"
    )
    cell_volumes = np.bincount(mesh.cell, mesh.volume)
    totals = _counts_and_sizes(mesh.comm, mesh.primal.region, cell_volumes, len(regions))
    for region, (cells, size) in zip(regions, totals, strict=True):
        model = "Brinkman" if region.brinkman else "Darcy"
        model += ", unconfined" if region.unconfined else ""
        yield f"region {region.name}: {model}, {cells:.0f} cells, {MEASURES[mesh.dim]} {size:.10g}"


def _boundaries(by_solute: list[tuple[BoundaryData, ...]], mesh: SplitMesh) -> Iterator[str]:
    """A line for each boundary with the keys that it has for any solute, and one for the wall that
    is left. Collective."""
    faces = f"{FACE[mesh.dim]}s"
    headings = []
    for boundaries in zip(*by_solute, strict=True):
        keys = dict.fromkeys(key for boundary in boundaries for key in boundary.values)
        switches = {"seepage": boundaries[0].seepage, "free_surface": boundaries[0].surface}
        keys |= dict.fromkeys(name for name, is_on in switches.items() if is_on)
        headings.append(f"boundary {boundaries[0].name}: {' and '.join(keys) or 'wall'}")
    headings.append(f"other outer {faces}: wall")
    outer = mesh.outer
    totals = _counts_and_sizes(mesh.comm, mesh.boundary[outer], mesh.area[outer], len(headings))
    for heading, (count, size) in zip(headings, totals, strict=True):
        if count:
            yield f"{heading}, {count:.0f} {faces}, {MEASURES[mesh.dim - 1]} {size:.10g}"


def _spills(problem: Problem, sampler: Sampler) -> Iterator[str]:
    """A line for each spill, with the regions that take it. Collective."""
    mesh = sampler.mesh
    for spill in problem.spills:
        masses = zip(problem.solutes, spill.masses, strict=True)
        mass = " and ".join(f"{mass:g} of {solute.name}" for solute, mass in masses if mass)
        words = [mass if mass and problem.named else f"a mass of {sum(spill.masses):g}"]
        words.append(f"within {spill.radius:g} of" if spill.radius else "at")
        words[-1] += f" {position(spill.at)}"
        when = f"t = {spill.time:g}"
        if (
            problem.epoch
            and problem.epoch.is_given
            and problem.schedule
            and spill.time <= problem.schedule.end
        ):
            when += f" ({problem.epoch.date(spill.time)})"
        words.append(f"for {spill.duration:g} from {when}" if spill.duration else f"at {when}")
        ball = unit_ball(mesh, sampler.elements, spill.at, spill.radius, f"spill.{spill.name}.at")
        local = np.bincount(mesh.region[ball.subcells], ball.shares, len(problem.regions))
        shares = zip(problem.regions, reduce(mesh.comm, 1.0 * local).tolist(), strict=True)
        where = [f"{100 * share:.3g} % in {region.name}" for region, share in shares if share]
        yield f"spill {spill.name}: {', '.join(words)}; {', '.join(where)}"


def _systems(problem: Problem, mesh: SplitMesh, modes: int) -> Iterator[str]:
    """Lines for the flow and the transport, with their unknowns after static condensation.

    One scalar has `modes` unknowns on each face. The flow has one such scalar on every face, and
    dim more on a face that a Brinkman cell touches. Collective.
    """
    owned = mesh.faces.owned
    faces, brinkman_faces = reduce(mesh.comm, [owned, int(mesh.brinkman_faces()[:owned].sum())])
    flow_unknowns = modes * (faces + mesh.dim * brinkman_faces)
    words = [f"flow: degree {problem.degree}", f"{flow_unknowns:.0f} unknowns"]
    if problem.flow_varies:
        words.append("in time")
    if problem.fluid.inertia:
        words.append("with inertia")
    if problem.fluid.buoyancy:
        words.append("with buoyancy")
    yield ", ".join(words)

    transport = f"transport: {modes * faces:.0f} unknowns"
    if schedule := problem.schedule:
        steps = "adaptive"
        if schedule.step:
            steps = f"about {math.ceil(schedule.end / schedule.step - 1e-7)}"
        yield f"{transport}, {steps} steps to t = {schedule.end:g}"
    elif problem.steady:
        yield f"{transport}, steady"


def _laws(problem: Problem) -> Iterator[str]:
    """Lines for the laws that apply, by default or by choice, and for the units and the fluid."""
    fluid = problem.fluid
    has_brinkman = any(region.brinkman for region in problem.regions)
    has_darcy = not all(region.brinkman for region in problem.regions)
    laws = []
    if has_brinkman:
        laws.append("inertia" if fluid.inertia else "no inertia")
        laws.append("symmetric stress" if fluid.symmetric else "gradient stress")
    if has_brinkman and has_darcy:
        slip = problem.beavers_joseph
        laws.append("free slip" if slip.is_zero else f"Beavers-Joseph slip ({_constant(slip)})")
    kind = "the paper's model, without [fluid] or [units]"
    if problem.physical:
        kind = "a physical case"
    yield f"laws: {kind}; {', '.join(laws)}" if laws else f"laws: {kind}"

    if units := [f"{name} {unit}" for name, unit in vars(problem.units).items() if unit]:
        yield f"units: {', '.join(units)}"
    if fluid.density:
        name = "reference density" if fluid.buoyancy else "density"
        line = f"fluid: {name} {fluid.density:.10g}"
        if problem.specific_weight and problem.is_map:
            line += f", gravity {problem.specific_weight / fluid.density:g} across the map"
        elif problem.weight:
            line += f", gravity {position(weight / fluid.density for weight in problem.weight)}"
        yield line


def _constant(scalar: Coefficient) -> str:
    """A scalar's value, or "varying"."""
    return "varying" if scalar.symbols else f"{scalar.components[0].value:g}"


def _solutes(problem: Problem) -> Iterator[str]:
    """A line for each solute that has a name or a reaction."""
    for solute in problem.solutes:
        reactions = {
            r.name: own["reaction"]
            for r, own in zip(problem.regions, solute.regions, strict=True)
            if "reaction" in own and "fixed_concentration" not in own["reaction"].key
        }
        named = solutes_in(*(reaction.components[0] for reaction in reactions.values()))
        words = ["mobile" if solute.mobile else "immobile"]
        if reactions:
            names = ", ".join(problem.solutes[i].name for i in sorted(named))
            words.append(f"with a reaction in {', '.join(reactions)} that names {names}")
        if problem.named or reactions:
            yield f"solute {solute.name}: {', '.join(words)}"


def _fields(regions: Sequence[RegionData], sampler: Sampler) -> Iterator[str]:
    """The range of each raster and random field in each region, so that a misread file shows.
    Collective."""
    mesh = sampler.mesh
    for index, region in enumerate(regions):
        given = [
            (coefficient.key, node.value)
            for name, coefficient in region.values.items()
            if _is_typed(name, coefficient.key)
            for node in walk(coefficient.components)
            if isinstance(node.value, Raster | RandomField)
        ]
        for key, field in given:
            subcells = np.flatnonzero(mesh.region == index)
            alone = Coefficient(key, (symbol(field),), averaging=Averaging(AverageKind.PROJECTION))
            low, high = sampler.extremes(alone, subcells, simplex.centroid(mesh.dim))
            low, high = reduce(mesh.comm, [-low, high], MPI.MAX)
            source = f"from {field}" if isinstance(field, Raster) else "random"
            yield f"{key}: {0 - low:.6g} to {high:.6g} in region {region.name}, {source}"


def _is_typed(name: str, key: str) -> bool:
    """Whether a region's quantity stands in the case under its own key, and is not derived."""
    own_key = "solute_source" if name == "reaction" else name
    return own_key in key.split(".")[-2:] and ".exact" not in key
