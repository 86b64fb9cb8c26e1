"""The flow's boundary velocities, sources and wells, evaluated on the mesh.

Where nothing fixes the pressure, these data must balance, or no flow exists. An imbalance that
quadrature explains is removed here, and any other is refused.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from brinkflow.casefile.problem import BoundaryData, ByRegion, Problem, WellData
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.forms import simplex
from brinkflow.forms.transport import finer
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.source_sign import keep_sign
from brinkflow.solver.flow.well_shares import centred_shares
from brinkflow.solver.sampling.cutting import ERROR
from brinkflow.solver.sampling.points import cut_line
from brinkflow.solver.sampling.sampler import Sampler

#: A face's corners are tried at this fraction of the way to its centroid.
_INSET = 1e-7
_ROUNDING = 1e-14


class Condition(IntEnum):
    """The boundary condition on a primal face. A wall has a `VELOCITY` of zero."""

    INNER = 0
    VELOCITY = 1
    NORMAL_VELOCITY = 2
    PRESSURE = 3
    #: Water may leave where the head passes the face's height; see `seepage.py`.
    SEEPAGE = 4


@dataclass
class FlowData:
    """This rank's data at one time. Moments on faces are against Legendre polynomials.

    Attributes:
        condition: The `Condition` of each subcell's primal face.
        normal: The moments of a prescribed outward velocity, up to the degree of `transport.finer`,
            with a row for each of `SplitMesh.outer`.
        tangential: The moments of a prescribed velocity along the tangents of `SplitMesh.frames`;
            shape (outer subcells, dim - 1, modes).
        source: The Legendre coefficients of the regions' source; shape (subcells, terms). In the
            "consistent" variant those beyond P^(k-1) are zero.
        cancelled: Where a source of both signs is replaced by its mean over a cell, the rate that
            is both added and withdrawn there; shape (subcells,). Only the solutes feel it.
        wells: For each well, its subcells and its source density on each.
        floating: For each piece of the mesh, whether its pressure is determined only up to a
            constant.
        only_seeps: For each piece, whether it would be so without its seepage faces and drains.
        rain, evaporation: The speeds at which water enters and evaporates by each outer face of a
            free surface. `normal` has their difference.
        asked_rates: The wells' rates as the case gives them.
        unit_wells: Like `wells`, for a rate of 1.
        crossflow: In a solved flow, that of each segment of the wells' screens, which `wells`
            includes; see `screens.py`.
    """

    condition: Ints
    normal: Floats
    tangential: Floats
    source: Floats
    cancelled: Floats
    wells: list[tuple[Ints, Floats]]
    floating: Flags
    only_seeps: Flags
    rain: Floats
    evaporation: Floats
    asked_rates: Floats
    unit_wells: list[tuple[Ints, Floats]]
    crossflow: Floats = field(default_factory=lambda: np.zeros(0))

    def well_density(self) -> Floats:
        """The source density of all wells together; shape (subcells,)."""
        total = np.zeros(len(self.condition))
        for subcells, density in self.wells:
            total[subcells] += density
        return total

    def well_rates(self, mesh: SplitMesh) -> Floats:
        """The rate at which each well adds water. Collective."""
        return reduce(mesh.comm, [density @ mesh.volume[cells] for cells, density in self.wells])

    @property
    def has_given_velocity(self) -> Flags:
        """Whether the water's speed through each subcell's primal face is prescribed."""
        return (self.condition == Condition.VELOCITY) | (
            self.condition == Condition.NORMAL_VELOCITY
        )


def upward(problem: Problem) -> Floats:
    """The unit vector against gravity; without gravity, the last axis. In a map it is zero."""
    if problem.weight is None or problem.specific_weight is None:
        return np.eye(problem.dim)[-1]
    return -np.array(problem.weight) / problem.specific_weight


def unconfined_subcells(problem: Problem, mesh: SplitMesh) -> Flags:
    return np.array([bool(region.unconfined) for region in problem.regions])[mesh.region]


def boundary_values(
    problem: Problem, mesh: SplitMesh, name: str
) -> Iterator[tuple[ByRegion, Ints]]:
    """For each boundary that has this key: its coefficients, and this rank's subcells on it."""
    for index, boundary in enumerate(problem.boundaries):
        if name in boundary.values:
            yield boundary.values[name], np.flatnonzero(mesh.boundary == index)


