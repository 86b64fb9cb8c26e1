"""The flow's Dirichlet and Neumann conditions, on the unknowns of the primal faces."""

from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.parallel import reduce
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.data import Condition, FlowData
from brinkflow.solver.flow.equations import Formulation
from brinkflow.solver.flow.face_values import NORMAL, PRESSURE, TANGENTIAL, VELOCITY, face_shape
from brinkflow.solver.flow.interfaces import Interfaces


@dataclass(frozen=True)
class FaceConditions:
    """The boundary conditions of the face system. Per rank.

    Attributes:
        fixed, values: Which unknowns have a Dirichlet condition, and their values, with zeros for
            the others; shape (faces, fields, modes).
        load: The Neumann load <g, q> of a prescribed outward velocity g, in the same shape.
        source: The water that each subcell gains from sources and wells; shape (subcells,).
        floating: For each piece of the mesh, whether its pressure is determined only up to a
            constant. The mean pressure of one of its faces is then fixed.
        has_free_surface: For each pool.
        is_driven: Whether the case prescribes some flux on this rank. The rates that wells and
            lakes find for themselves are in `load` and `source` too, but do not count.
        given_source: The largest `source` that the case asks for, before any pump gives way.
        given_load: The largest mean `load` that it asks for, before any lake overflows.
        lake_conductance: For each pool, as from `Lakes.conductances`.
    """

    fixed: Flags
    values: Floats
    load: Floats
    source: Floats
    floating: Flags
    has_free_surface: Flags
    is_driven: bool
    given_source: float = 0.0
    given_load: float = 0.0
    lake_conductance: Floats | float = 0.0


def face_conditions(
    formulation: Formulation,
    mesh: SplitMesh,
    elements: Elements,
    data: FlowData,
    interfaces: Interfaces,
    boundary_pressure: Floats,
) -> FaceConditions:
    """The conditions that the data impose. `boundary_pressure` is that of `HydrostaticReference`.
    Collective."""
    outer, modes = mesh.outer, elements.modes
    face = mesh.faces.of_subcell[outer]
    condition = data.condition[outer]
    shape = face_shape(mesh, elements)
    fixed = np.zeros(shape, bool)
    values = np.zeros(shape)
    load = np.zeros(shape)

    # A pressure behind a conductance is a Robin condition, and fixes nothing.
    robin = [i for i, keys in enumerate(formulation.boundary_conditions) if "conductance" in keys]
    is_dirichlet = condition == Condition.PRESSURE
    if robin:
        is_dirichlet &= ~np.isin(mesh.boundary[outer], robin)
    fixed[face[is_dirichlet], PRESSURE] = True
    values[face, PRESSURE] = boundary_pressure[outer]
    load[face, PRESSURE] = data.normal[:, :modes] * mesh.area[outer, None]

    if mesh.counts.pools:
        no_slip = (condition == Condition.VELOCITY) & mesh.brinkman[outer]
        fixed[face[no_slip], TANGENTIAL] = True
        fixed[face[no_slip], NORMAL] = True
        if formulation.is_consistent:
            free_slip = (condition == Condition.NORMAL_VELOCITY) & mesh.brinkman[outer]
            fixed[face[free_slip], NORMAL] = True
        values[face, TANGENTIAL] = data.tangential
        values[face, NORMAL] = data.normal[:, :modes] * mesh.orientation[outer, None]
        fixed[mesh.faces.of_subcell[interfaces.membranes.covers & mesh.brinkman], TANGENTIAL] = True
        # Where u·n takes the place of û_n, no equation is left for û_n.
        fixed[mesh.faces.of_subcell[interfaces.has_own_normal_trace], NORMAL] = True

    if data.floating.any():
        candidates = data.floating[mesh.piece] & pressure_gauge_subcells(mesh)
        pinned = mesh.first_by_group(mesh.piece, candidates, mesh.counts.pieces)
        fixed[mesh.faces.of_subcell[pinned], PRESSURE, 0] = True
    mesh.faces.combine(fixed, np.logical_or)
    source = (data.source[:, 0] + data.well_density()) * mesh.volume
    has_free_surface = np.zeros(mesh.counts.pools, bool)
    if formulation.free_surfaces:
        pools = mesh.pool[np.isin(mesh.boundary, formulation.free_surfaces) & mesh.brinkman]
        has_free_surface = reduce(mesh.comm, np.bincount(pools, minlength=mesh.counts.pools)) > 0
    values *= fixed
    is_driven = bool(load.any() or source.any() or values[:, VELOCITY].any())
    given_source = float(abs(source).max(initial=0))
    return FaceConditions(
        fixed,
        values,
        load,
        source,
        data.floating,
        has_free_surface,
        is_driven,
        given_source,
        given_load=float(abs(load[:, PRESSURE, 0]).max(initial=0)),
    )


def pressure_gauge_subcells(mesh: SplitMesh) -> Flags:
    """The subcells that set the constant of a floating pressure: in each piece of the mesh the
    Brinkman subcells, or all if it has none. Collective."""
    has_brinkman = mesh.per_piece(mesh.everywhere, 1.0 * mesh.brinkman) > 0
    return mesh.brinkman == has_brinkman[mesh.piece]
