"""All that pathlines need of a flow: its velocity, its water content, its sources and its walls."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective, largest
from brinkflow.forms import simplex
from brinkflow.solver.flow.data import FlowData, unconfined_subcells
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.sampler import Sampler

#: A subcell has its mean porosity if the projection falls below this share of that.
_LEAST_OF_MEAN = 0.2


@dataclass(frozen=True, eq=False)
class WaterField:
    """This rank's part of a flow. Arrays have a row for each subcell, and rates are per volume.

    Storage is no source here: its water is that which is already in the ground.

    Attributes:
        velocity, content: u and the water content θ, in the scalar basis; shapes (subcells, dim,
            terms) and (subcells, terms). In a map both are those of the whole layer.
        source: The mean rate at which the regions' sources and leaks add water.
        exchange: A rate that is both added and withdrawn, and so does not show in the velocity: by
            a source of both signs, or by rain and evaporation on a lake.
        wells: As in `FlowData`.
        is_wall: Whether the primal face is an outer one that is shut.
    """

    velocity: Floats
    content: Floats
    source: Floats
    exchange: Floats
    wells: list[tuple[Ints, Floats]]
    is_wall: Flags

    def sinks(self, direction: int) -> tuple[Floats, Ints]:
        """The rates at which wells, and all else, withdraw water, of shape (subcells, 2); and the
        well that withdraws most in each subcell, or -1. Against the flow, sources are the sinks."""
        rates = np.zeros((len(self.source), 2))
        rates[:, 1] = (-direction * self.source).clip(0) + self.exchange
        strongest = np.full(len(rates), -1, np.int32)
        most = np.zeros(len(rates))
        for well, (subcells, density) in enumerate(self.wells):
            rate = (-direction * density).clip(0)
            rates[subcells, 0] += rate
            strongest[subcells[rate > most[subcells]]] = well
            most[subcells] = np.maximum(most[subcells], rate)
        return rates, strongest


class WaterFields:
    """Makes the fields of one problem's flows. Making it is collective; its methods are per rank.

    Args:
        data: Those of any of its flows, for the subcells of its wells.
    """

    def __init__(self, problem: Problem, sampler: Sampler, data: FlowData) -> None:
        self._mesh = mesh = sampler.mesh
        self._elements = sampler.elements
        self._unconfined = np.flatnonzero(unconfined_subcells(problem, mesh))
        with collective(mesh.comm):
            self._porosity = _porosity(sampler)

        # In `packed`, wells that share a subcell have different columns.
        taken = np.zeros(mesh.count, int)
        self._places_of_wells = []
        for subcells, _ in data.wells:
            self._places_of_wells.append((subcells, taken[subcells]))
            taken[subcells] += 1
        self._well_columns = int(largest(mesh.comm, taken))

    def of(self, flow: Flow) -> WaterField:
        mesh, data = self._mesh, flow.data
        source = data.source[:, 0] if flow.leak is None else data.source[:, 0] + flow.leak[:, 0]
        exchange = data.cancelled.copy()
        if flow.leak is not None:
            exchange += (abs(data.source[:, 0]) + abs(flow.leak[:, 0]) - abs(source)).clip(0) / 2
        per_volume = mesh.area[mesh.outer] / mesh.volume[mesh.outer]
        exchange[mesh.outer] += np.minimum(data.rain, data.evaporation).clip(0) * per_volume
        is_wall = np.zeros(mesh.count, bool)
        is_wall[mesh.outer] = data.has_given_velocity[mesh.outer] & ~data.normal.any(axis=1)
        velocity = np.ascontiguousarray(flow.velocity)
        return WaterField(velocity, self._content(flow), source, exchange, data.wells, is_wall)

    def packed(self, field: WaterField) -> Floats:
        """A field as a row for each subcell, which does not depend on the partition."""
        count, dim, terms = field.velocity.shape
        wells = np.zeros((count, self._well_columns))
        for place, (_, density) in zip(self._places_of_wells, field.wells, strict=True):
            wells[place] = density
        velocity = field.velocity.reshape(count, dim * terms)
        scalars = field.source, field.exchange, field.is_wall
        return np.column_stack([velocity, field.content, *scalars, wells])

    def unpacked(self, rows: Floats) -> WaterField:
        """The reverse of `packed`."""
        dim, terms = self._elements.dim, self._elements.terms
        velocity, content, scalars, wells = np.hsplit(rows, np.cumsum([dim * terms, terms, 3]))
        return WaterField(
            np.ascontiguousarray(velocity).reshape(-1, dim, terms),
            np.ascontiguousarray(content),
            scalars[:, 0],
            scalars[:, 1],
            [(place[0], wells[place]) for place in self._places_of_wells],
            scalars[:, 2] > 0,
        )

    def _content(self, flow: Flow) -> Floats:
        """In unconfined ground θ is the mean over the whole cell, as its conductivity is. A cell
        that is half wet carries water through all its subcells, and would hurry it through the dry
        ones."""
        if flow.extra_water is None:
            return self._porosity
        mesh, elements, subcells = self._mesh, self._elements, self._unconfined
        content = self._porosity + flow.extra_water[:, None] * elements.one
        _, cell = np.unique(mesh.cell[subcells], return_inverse=True)
        volume = mesh.volume[subcells]
        water = np.bincount(cell, content[subcells, elements.modes] * volume)
        content[subcells] = (water / np.bincount(cell, volume))[cell, None] * elements.one
        return content


def _porosity(sampler: Sampler) -> Floats:
    """Its projection onto the scalar basis, kept positive; shape (subcells, terms). Per rank."""
    elements = sampler.elements
    legendre = sampler.project(
        lambda subcells, points: sampler.inside("porosity", subcells, points),
        sampler.mesh.everywhere,
        elements.material_degree,
    )[..., 0]
    at_nodes = legendre @ simplex.legendre(
        elements.degree, simplex.lattice(elements.dim, 2 * elements.degree - 1)
    )
    legendre[(at_nodes < _LEAST_OF_MEAN * legendre[:, :1]).any(axis=1), 1:] = 0
    return legendre @ elements.from_legendre
