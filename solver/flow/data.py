"""What drives the flow: boundary conditions, sources and wells, made to balance."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.casefile.errors import InputError, position
from brinkflow.casefile.problem import ByRegion
from brinkflow.forms import elements
from brinkflow.forms.transport import EXTRA_DEGREES
from brinkflow.meshes.parallel import collective, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.points import Site, find_site
from brinkflow.solver.common.sampling import CENTROID, FINE_DEGREE, Sampler, inverse


class Condition(IntEnum):
    """What holds on a primal face. A wall is a velocity of zero."""

    INNER, VELOCITY, NORMAL_VELOCITY, PRESSURE = range(4)


@dataclass
class FlowData:
    """This rank's data. Moments on faces are against Legendre polynomials, from a to b.

    Attributes:
        condition: For each subcell's primal face.
        outer: The subcells on outer faces. The next two arrays have a row for each.
        normal: Moments of a prescribed outward velocity, up to degree k + EXTRA_DEGREES.
        tangential: Those of a prescribed velocity along the face, up to degree k.
        source: Legendre coefficients of the regions' source, shape (subcells, terms); zero
            beyond P^(k-1) where it is projected.
        wells: Each well's site, and its source on each of the site's subcells.
        floating: For each piece of the mesh, whether it lacks a pressure boundary.
    """

    condition: Ints
    outer: Ints
    normal: Floats
    tangential: Floats
    source: Floats
    wells: list[tuple[Site, Floats]]
    floating: Flags

    def well_density(self) -> Floats:
        """The wells' source on each subcell."""
        density = np.zeros(len(self.condition))
        for site, rate in self.wells:
            density[site.subcells] += rate
        return density


def boundary_values(sampler: Sampler, name: str) -> Iterator[tuple[ByRegion, Ints]]:
    """For each boundary that has this key, its quantities and this rank's subcells on it."""
    for index, boundary in enumerate(sampler.problem.boundaries):
        if name in boundary.values:
            yield boundary.values[name], np.flatnonzero(sampler.mesh.boundary == index)


def per_piece(mesh: SplitMesh, subcells: Ints, values: Floats) -> Floats:
    """Sums over each piece of the mesh, of values on these subcells. Collective."""
    piece = mesh.primal.piece[mesh.cell[subcells]]
    return reduce(mesh.comm, np.bincount(piece, values, mesh.extent.pieces))


def somewhere_in(mesh: SplitMesh, chosen: Flags) -> str:
    """The centre of the first of some subcells, for a message. Collective."""
    first = reduce(mesh.comm, mesh.slot[chosen].min(initial=2**62), MPI.MIN)
    return position(reduce(mesh.comm, mesh.x[mesh.slot == first, 0].sum(axis=0)))


def mobility(sampler: Sampler, subcells: Ints, volume: Floats | float) -> Floats:
    """The conductivity at each centroid. A Brinkman cell's is that of a patch of this area."""
    viscous = sampler.inside("viscosity", subcells, CENTROID)[:, 0, :1] / np.reshape(
        volume, (-1, 1)
    )
    resistance = sampler.inside("drag", subcells, CENTROID)[:, 0] + viscous * [1, 0, 1]
    tensor = sampler.inside("conductivity", subcells, CENTROID)[:, 0] + resistance
    size = np.sqrt(tensor[:, 0]) * np.sqrt(1 / inverse(tensor)[:, 2])  # of the determinant
    return np.where(sampler.brinkman[subcells], 1 / size, size)


