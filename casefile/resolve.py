"""A `Case` into a `Problem`: every check that needs no mesh."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from brinkflow.casefile import density, exact, free_boundaries, physical
from brinkflow.casefile.accuracy import with_accuracy
from brinkflow.casefile.averaging import with_averaging
from brinkflow.casefile.cache import ReadCache
from brinkflow.casefile.case import (
    Boundary,
    Case,
    Exact,
    Interface,
    Mesh,
    Region,
    Site,
    Well,
    is_physical,
)
from brinkflow.casefile.coefficient import (
    NOT_NEGATIVE,
    NOTHING,
    POSITIVE,
    Coefficient,
)
from brinkflow.casefile.crs import MeshSystem
from brinkflow.casefile.declaration import quantities_of
from brinkflow.casefile.epoch import Epoch
from brinkflow.casefile.fluid import FluidReader
from brinkflow.casefile.keys import RegionValues
from brinkflow.casefile.load import with_all_tables
from brinkflow.casefile.maps import for_whole_layer
from brinkflow.casefile.membranes import with_membranes
from brinkflow.casefile.outputs import with_outputs
from brinkflow.casefile.pathlines import with_pathlines
from brinkflow.casefile.problem import (
    FLOW_CONDITIONS,
    BoundaryData,
    Box,
    ByRegion,
    DolfinxMesh,
    MeshFile,
    Problem,
    RegionData,
    SameInAllRegions,
    Schedule,
    WellData,
    distinct,
)
from brinkflow.casefile.quantities import given_keys, shared_quantities
from brinkflow.casefile.site_data import SiteData
from brinkflow.casefile.site_zones import with_lands_conditions
from brinkflow.casefile.solutes import read_solutes, solute_names
from brinkflow.casefile.spills import with_spills
from brinkflow.casefile.system_of_units import read_units
from brinkflow.casefile.timing import check_reach, read_series, read_time
from brinkflow.casefile.values import (
    Reader,
    chosen_word,
    entries,
    flag,
    is_list,
    named,
    word,
    written,
)
from brinkflow.core import limits
from brinkflow.core.errors import InputError, log, naming
from brinkflow.core.expressions.graph import solutes_in

_SHAPES = {
    "rectangle": ("quadrilateral", "triangle"),
    "box": ("hexahedron", "prism", "tetrahedron"),
}


def resolve(
    case: Case,
    dim: int | None = None,
    reference: float | None = None,
    cache: ReadCache | None = None,
) -> Problem:
    """Check a case and resolve its values. Every rank does this alike.

    Args:
        dim: The dimension of its mesh file. Without it the case may fit either, and if it fits
            neither, the error is that of the reading that got further.
        reference: The density ρ0, for a case in which it would else be provisional; see
            `solver/reference_density.py`.
        cache: That of earlier resolves. Files, arrays and series that have not changed are then
            not read again, and the coefficients that have not changed compare equal.
    """
    cache = ReadCache() if cache is None else cache
    cache.begin_resolve()
    with naming(file=name_of(case)):
        case = with_all_tables(case)
        if case.mesh.dolfinx is not None:
            dim = case.mesh.dolfinx.dim
        if case.site is not None:
            case, dim = with_lands_conditions(case), 3
    failures = []
    for tried in (dim,) if dim else (2, 3) if case.mesh.file is not None else (2,):
        reader = _reader(case, 3 if case.mesh.box is not None else tried, cache)
        try:
            return _with_reference(reader, case, reference)
        except InputError as error:
            failures.append((len(reader.keys_read), error))
    raise max(failures, key=lambda failure: failure[0])[1]


def mesh_source(case: Case) -> MeshFile | Box | DolfinxMesh | None:
    """What `Problem.mesh` will be; None for a site. Nothing else of the case is read."""
    with naming(file=name_of(case)):
        case = with_all_tables(case)
        return None if case.site else _mesh(_reader(case, 2), case.mesh)


def name_of(case: Case) -> str:
    """What messages call a case."""
    if not case.path:
        return "the case"
    path = Path(case.path)
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _reader(case: Case, dim: int, cache: ReadCache | None = None) -> Reader:
    with naming(file=name_of(case)):
        folder = Path(case.path).parent if case.path else Path()
        return Reader(case.parameters, folder, dim, cache)


def _with_reference(reader: Reader, case: Case, reference: float | None) -> Problem:
    """The checked problem, with ρ0 settled if that needs no mesh.

    It needs none if each solute that the density names is given the number 0 somewhere.
    """
    problem = _problem(reader, case, reference)
    if (law := problem.fluid.law) and problem.fluid.is_provisional:
        weighing = [problem.solutes[j] for j in solutes_in(*law.components)]
        if problem.weight is None or all(map(density.is_given_zero, weighing)):
            with naming(file=problem.file):
                density.clean_density(*law.components)
            problem = replace(problem, fluid=replace(problem.fluid, is_provisional=False))
    with naming(file=problem.file):
        _check_whole(reader, case, problem)
    return problem


def _check_whole(reader: Reader, case: Case, problem: Problem) -> None:
    """Refuse the faults that involve several tables."""
    for table, names in (("parameters", reader.parameters), ("series", reader.series)):
        if "z" in names and reader.dim == 3:
            raise InputError("in 3D this name is a coordinate's. Choose another.", f"{table}.z")
    for storage in distinct(problem.by_region("storage")):
        if not (storage.is_zero or problem.flow_varies):
            start = "initial_head" if problem.weight else "initial_pressure"
            with_time = "[time], and " if problem.schedule is None else ""
            raise InputError(
                "it cannot act, since the flow is steady from the start, as if every well had "
                f"pumped for ever. Give {with_time}the region's "
                f'`{start}` or data that change, such as a rate of "-1 * (t > 0)"; or remove it.',
                storage.key,
            )
    free_boundaries.check_yield(case, problem)
    physical.check_unit_of_mass(case, problem)
    physical.check_porosity(case, problem)


def _problem(reader: Reader, case: Case, reference: float | None) -> Problem:
    file = name_of(case)
    with naming(file=file):
        reader.units = read_units(case.units)
        reader.system = _system(case, reader.cache)
        reader.series, epoch = read_series(reader, named(case.series, "series"), case.time)
        reader.schedule = _schedule(reader, case, epoch)
        reader.solutes = solute_names(reader, case)
        mesh = _site(reader, case.site, case.mesh) if case.site else _mesh(reader, case.mesh)
        if not case.region:
            raise InputError("there is none. Add a table [region.NAME] with a `model`.", "region")
        fluid = FluidReader(reader, case, reference)
        regions = tuple(_region(reader, fluid, *item) for item in named(case.region, "region"))
        choices = case.discretization
        variant = chosen_word(choices, "variant", "discretization")
        steady = _steady(case)
        boundaries = tuple(
            _boundary(reader, fluid, regions, *item) for item in named(case.boundary, "boundary")
        )
        wells = tuple(_well(reader, fluid, *item) for item in named(case.well, "well"))
        problem = Problem(
            file=file,
            mesh=mesh,
            dim=reader.dim,
            refine=reader.integer(case.mesh.refine, "mesh.refine", 0, limits.REFINEMENTS),
            degree=reader.integer(
                choices.degree, "discretization.degree", 1, limits.DEGREE[reader.dim]
            ),
            consistent=variant == "consistent",
            weight=fluid.weight,
            regions=regions,
            beavers_joseph=_slip(reader, case),
            boundaries=boundaries,
            wells=wells,
            solutes=read_solutes(reader, case, regions, wells, in_time=not steady),
            named=bool(case.solute),
            steady=steady,
            limiter=flag(case.transport.limiter, "transport.limiter"),
            schedule=reader.schedule,
            probes={n: reader.point(at, f"probes.{n}") for n, at in named(case.probes, "probes")},
            flow_solver=chosen_word(case.solver, "flow", "solver"),
            petsc=_petsc(case.solver.petsc),
            checks_resolution=flag(case.solver.check_resolution, "solver.check_resolution"),
            series=tuple(reader.series.values()),
            epoch=epoch,
            fluid=fluid.data,
            units=reader.units,
            physical=is_physical(case),
            specific_weight=fluid.specific_weight,
            gives_heads=physical.gives_heads(case),
        )
        physical.check_not_per_second(problem, fluid.viscosity)
        if problem.flow_varies and "water" in case.solute:
            raise InputError(
                "the history of a flow in time uses this name. Choose another.", "solute.water"
            )
        if case.time and case.time.scheme is None:
            problem = free_boundaries.with_default_scheme(problem)
        problem = with_membranes(problem, fluid, named(case.membrane, "membrane"))
        if case.site:
            from brinkflow.casefile.site import with_site

            problem = with_site(problem, fluid, case)
        problem = replace(problem, regions=tuple(_buoyant_regions(problem)))
        exact.check_derivatives(problem)
        problem = with_averaging(for_whole_layer(problem) if problem.is_map else problem)
        problem = with_outputs(problem, reader, case.output.fields, named(case.profile, "profile"))
        problem = with_spills(problem, reader, named(case.spill, "spill"))
        problem = with_pathlines(problem, reader, named(case.pathlines, "pathlines"))
        problem = with_accuracy(problem, reader, case.accuracy)
    check_reach(problem)
    return replace(problem, crs=reader.system.text)  # known once all rasters have been read


def _buoyant_regions(problem: Problem) -> Iterator[RegionData]:
    """The regions, with the solutes' weight taken out of a force that an exact solution implies."""
    buoyancy, weight = problem.fluid.buoyancy, problem.weight
    for index, region in enumerate(problem.regions):
        if buoyancy and weight and region.values["force"].key.endswith(".exact"):
            solutes = [solute.regions[index] for solute in problem.solutes]
            force = exact.without_buoyancy(region.values, buoyancy, weight, solutes)
            region = replace(region, values=region.values | {"force": force})
        yield region