def mobility(
    sampler: Sampler, subcells: Ints, volume: Floats | float, line: Floats | None = None
) -> Floats:
    """A scalar conductivity at each subcell's centroid, for both models. Per rank.

    It is the geometric mean of the tensor's eigenvalues, in all directions or in those across a
    `line`. In a Brinkman cell the tensor is (α + ε / h²)^-1, where h^dim is the given volume.
    """
    dim = sampler.mesh.dim
    h_squared = np.reshape(volume, (-1, 1)) ** (2 / dim)
    viscous = sampler.at_centroids("viscosity", subcells) / h_squared
    resistance = sampler.at_centroids("drag", subcells) + viscous * tensor_arrays.identity(dim)
    # In each cell one of the two terms is zero.
    tensor = tensor_arrays.square(sampler.at_centroids("conductivity", subcells) + resistance)
    if line is not None:
        across = np.linalg.svd(line[None]).Vh[1:]
        tensor = across @ tensor @ across.T
    mean = np.exp(np.linalg.slogdet(tensor).logabsdet / tensor.shape[-1])
    return np.where(sampler.mesh.brinkman[subcells], 1 / mean, mean)


def well_mobility(sampler: Sampler, subcells: Ints, line: Floats | None) -> tuple[Floats, Flags]:
    """The `mobility` of a well's subcells, for the volume of them all; and whether each is open
    water, in which viscosity resists more than drag. Collective."""
    mesh = sampler.mesh
    volume = float(reduce(mesh.comm, mesh.volume[subcells].sum()))
    with collective(mesh.comm):
        mobilities = mobility(sampler, subcells, volume, line)
        viscous = sampler.at_centroids("viscosity", subcells)[:, 0] / volume ** (2 / mesh.dim)
    return mobilities, mobilities * viscous > 0.5


def initial_flow_data(problem: Problem, sampler: Sampler) -> FlowData:
    """The data of the flow with which a run starts. Storage is idle if that flow is steady.
    Collective."""
    return flow_data(problem, sampler, has_storage=not problem.starts_steady)


def flow_data(
    problem: Problem, sampler: Sampler, has_storage: bool, earlier: FlowData | None = None
) -> FlowData:
    """The data at the sampler's time. Raises InputError if they cannot balance. Collective.

    Args:
        has_storage: Whether storage acts, if the problem has any. It does not in a steady flow.
        earlier: The data of another time, from which all that is constant in time is taken.
    """
    mesh, rule_degree = sampler.mesh, sampler.elements.fine_degree
    if earlier:
        unit_wells = earlier.unit_wells
    else:
        unit_wells = [_unit_well(sampler, well) for well in problem.wells]
    with collective(mesh.comm):
        # In a floating piece, the earlier source has been adjusted to balance at its own time.
        if earlier and not (earlier.floating.any() or problem.varies("source")):
            source = earlier.source, earlier.cancelled
        else:
            source = _regional_source(problem, sampler, rule_degree)
        condition, normal, tangential = _boundary_velocities(problem, sampler, rule_degree)
        rates = np.array([sampler.evaluate(well.rate, {})[0] for well in problem.wells])
        wells = [(at, rate * share) for rate, (at, share) in zip(rates, unit_wells, strict=True)]
        fixes_pressure = _fixes_pressure(problem, sampler, condition, has_storage)
        rain, evaporation = _rain_and_evaporation(problem, sampler, normal)
    only_seeps = floating = mesh.per_piece(mesh.everywhere, 1.0 * fixes_pressure) == 0
    if problem.has_free_boundaries:
        sets_level = _sets_level(problem, mesh, condition, has_storage)
        floating = only_seeps & (mesh.per_piece(mesh.everywhere, 1.0 * sets_level) == 0)
        _check_levels_are_set(problem, mesh, floating, unit_wells)
    data = FlowData(
        condition,
        normal,
        tangential,
        *source,
        wells,
        floating,
        only_seeps,
        rain,
        evaporation,
        rates,
        unit_wells,
    )
    if floating.any():
        _enforce_balance(problem, sampler, data)
    return data