def flow_data(sampler: Sampler) -> FlowData:
    """Collective. Refuses flows that cannot balance."""
    problem, mesh = sampler.problem, sampler.mesh
    wells = []
    for well in problem.wells:
        site = find_site(mesh, problem.degree, well.at, f"well.{well.name}.at")
        with collective(mesh.comm):
            draw = mobility(sampler, site.subcells, site.volume)
        whole = reduce(mesh.comm, draw @ mesh.volume[site.subcells])
        wells.append((site, well.rate * draw / whole))
    with collective(mesh.comm):
        data = _sampled(sampler, wells, FINE_DEGREE)
    fixed = data.outer[data.condition[data.outer] == Condition.PRESSURE]
    data.floating = per_piece(mesh, fixed, np.ones(len(fixed))) == 0
    if data.floating.any():
        with collective(mesh.comm):
            rough = _sampled(sampler, wells, FINE_DEGREE // 2)
        _balance(mesh, data, rough)
    return data


def _sampled(sampler: Sampler, wells: list[tuple[Site, Floats]], rule_degree: int) -> FlowData:
    mesh, modes = sampler.mesh, sampler.degree + 1
    outer = np.flatnonzero(mesh.boundary >= 0)
    condition = np.where(mesh.boundary >= 0, Condition.VELOCITY, Condition.INNER)
    along, weights = elements.face_rule(rule_degree)
    moments = (elements.face_legendre(sampler.degree + EXTRA_DEGREES, along) * weights).T
    normal, tangential = np.zeros((2, len(outer), len(along)))
    for quantities, subcells in boundary_values(sampler, "velocity"):
        if len(subcells):
            rows, velocity = (
                np.searchsorted(outer, subcells),
                sampler.on_face(quantities, subcells, along),
            )
            tangent = (mesh.x[subcells, 2] - mesh.x[subcells, 1]) / mesh.area[subcells, None]
            normal[rows] = np.einsum("npc,nc->np", velocity, mesh.normal[subcells])
            tangential[rows] = np.einsum("npc,nc->np", velocity, tangent)
    for quantities, subcells in boundary_values(sampler, "normal_velocity"):
        condition[subcells] = Condition.NORMAL_VELOCITY
        rows = np.searchsorted(outer, subcells)
        normal[rows] = sampler.on_face(quantities, subcells, along)[..., 0]
    for _, subcells in boundary_values(sampler, "pressure"):
        condition[subcells] = Condition.PRESSURE

    source: Floats = np.zeros((mesh.count, elements.terms(sampler.degree)))
    if sampler.problem.has("source"):
        source = sampler.project(
            lambda subcells, points: sampler.inside("source", subcells, points),
            sampler.everywhere,
            min(rule_degree, sampler.rule_degree("source")),
        )[..., 0]
        projected = ~sampler.brinkman | sampler.problem.consistent
        source[projected, elements.terms(sampler.degree - 1) :] = 0
    face_data = normal @ moments, tangential @ moments[:, :modes]
    return FlowData(condition, outer, *face_data, source, wells, np.zeros(0, bool))


def _balance(mesh: SplitMesh, data: FlowData, rough: FlowData) -> None:
    """In each floating piece, absorb a misfit that quadrature explains, and refuse any other.

    The misfit is shared in proportion to the flows, so walls stay shut. Wells keep their rates.
    """
    subcells = np.r_[data.outer, np.arange(mesh.count)]
    piece = mesh.primal.piece[mesh.cell]

    def gains(data: FlowData) -> Floats:
        return np.r_[-data.normal[:, 0] * mesh.area[data.outer], data.source[:, 0] * mesh.volume]

    gain, pumped = gains(data), np.r_[np.zeros(len(data.outer)), data.well_density() * mesh.volume]
    misfit = per_piece(mesh, subcells, gain + pumped)
    adjustable = per_piece(mesh, subcells, abs(gain))
    gross = adjustable + per_piece(mesh, subcells, abs(pumped))
    doubt = per_piece(mesh, subcells, abs(gain - gains(rough)))
    # A lid that moves along a slanted wall has a normal part, from rounding alone.
    sliding = abs(data.tangential[:, 0]) * mesh.area[data.outer]
    allowed = 1e-6 * gross + np.minimum(10 * doubt, 0.05 * gross)
    allowed += 1e-9 * per_piece(mesh, data.outer, sliding)
    unbalanced = data.floating & (abs(misfit) > allowed)
    if unbalanced.any():
        bad = unbalanced.argmax()
        raise InputError(
            f"the flows do not balance: {(gross[bad] + misfit[bad]) / 2:.8g} enters and "
            f"{(gross[bad] - misfit[bad]) / 2:.8g} leaves the piece of the mesh at "
            f"{somewhere_in(mesh, piece == bad)}, by velocities, sources and wells. Balance them, "
            "or give one of its boundaries a `pressure`.",
            "boundary",
        )
    share = np.where(data.floating, misfit / np.where(adjustable > 0, adjustable, np.inf), 0)
    data.normal[:, 0] += share[piece[data.outer]] * abs(data.normal[:, 0])
    data.source[:, 0] -= share[piece] * abs(data.source[:, 0])
    # Where wells alone drive a piece, they take what their typed digits leave over.
    share = np.where(data.floating & (adjustable == 0), misfit / np.where(gross > 0, gross, 1), 0)
    for index, (site, rate) in enumerate(data.wells):
        if len(site.subcells):
            data.wells[index] = (site, rate - share[piece[site.subcells[0]]] * abs(rate))