def _system(case: Case, cache: ReadCache) -> MeshSystem:
    if case.site is None or (case.site.crs is None and case.mesh.crs is not None):
        return MeshSystem(case.mesh.crs, cache)
    if case.mesh.crs is not None:
        raise InputError("site.crs stands for it. Remove this one.", "mesh.crs")
    return MeshSystem(case.site.crs, cache, "site.crs")


def _site(reader: Reader, site: Site, mesh: Mesh) -> SiteData:
    for name in ("file", *_SHAPES, "cells", "shape", "dolfinx", "parameters"):
        if mesh.parameters if name == "parameters" else getattr(mesh, name) is not None:
            raise InputError(
                "[site] stands instead of [mesh], of which it takes only `refine`. Remove one.",
                f"mesh.{name}",
            )
    from brinkflow.casefile.site import read_site  # it loads Shapely

    return read_site(reader, site)


def _mesh(reader: Reader, mesh: Mesh) -> MeshFile | Box | DolfinxMesh:
    given = [name for name in ("file", *_SHAPES) if getattr(mesh, name) is not None]
    if mesh.dolfinx is not None:
        for name in (*given, "cells", "shape", "parameters"):
            if mesh.parameters if name == "parameters" else getattr(mesh, name) is not None:
                raise InputError("a DOLFINx mesh does not take this. Remove it.", f"mesh.{name}")
        return mesh.dolfinx
    if len(given) != 1:
        raise InputError(
            "give either `file`, or `rectangle` or `box` with `cells`; or a [site].", "mesh"
        )
    if mesh.file is None:
        if mesh.parameters:
            raise InputError("only a .geo file takes these. Remove them.", "mesh.parameters")
        shapes, dim = _SHAPES[given[0]], 2 if mesh.box is None else 3
        return Box(
            reader.box(getattr(mesh, given[0]), f"mesh.{given[0]}", dim),
            reader.counts(mesh.cells, "mesh.cells", limits.CELLS, dim),
            word(shapes[0] if mesh.shape is None else mesh.shape, "mesh.shape", shapes),
        )
    for name in ("cells", "shape"):
        if getattr(mesh, name) is not None:
            raise InputError("only a `rectangle` or a `box` takes this. Remove it.", f"mesh.{name}")
    path = reader.file(mesh.file, "mesh.file")
    if path.suffix.lower() not in (".geo", ".msh", ".xdmf"):
        raise InputError(
            f"'{path.name}' is not a gmsh file, nor XDMF. Give a .geo or a .msh, or an .xdmf.",
            "mesh.file",
        )
    if mesh.parameters and path.suffix.lower() != ".geo":
        raise InputError("only a .geo file takes these. Remove them.", "mesh.parameters")
    parameters = {n: reader.number(v, f"mesh.parameters.{n}") for n, v in mesh.parameters.items()}
    return MeshFile(path, parameters)