def _unit_well(sampler: Sampler, well: WellData) -> tuple[Ints, Floats]:
    """A well's subcells, and its source density on each for a rate of 1. Collective.

    The rate goes by `centred_shares` times the mobility, and along a screen by the length too.
    """
    mesh = sampler.mesh
    is_screen = len(well.at) > 1
    ends = np.array([well.at[0], well.at[-1]])
    line = cut_line(mesh, ends, f"well.{well.name}.{'screen' if is_screen else 'at'}")
    mobilities, _ = well_mobility(sampler, line.subcells, ends[1] - ends[0] if is_screen else None)
    rates = centred_shares(mesh, line, ends) @ line.lengths * mobilities
    return line.subcells, rates / reduce(mesh.comm, rates.sum()) / mesh.volume[line.subcells]


def _boundary_velocities(
    problem: Problem, sampler: Sampler, rule_degree: int
) -> tuple[Ints, Floats, Floats]:
    """`condition`, `normal` and `tangential` of `FlowData`, by a rule of this degree. Per rank."""
    mesh, elements = sampler.mesh, sampler.elements
    condition = np.where(mesh.boundary >= 0, Condition.VELOCITY, Condition.INNER).astype(np.int8)
    points, to_moments = finer(elements).face_moments(rule_degree)
    # The components are the outward normal one, and then the tangential ones.
    velocity = np.zeros((len(mesh.outer), mesh.dim, len(points)))
    for coefficients, subcells in boundary_values(problem, mesh, "velocity"):
        if len(subcells):
            frames = mesh.frames(subcells)
            frames[:, 0] = mesh.normal[subcells]
            values = sampler.on_face(coefficients, subcells, points)
            velocity[np.searchsorted(mesh.outer, subcells)] = frames @ values.transpose(0, 2, 1)
    for coefficients, subcells in boundary_values(problem, mesh, "normal_velocity"):
        condition[subcells] = Condition.NORMAL_VELOCITY
        rows = np.searchsorted(mesh.outer, subcells)
        velocity[rows, 0] = sampler.on_face(coefficients, subcells, points)[..., 0]
    for coefficients, subcells in boundary_values(problem, mesh, "recharge"):
        condition[subcells] = Condition.NORMAL_VELOCITY
        in_plan = (mesh.normal[subcells] @ upward(problem)).clip(0)
        recharge = sampler.on_face(coefficients, subcells, points)[..., 0]
        velocity[np.searchsorted(mesh.outer, subcells), 0] = -in_plan[:, None] * recharge
    for coefficients, subcells in boundary_values(problem, mesh, "evaporation"):
        evaporation = sampler.on_face(coefficients, subcells, points)[..., 0]
        velocity[np.searchsorted(mesh.outer, subcells), 0] += evaporation
    for index, boundary in enumerate(problem.boundaries):
        if not (boundary.surface or boundary.seepage or "pressure" in boundary.values):
            continue
        subcells = np.flatnonzero(mesh.boundary == index)
        rows = np.searchsorted(mesh.outer, subcells)
        if boundary.surface:
            condition[subcells] = Condition.NORMAL_VELOCITY
            velocity[rows, 0] = velocity[rows, 0] @ to_moments[:, :1]  # its mean on each face
        elif "pressure" not in boundary.values:
            condition[subcells] = Condition.SEEPAGE
        elif "conductance" in boundary.values or not problem.is_unconfined:
            condition[subcells] = Condition.PRESSURE
        else:
            seeps = _lies_above_water(problem, sampler, boundary.values["pressure"], subcells)
            condition[subcells] = np.where(seeps, Condition.SEEPAGE, Condition.PRESSURE)
            velocity[rows[~seeps]] = 0
    normal = velocity[:, 0] @ to_moments
    tangential = velocity[:, 1:] @ to_moments[:, : elements.modes]
    return condition, normal, tangential


def _lies_above_water(
    problem: Problem, sampler: Sampler, pressure: ByRegion, subcells: Ints
) -> Flags:
    """Which of a boundary's faces are unconfined, with no corner under the given head and some
    above it. Per rank."""
    mesh = sampler.mesh
    near_corners = simplex.inward(simplex.lattice(mesh.dim - 1, 1), _INSET)
    depth = sampler.on_face(pressure, subcells, near_corners)[..., 0] / (
        problem.specific_weight or 1
    )
    margin = 10 * _INSET * mesh.area[subcells] ** (1 / (mesh.dim - 1))
    is_above = (depth.max(axis=1, initial=-np.inf) < margin) & (
        depth.min(axis=1, initial=0) < -margin
    )
    return is_above & unconfined_subcells(problem, mesh)[subcells]


