"""The fields as DOLFINx functions, for Python users."""

from typing import Any

import basix.ufl
from dolfinx import fem

from brinkflow.casefile.arrays import Floats
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.solve import Flow
from brinkflow.solver.stepping.solute import Transport


def functions(
    mesh: SplitMesh, elements: Elements, flow: Flow, transport: Transport | None
) -> dict[str, Any]:
    """Discontinuous Lagrange functions, by name. Collective."""
    fields = flow.fields()
    if transport is not None:
        fields["concentration"] = transport.concentration()[:, None]
        fields["diffusive_flux"] = transport.cells.diffusive_flux(transport.c)
    scalar = basix.ufl.element("DG", simplex.NAMES[mesh.dim], elements.degree)
    spaces = {
        1: fem.functionspace(mesh.dolfinx, scalar),
        mesh.dim: fem.functionspace(
            mesh.dolfinx, basix.ufl.blocked_element(scalar, shape=(mesh.dim,))
        ),
    }

    def function(name: str, space: Any, values: Floats) -> Any:
        result = fem.Function(space, name=name)
        result.x.array.reshape(-1, values.shape[2])[space.dofmap.list] = values
        return result

    nodes = scalar.basix_element.points
    regions = fem.functionspace(mesh.dolfinx, ("DG", 0))
    return {"region": function("region", regions, mesh.region[:, None, None] + 1.0)} | {
        name: function(name, spaces[field.shape[1]], elements.values(field, nodes))
        for name, field in fields.items()
    }