def _where(reader: Reader, condition: Any, key: str) -> Coefficient | None:
    if condition is None:
        return None
    return reader.scalar(
        int(condition) if isinstance(condition, bool) else condition, f"{key}.where"
    )


def _region(reader: Reader, fluid: FluidReader, name: str, region: Region) -> RegionData:
    """A region, with the coefficients that all solutes share."""
    key = f"region.{name}"
    model = chosen_word(region, "model", key)
    declarations = shared_quantities(Region)
    given: dict[str, Coefficient] = {}
    for quantity, spelling in given_keys(region, key, model).items():
        value = getattr(region, spelling)
        given |= fluid.quantities(declarations[spelling], quantity, value, f"{key}.{spelling}")
    if model == "brinkman":
        if viscosity := given.get("viscosity", fluid.viscosity):
            given["viscosity"] = viscosity
        else:
            raise InputError(
                "the key is missing. Give it here, or as `viscosity` in [fluid].",
                f"{key}.viscosity",
            )
        if fluid.initial_velocity:
            given["initial_velocity"] = fluid.initial_velocity

    values = RegionValues[Coefficient](given)
    for quantity, declared in declarations.items():
        is_left_out = quantity not in given and model in declared.models
        if is_left_out and (default := reader.default(declared, f"{key}.{quantity}")):
            values[quantity] = default
    unconfined = free_boundaries.is_unconfined(fluid, region, model, given, key)
    if unconfined:
        values.setdefault("specific_yield", values["porosity"])
    if region.exact is not None:
        here = f"{key}.exact"
        for part, declared in quantities_of(Exact).items():
            value = getattr(region.exact, part)
            values[f"exact_{part}"] = reader.quantity(
                declared, value, f"{here}.{part}", fluid.in_time
            )
        inertia = fluid.data.density if fluid.data.inertia else None
        weight = fluid.weight or (0,) * reader.dim
        implied = exact.implied_by_flow(values, weight, inertia or 0, fluid.data.symmetric, here)
        values = values | implied | given
    where = _where(reader, region.where, key)
    return RegionData(name, where, model == "brinkman", values, unconfined)


