"""A computed flow, and weighted sums of flows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from brinkflow.casefile.outputs import SATURATION
from brinkflow.casefile.problem import Point
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import reduce
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.conditions import pressure_gauge_subcells
from brinkflow.solver.flow.data import FlowData
from brinkflow.solver.flow.head_limiter import HeadLimiter
from brinkflow.solver.flow.interfaces import Interfaces


@dataclass(frozen=True)
class Flow:
    """This rank's part of a flow, with the data that it was solved for.

    A field is in the scalar basis, and has shape (subcells, components, terms).

    Attributes:
        velocity_dofs: The velocity by its degrees of freedom in H_h; shape (subcells, dim terms).
        velocity, pressure: The fields u and p.
        head: The field of the hydraulic head, if there is gravity.
        stress: The field L or σ, row by row, if some region has an exact solution. It is zero in
            Darcy cells.
        traction: The moments of Ln or σn on the boundaries of Brinkman regions, and zero elsewhere;
            shape (subcells, dim, modes).
        leak, released: The source densities of the water that leaks in, and of that which storage
            releases, if the case has these terms. They are Legendre coefficients in P^(k-1), of
            shape (subcells, interior).
        unknowns, iterations: The size of the system that PETSc solved, and its iterations.
        per_thickness: Turns a flux of a map's whole layer, such as `velocity`, into that for each
            area; see `layer.py`.
        well_pressures: As from `Wells.pressures`; None if no well has its own head.
        extra_water: The water content less the porosity, for each subcell, if the case has
            unconfined ground or a free surface. In a step's mean flow it is that of the middle.
        water_change: In such a mean flow, how much it grows during the step.
        drained: The source density of the water that they release; shape (subcells,).
        saturation: The field of each cell's wet share, if there is unconfined ground.
        levels: Those of the free surfaces.
        limiter: Bounds the pressures and heads that are reported, if a maximum principle holds.
    """

    data: FlowData
    interfaces: Interfaces
    velocity_dofs: Floats
    velocity: Floats
    pressure: Floats
    head: Floats | None
    stress: Floats | None
    traction: Floats
    leak: Floats | None
    released: Floats | None
    unknowns: int
    iterations: int
    per_thickness: Callable[[Floats], Floats]
    well_pressures: Floats | None = None
    extra_water: Floats | None = None
    water_change: Floats | None = None
    drained: Floats | None = None
    saturation: Floats | None = None
    levels: Floats = field(default_factory=lambda: np.zeros(0))
    limiter: HeadLimiter | None = None

    def fields(self) -> dict[str, Floats]:
        """The fields that users get, by name."""
        named = {"velocity": self.per_thickness(self.velocity), "pressure": self.pressure}
        if self.head is not None:
            named["head"] = self.head
        if self.limiter:
            correction = self.limiter.correction(self.pressure)
            named["pressure"] = self.pressure + correction
            if self.head is not None and (weight := self.limiter.problem.specific_weight):
                named["head"] = self.head + correction / weight
        if self.saturation is not None:
            named[SATURATION] = self.saturation
        return named

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        """Those to which values of the `fields` are clipped, by name."""
        return self.limiter.field_bounds() if self.limiter else {}

    def reported_pressure(self, subcells: Ints) -> Floats:
        """The pressure of `fields`, on some subcells."""
        if self.limiter is None:
            return self.pressure[subcells]
        return self.pressure[subcells] + self.limiter.correction(self.pressure, subcells)

    def clipped(self, points: Sequence[Point] | Floats, pressures: Floats) -> Floats:
        """Pressures at some points, within the limiter's bounds."""
        return self.limiter.clipped(points, pressures) if self.limiter else pressures

    def at_rest(self) -> "Flow":
        """This flow with no velocity and no sources, as an immobile solute feels it."""
        data = replace(
            self.data,
            wells=[(subcells[:0], density[:0]) for subcells, density in self.data.wells],
            unit_wells=[(cells[:0], share[:0]) for cells, share in self.data.unit_wells],
            normal=np.zeros_like(self.data.normal),
            source=np.zeros_like(self.data.source),
            cancelled=np.zeros_like(self.data.cancelled),
            rain=np.zeros_like(self.data.rain),
            evaporation=np.zeros_like(self.data.evaporation),
        )
        return replace(
            self,
            data=data,
            velocity_dofs=np.zeros_like(self.velocity_dofs),
            velocity=np.zeros_like(self.velocity),
            leak=None,
            released=None,
            extra_water=None,
            water_change=None,
            drained=None,
        )

    def normal_velocity(self, mesh: SplitMesh, elements: Elements) -> Floats:
        """The moments of the outward u·n on each primal face; shape (subcells, modes)."""
        return np.einsum("nc,ncm->nm", mesh.normal, self.velocity[:, :, : elements.modes])

    def circulation(self, mesh: SplitMesh, elements: Elements) -> float:
        """∫|u| over the mesh's length: the rate at which water goes through the mesh, or round in
        it. Collective."""
        mean = self.velocity[:, :, elements.modes]
        speeds = np.sqrt(np.einsum("nc,nc->n", mean, mean))
        return float(reduce(mesh.comm, speeds @ mesh.volume) / np.ptp(mesh.box, axis=0).max())

    def subcells_with_source(self) -> Ints:
        """The subcells in which a region's source or a leak adds water, or withdraws it."""
        has_source = self.data.source.any(axis=1) | (self.data.cancelled > 0)
        if self.leak is not None:
            has_source |= self.leak.any(axis=1)
        return np.flatnonzero(has_source)

    def regional_source(self, mesh: SplitMesh, elements: Elements, subcells: Ints) -> Floats:
        """The regions' source as the transport uses it, at the points of the material rule; shape
        (subcells, points).

        In the "consistent" variant it is the source's part of div u_h, so a constant concentration
        stays constant. In the "paper" variant it is the source as given, to degree k.
        """
        points, _ = elements.material_rule
        return self.data.source[subcells] @ simplex.legendre(elements.degree, points)