def _rain_and_evaporation(
    problem: Problem, sampler: Sampler, normal: Floats
) -> tuple[Floats, Floats]:
    """Those of `FlowData`, given its `normal`. Per rank."""
    mesh, elements = sampler.mesh, sampler.elements
    evaporation = np.zeros(len(mesh.outer))
    for coefficients, subcells in boundary_values(problem, mesh, "evaporation"):
        points, weights = elements.face_rule(elements.fine_degree)
        values = sampler.on_face(coefficients, subcells, points)[..., 0]
        evaporation[np.searchsorted(mesh.outer, subcells)] = values @ weights
    rain = np.zeros(len(mesh.outer))
    for index, boundary in enumerate(problem.boundaries):
        if boundary.surface and "recharge" in boundary.values:
            rows = mesh.boundary[mesh.outer] == index
            net = evaporation[rows] - normal[rows, 0]
            rain[rows] = np.where(net > _ROUNDING * evaporation[rows], net, 0)
    return rain, evaporation


def _regional_source(problem: Problem, sampler: Sampler, rule_degree: int) -> tuple[Floats, Floats]:
    """`source` and `cancelled` of `FlowData`, by a rule of at most this degree. Per rank."""
    mesh, elements = sampler.mesh, sampler.elements
    cancelled = np.zeros(mesh.count)
    if not problem.has("source"):
        return np.zeros((mesh.count, elements.terms)), cancelled
    source = sampler.project(
        lambda subcells, points: sampler.inside("source", subcells, points),
        mesh.everywhere,
        min(rule_degree, sampler.rule_degree("source")),
    )[..., 0]
    if problem.consistent:
        source[:, elements.interior :] = 0
    else:
        keep_sign(sampler, source)
    if problem.has("source_gain"):
        averaged = np.flatnonzero(sampler.is_averaged("source", mesh.everywhere))
        positive_part = sampler.at_centroids("source_gain", averaged)[:, 0]
        cancelled[averaged] = (positive_part - source[averaged, 0].clip(0)).clip(0)
    return source, cancelled


def _fixes_pressure(
    problem: Problem, sampler: Sampler, condition: Ints, has_storage: bool
) -> Flags:
    """Whether each subcell has a Dirichlet condition or a Robin term on its pressure. Per rank."""
    mesh, elements = sampler.mesh, sampler.elements
    fixes = condition == Condition.PRESSURE
    for conductance, subcells in boundary_values(problem, mesh, "conductance"):
        points, _ = elements.face_rule(2 * elements.degree + 2)
        fixes[subcells] = sampler.on_face(conductance, subcells, points).any(axis=(1, 2))
    for _, subcells in boundary_values(problem, mesh, "bottom"):
        fixes[subcells] = False
    if problem.has("leakance"):
        fixes |= sampler.material("leakance", mesh.everywhere).any(axis=(1, 2))
    if has_storage and problem.has("storage"):
        fixes |= sampler.material("storage", mesh.everywhere).any(axis=(1, 2))
    return fixes


def _sets_level(problem: Problem, mesh: SplitMesh, condition: Ints, has_storage: bool) -> Flags:
    """Whether each subcell has a free boundary that can determine the pressure. At the start of a
    run, a given initial head does. Per rank."""

    def outlet(boundary: BoundaryData) -> bool:
        if surface := boundary.surface:
            return has_storage or surface.overflow is not None or surface.initial_head is not None
        return boundary.seepage or "bottom" in boundary.values

    outlets = [index for index, boundary in enumerate(problem.boundaries) if outlet(boundary)]
    stores = [
        bool(region.unconfined)
        and (has_storage or (problem.flow_varies and "initial_pressure" in region.values))
        for region in problem.regions
    ]
    is_outlet = (condition == Condition.SEEPAGE) | np.isin(mesh.boundary, outlets)
    return is_outlet | np.array(stores)[mesh.region]


def _check_levels_are_set(
    problem: Problem, mesh: SplitMesh, floating: Flags, wells: list[tuple[Ints, Floats]]
) -> None:
    """Refuse a floating piece whose flow depends on the level of its pressure. Collective."""
    depends = unconfined_subcells(problem, mesh) | np.isin(mesh.boundary, [*problem.free_surfaces])
    for well, (subcells, _) in zip(problem.wells, wells, strict=True):
        depends[subcells] |= well.lowest_head is not None
    is_open = depends & floating[mesh.piece]
    if largest(mesh.comm, is_open):
        raise InputError(
            f"nothing sets the level of the water at {mesh.somewhere_in(is_open)}. Give a boundary "
            "a `head`, `seepage` or a lake's `overflow`; or, with [time], give the `initial_head` "
            "of its ground and its lakes.",
            "boundary",
        )


