"""The fields as DOLFINx functions, for Python users."""

from typing import Any

import basix.ufl
from dolfinx import fem

from brinkflow.casefile.arrays import Floats
from brinkflow.solver.common.sampling import Sampler, values_at
from brinkflow.solver.flow.solve import Flow
from brinkflow.solver.stepping.solute import Transport


def functions(sampler: Sampler, flow: Flow, transport: Transport | None) -> dict[str, Any]:
    """Discontinuous Lagrange functions, by name. Collective."""
    mesh = sampler.mesh
    fields = flow.fields()
    if transport is not None:
        fields["concentration"] = transport.concentration()[:, None]
        fields["diffusive_flux"] = transport.cells.diffusive_flux(transport.c)
    scalar = basix.ufl.element("DG", "triangle", sampler.degree)
    spaces = {
        1: fem.functionspace(mesh.dolfinx, scalar),
        2: fem.functionspace(mesh.dolfinx, basix.ufl.blocked_element(scalar, shape=(2,))),
    }

    def function(name: str, space: Any, values: Floats) -> Any:
        result = fem.Function(space, name=name)
        result.x.array.reshape(-1, values.shape[2])[space.dofmap.list] = values
        return result

    nodes = scalar.basix_element.points
    regions = fem.functionspace(mesh.dolfinx, ("DG", 0))
    return {"region": function("region", regions, mesh.region[:, None, None] + 1.0)} | {
        name: function(name, spaces[field.shape[1]], values_at(field, sampler.degree, nodes))
        for name, field in fields.items()
    }
