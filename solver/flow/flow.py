"""A computed flow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import reduce
from brinkflow.forms import simplex, spaces
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.cells import FaceValues, FlowCells
from brinkflow.solver.flow.conditions import in_open_water_if_any
from brinkflow.solver.flow.data import FlowData
from brinkflow.solver.flow.interfaces import Interfaces


@dataclass(frozen=True)
class Flow:
    """This rank's solution. Fields, in the scalar basis, are (subcells, components, terms).

    Attributes:
        velocity_dofs: The velocity in H_h; shape (subcells, dim terms).
        head: The hydraulic head, if there is gravity.
        stress: L or σ, row by row, if some region has an exact solution; zero in Darcy cells.
        traction: The moments of Ln or σn on the regions' outlines, and zero elsewhere and in Darcy
            cells; shape (subcells, dim, modes).
        leak, released: The water that leaks in, and that storage gives, if the case has such; as
            Legendre coefficients, of shape (subcells, interior).
        unknowns, iterations: Of the system that PETSc solved.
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

    def fields(self) -> dict[str, Floats]:
        """Those that users get, by name."""
        named = {"velocity": self.velocity, "pressure": self.pressure}
        return named if self.head is None else named | {"head": self.head}

    def stopped(self) -> "Flow":
        """The flow as an immobile solute feels it."""
        wells = [(subcells[:0], rate[:0]) for subcells, rate in self.data.wells]
        nothing = {n: 0 * getattr(self.data, n) for n in ("normal", "source", "cancelled")}
        data = replace(self.data, wells=wells, **nothing)
        still: dict[str, Any] = {
            "velocity_dofs": 0 * self.velocity_dofs,
            "velocity": 0 * self.velocity,
        }
        return replace(self, data=data, leak=None, released=None, **still)

    def normal_velocity(self, mesh: SplitMesh, elements: Elements) -> Floats:
        """The moments of the outward u·n on each primal face; shape (subcells, modes)."""
        return np.einsum("nc,ncm->nm", mesh.normal, self.velocity[:, :, : elements.modes])

    def circulation(self, mesh: SplitMesh, elements: Elements) -> float:
        """The rate at which water goes through or round the mesh: the integral of its speed, over
        the mesh's length. Collective."""
        mean = self.velocity[:, :, elements.modes]
        speeds = np.sqrt(np.einsum("nc,nc->n", mean, mean))
        return float(reduce(mesh.comm, speeds @ mesh.volume) / np.ptp(mesh.box, axis=0).max())

    def watered(self) -> Ints:
        """The subcells in which a region's source or a leak adds water, or takes some."""
        acts = self.data.source.any(axis=1) | (self.data.cancelled > 0)
        return np.flatnonzero(acts if self.leak is None else acts | self.leak.any(axis=1))

    def regional_source(self, mesh: SplitMesh, elements: Elements, subcells: Ints) -> Floats:
        """The transport's f from `source`, at the material rule's points; shape (subcells, p).

        In the "consistent" variant it is the source's part of div u_h, so a constant concentration
        stays constant. In the "paper" variant it is the source as given, to degree k.
        """
        points = elements.material_rule[0]
        return self.data.source[subcells] @ simplex.legendre(elements.degree, points)


def at_material_points(elements: Elements, gain: Floats | None, subcells: Ints) -> Floats:
    """The values of a flow's `leak` or `released`; shape (subcells, p)."""
    points = elements.material_rule[0]
    if gain is None:
        return np.zeros((len(subcells), len(points)))
    return gain[subcells] @ simplex.legendre(elements.degree - 1, points)


def _blend(parts: Sequence[Any], weights: Sequence[float]) -> Any:
    first, later = parts[0], zip(weights[1:], parts[1:], strict=True)
    return sum((w * (part - first) for w, part in later if part is not first), first)


def blended[T: (Flow, FlowData)](items: Sequence[T], weights: Sequence[float], *names: str) -> T:
    """The last, with these attributes blended by weights that sum to 1."""
    blends = {name: _blend([getattr(item, name) for item in items], weights) for name in names}
    return replace(items[-1], **blends)


def with_blended_wells(data: FlowData, flows: Sequence[Flow], weights: Sequence[float]) -> FlowData:
    """Some data, with a blend of the rates that these flows' wells have."""
    wells = [
        (subcells, _blend([flow.data.wells[i][1] for flow in flows], weights))
        for i, (subcells, _) in enumerate(data.wells)
    ]
    return replace(data, wells=wells, extra=_blend([flow.data.extra for flow in flows], weights))


def mean_flow(flows: Sequence[Flow], weights: Sequence[float]) -> Flow:
    """For the solutes. It balances as each does. Its pressures are the last flow's."""
    data = blended([flow.data for flow in flows], weights, "normal", "source", "cancelled")
    flow = blended(flows, weights, "velocity_dofs", "velocity", "leak", "released")
    return replace(flow, data=with_blended_wells(data, flows, weights))


def floating_mean(mesh: SplitMesh, means: Floats) -> Floats:
    """Each piece's mean over its Brinkman cells, or over all if it has none. Collective."""
    weight = mesh.volume * in_open_water_if_any(mesh)
    return mesh.per_piece(mesh.everywhere, weight * means) / mesh.per_piece(mesh.everywhere, weight)


def gather_fields(
    mesh: SplitMesh,
    elements: Elements,
    groups: list[FlowCells],
    values: FaceValues,
    interfaces: Interfaces,
    keep_stress: bool,
) -> tuple[Floats, Floats, Floats | None, Floats]:
    """u in H_h; p, less its base, and the stress in the scalar basis; and `Flow.traction`."""
    dim, terms, modes = mesh.dim, elements.terms, elements.modes
    tied, halved = interfaces.tied, interfaces.keeps_gradient  # n·Ln is half of n·σn
    velocity = np.empty((mesh.count, dim * terms))
    pressure = np.empty((mesh.count, 1, terms))
    stress = np.zeros((mesh.count, dim**2, terms)) if keep_stress else None
    traction = np.zeros((mesh.count, dim, modes))
    for cells in groups:
        velocity[cells.subcells] = cells.velocity()
        pressure[cells.subcells, 0] = cells.pressure(values)
        if cells.brinkman:
            needed = (tied | mesh.on_region_boundary)[cells.subcells] | keep_stress
            subcells = cells.subcells[needed]
            L = spaces.stress_components(mesh.x[subcells], elements, cells.stress()[needed])
            normal = mesh.normal[subcells]
            Ln = np.einsum("nj,nijm->nim", normal, L[..., :modes])
            nLn = np.einsum("ni,nim->nm", normal, Ln) / (1 + halved[subcells, None])
            pressure[subcells, 0, :modes] += tied[subcells, None] * nLn
            traction[subcells] = mesh.on_region_boundary[subcells, None, None] * Ln
            if stress is not None:
                stress[subcells] = L.reshape(len(L), dim**2, terms)
    return velocity, pressure, stress, traction
