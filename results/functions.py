"""The fields as DOLFINx functions, for Python users."""

from typing import Any

import basix.ufl
from dolfinx import fem

from brinkflow.casefile.arrays import Floats
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.results.names import UNNAMED, field_names, solute_fields
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.stepping.mixture import Mixture


def functions(
    mesh: SplitMesh, elements: Elements, flow: Flow, mixture: Mixture | None
) -> dict[str, Any]:
    """Discontinuous Lagrange functions, as `Result` takes them. Collective."""
    fields = flow.fields() | (solute_fields(mixture) if mixture else {})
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

    def of(name: str) -> Any:
        return function(name, spaces[fields[name].shape[1]], elements.values(fields[name], nodes))

    found = {name: of(name) for name in flow.fields()}
    if mixture:
        names = zip(mixture.solutes, field_names(mixture.problem), strict=True)
        found["solutes"] = {solute.name: of(c) for solute, (c, _) in names}
        if not mixture.problem.named:
            found |= dict(zip(UNNAMED, (found["solutes"]["c"], of(UNNAMED[1])), strict=True))
    return found | {"region": function("region", regions, mesh.region[:, None, None] + 1.0)}