def _boundary(
    reader: Reader,
    fluid: FluidReader,
    regions: tuple[RegionData, ...],
    name: str,
    boundary: Boundary,
) -> BoundaryData:
    """A boundary, with the coefficients that all solutes share."""
    key = f"boundary.{name}"
    declarations = shared_quantities(Boundary)
    given: dict[str, Coefficient] = {}
    exact_conditions: dict[str, str] = {}
    for quantity, spelling in given_keys(boundary, key).items():
        value, here = getattr(boundary, spelling), f"{key}.{spelling}"
        if quantity in FLOW_CONDITIONS and exact.is_asked_for(value):
            exact_conditions[quantity] = here
        else:
            given |= fluid.quantities(declarations[spelling], quantity, value, here)
    if bottom := given.get("bottom"):
        given["bottom"] = fluid.pressure(bottom)
    free_boundaries.check_conditions(boundary, given.keys() | exact_conditions, regions, key)
    values: dict[str, ByRegion] = {}
    for condition, here in exact_conditions.items():
        values[condition] = tuple(
            exact.boundary_value(condition, region.values, here, given.get("conductance"))
            for region in regions
        )
    for quantity, declared in declarations.items():
        if coefficient := given.get(quantity) or reader.default(declared, f"{key}.{quantity}"):
            values[quantity] = SameInAllRegions(coefficient, len(regions))
    return BoundaryData(
        name,
        _where(reader, boundary.where, key),
        values,
        is_exact=bool(exact_conditions),
        seepage=free_boundaries.seeps(fluid, boundary, key),
        surface=free_boundaries.free_surface(reader, fluid, boundary, key),
    )