def at_material_points(elements: Elements, density: Floats | None, subcells: Ints) -> Floats:
    """The values of a flow's `leak` or `released` at the points of the material rule, or zeros for
    None; shape (subcells, points)."""
    points, _ = elements.material_rule
    if density is None:
        return np.zeros((len(subcells), len(points)))
    return density[subcells] @ simplex.legendre(elements.degree - 1, points)


def _weighted_sum(parts: Sequence[Any], weights: Sequence[float]) -> Any:
    """Σ w_i x_i for weights that sum to 1, as x_0 + Σ w_i (x_i - x_0). So parts that are all one
    object, or all None, give just that."""
    first = total = parts[0]
    for weight, part in zip(weights[1:], parts[1:], strict=True):
        if part is not first:
            total = total + weight * (part - first)
    return total


def superposed[T: (Flow, FlowData)](items: Sequence[T], weights: Sequence[float], *names: str) -> T:
    """The last item, with the named attributes replaced by their weighted sums over all items. The
    weights must sum to 1."""
    sums = {name: _weighted_sum([getattr(item, name) for item in items], weights) for name in names}
    return replace(items[-1], **sums)


def with_superposed_wells(
    data: FlowData, flows: Sequence[Flow], weights: Sequence[float]
) -> FlowData:
    """The data, with their wells' rates replaced by the weighted sum of those of some flows."""
    wells = []
    for index, (subcells, _) in enumerate(data.wells):
        densities = [flow.data.wells[index][1] for flow in flows]
        wells.append((subcells, _weighted_sum(densities, weights)))
    crossflow = _weighted_sum([flow.data.crossflow for flow in flows], weights)
    return replace(data, wells=wells, crossflow=crossflow)


def mean_flow(flows: Sequence[Flow], weights: Sequence[float]) -> Flow:
    """The weighted mean of some flows' velocities and sources, for the transport. It conserves
    water as each of them does. Its pressure and stress are those of the last flow."""
    of_data = "normal", "source", "cancelled", "rain", "evaporation"
    data = superposed([flow.data for flow in flows], weights, *of_data)
    flow = superposed(flows, weights, "velocity_dofs", "velocity", "leak", "released", "drained")
    return replace(flow, data=with_superposed_wells(data, flows, weights))


def floating_mean(mesh: SplitMesh, means: Floats) -> Floats:
    """The mean by which a floating pressure is normalised, for each piece of the mesh: that over
    its Brinkman cells, or over all if it has none. `means` are those of the subcells.
    Collective."""
    volume = mesh.volume * pressure_gauge_subcells(mesh)
    return mesh.per_piece(mesh.everywhere, volume * means) / mesh.per_piece(mesh.everywhere, volume)