def _enforce_balance(problem: Problem, sampler: Sampler, data: FlowData) -> None:
    """Make the data of each floating piece sum to zero, in place, or refuse them. Collective.

    The imbalance is spread over the boundary velocities and the sources in proportion to their
    sizes, so walls stay shut. Wells keep their rates, unless they alone drive the piece.
    """
    mesh, piece = sampler.mesh, sampler.mesh.piece
    # The arrays of rates have an entry for each outer face, and then one for each subcell.
    subcells = np.r_[mesh.outer, mesh.everywhere]
    inflow = _inflows(mesh, data.normal, data.source)
    pumped = np.r_[np.zeros(len(mesh.outer)), data.well_density() * mesh.volume]
    imbalance = mesh.per_piece(subcells, inflow + pumped)
    adjustable = mesh.per_piece(subcells, abs(inflow))
    gross = adjustable + mesh.per_piece(subcells, abs(pumped))

    quadrature_error = mesh.per_piece(subcells, _quadrature_errors(problem, sampler, inflow))
    # A lid that moves along a slanted wall has a normal velocity, from rounding alone.
    sliding = np.linalg.norm(data.tangential[..., 0], axis=1) * mesh.area[mesh.outer]
    allowed = 1e-6 * gross + np.minimum(10 * quadrature_error, 0.05 * gross)
    allowed += 1e-9 * mesh.per_piece(mesh.outer, sliding)
    is_unbalanced = data.floating & (abs(imbalance) > allowed)
    if is_unbalanced.any():
        bad = is_unbalanced.argmax()
        when = f" at t = {sampler.time:g}" if problem.flow_varies else ""
        could_store = problem.has("storage") and problem.schedule is not None and not sampler.time
        cure = ", or its regions an `initial_pressure`" if could_store else ""
        raise InputError(
            f"the flows do not balance{when}: {(gross[bad] + imbalance[bad]) / 2:.8g} enters and "
            f"{(gross[bad] - imbalance[bad]) / 2:.8g} leaves the piece of the mesh at "
            f"{mesh.somewhere_in(piece == bad)}, by velocities, sources and wells. Balance them, "
            f"or give one of its boundaries a `pressure`{cure}.",
            "boundary",
        )

    fraction = np.where(data.floating, imbalance / np.where(adjustable > 0, adjustable, np.inf), 0)
    data.normal[:, 0] += fraction[piece[mesh.outer]] * abs(data.normal[:, 0])
    data.source[:, 0] -= fraction[piece] * abs(data.source[:, 0])
    has_only_wells = data.floating & (adjustable == 0)
    fraction = np.where(has_only_wells, imbalance / np.where(gross > 0, gross, 1), 0)
    data.wells = [
        (in_well, density - fraction[piece[in_well]] * abs(density))
        for in_well, density in data.wells
    ]


def _inflows(mesh: SplitMesh, normal: Floats, source: Floats) -> Floats:
    """The water that enters by each outer face, and then by each subcell's source."""
    return np.r_[-normal[:, 0] * mesh.area[mesh.outer], source[:, 0] * mesh.volume]


def _quadrature_errors(problem: Problem, sampler: Sampler, inflow: Floats) -> Floats:
    """An estimate of the error of each of the `_inflows`: its difference from a rule of half the
    degree, plus the error of averaging where the datum is averaged. Collective."""
    mesh, low_degree = sampler.mesh, sampler.elements.fine_degree // 2
    face_is_averaged = np.zeros(mesh.count, bool)
    with collective(mesh.comm):
        _, normal, _ = _boundary_velocities(problem, sampler, low_degree)
        source, _ = _regional_source(problem, sampler, low_degree)
        for key in ("velocity", "normal_velocity", "recharge"):
            for coefficients, subcells in boundary_values(problem, mesh, key):
                face_is_averaged[subcells] = sampler.is_averaged(
                    coefficients, subcells, on_face=True
                )
        source_is_averaged = sampler.is_averaged("source", mesh.everywhere)
    is_averaged = np.r_[face_is_averaged[mesh.outer], source_is_averaged]
    return abs(inflow - _inflows(mesh, normal, source)) + ERROR * is_averaged * abs(inflow)