def _well(reader: Reader, fluid: FluidReader, name: str, well: Well) -> WellData:
    key = f"well.{name}"
    if well.screen is None:
        at = [reader.point(well.at, f"{key}.at")]
    elif well.at is not None:
        raise InputError("at and screen exclude each other. Keep one.", key)
    else:
        form = f"its two ends, [{written('{}0', reader.dim)}, {written('{}1', reader.dim)}]"
        ends = entries(well.screen, f"{key}.screen", form, 2)
        at = [
            reader.point(entries(end, f"{key}.screen", form, 2, 3), f"{key}.screen") for end in ends
        ]
        if at[0] == at[1]:
            raise InputError("its ends are one point. Part them, or give `at`.", f"{key}.screen")
    data = WellData(name, tuple(at), NOTHING)
    given = 0 if well.rate is None and well.mass_rate is not None else well.rate
    declared = quantities_of(Well)["rate"]
    rate = reader.quantity(declared, given, f"{key}.rate", fluid.in_time, data.middle)
    radius = None if well.radius is None else reader.number(well.radius, f"{key}.radius", POSITIVE)
    lowest_head = free_boundaries.lowest_head(reader, fluid, well, key)
    return replace(data, rate=rate, radius=radius, lowest_head=lowest_head)


def _slip(reader: Reader, case: Case) -> Coefficient:
    """The Beavers-Joseph coefficient."""
    slip = case.interface.beavers_joseph
    if slip is None:
        slip = 1 if is_physical(case) else 0
    declared = quantities_of(Interface)["beavers_joseph"]
    return reader.quantity(declared, slip, "interface.beavers_joseph")


def _steady(case: Case) -> bool:
    if (steady := flag(case.transport.steady, "transport.steady")) and case.time is not None:
        raise InputError("a steady state has no [time]. Remove one of the two.", "transport.steady")
    return steady


def _schedule(reader: Reader, case: Case, epoch: Epoch | None) -> Schedule | None:
    time, output = case.time, case.output
    if output.times is not None and output.every is not None:
        raise InputError("times and every exclude each other. Keep one.", "output")
    every = None if output.every is None else reader.number(output.every, "output.every", POSITIVE)
    if output.times is not None and not is_list(output.times):
        raise InputError("this is not a list. Write [t1, t2, ...].", "output.times")
    times = None
    if output.times is not None:
        _within(len(output.times), limits.FRAMES, "frames", "output.times", "Give fewer")
        times = sorted(
            {read_time(reader, epoch, t, "output.times", NOT_NEGATIVE) for t in output.times}
        )
    if time is None:
        return None

    end = read_time(reader, epoch, time.end, "time.end", POSITIVE)
    step = None if time.step is None else reader.number(time.step, "time.step", POSITIVE)
    if step is not None:
        _within(end / step, limits.STEPS, "steps", "time.step", "Lengthen it, or leave it out")
    if every is not None:
        _within(end / every, limits.FRAMES, "frames", "output.every", "Lengthen it")
        times = [float(f"{every * i:.15g}") for i in range(1, math.floor(end / every) + 1)]
    elif times and times[-1] > end * (1 + 1e-12):
        log.warning("output.times after time.end = %g are not written.", end)
    tolerance = reader.number(time.tolerance, "time.tolerance", POSITIVE)
    if not 1e-10 <= tolerance < 1:
        raise InputError(
            f"{tolerance:g} is not allowed. Give 1e-10 or more, below 1.", "time.tolerance"
        )
    frames = None if times is None else tuple(t for t in times if 0 < t < end * (1 - 1e-12))
    scheme = chosen_word(time, "scheme", "time", "sdirk2" if step else "sdirk4")
    return Schedule(end, step, tolerance, scheme, frames)


def _within(count: float, limit: int, what: str, key: str, cure: str) -> None:
    if count > limit * (1 + 1e-12):
        raise InputError(f"this makes {count:.3g} {what}, and the limit is {limit}. {cure}.", key)


def _petsc(table: Mapping[str, Any]) -> dict[str, str]:
    options = {}
    for name, value in table.items():
        if not isinstance(value, str | int | float) or not name.lstrip("-").isidentifier():
            raise InputError(
                'this is no PETSc option. Write name = value, such as ksp_type = "gmres".',
                f"solver.petsc.{name}",
            )
        # An option that prints takes its value for the name of a file. Any flag is on without one.
        prints = re.search("monitor|view|converged_reason|converged_rate", name.lower())
        switch = str(value).lower() if prints or isinstance(value, bool) else None
        if not (prints and switch == "false"):
            text = "" if switch == "true" else "false" if switch == "false" else str(value)
            options[name.lstrip("-").lower()] = text
    return options
