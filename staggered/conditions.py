"""Essential boundary conditions on primal facets, as `DirichletBC`s. All are collective.

`locate_dofs_topological` finds nothing in the staggered spaces, since Basix takes all their degrees
of freedom for interior ones. These functions know which lie on a subcell's primal facet.
"""

import math
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem, la

from brinkflow.core.arrays import Ints
from brinkflow.core.errors import InputError
from brinkflow.forms import simplex
from brinkflow.staggered.elements import scalar_element, stress_element
from brinkflow.staggered.split import Facets

#: Boundary data are integrated exactly if they are polynomials of degree k plus this.
_EXTRA_DEGREE = 8


def zero_traction(
    W: fem.FunctionSpace, *facets: Facets, part: Literal["all", "normal", "tangential"] = "all"
) -> fem.DirichletBC:
    """Ln = 0 in a `stress_space`; or only n·Ln = 0; or only t·Ln = 0.

    Where a part of Ln is left free, that part of the velocity is natural: it is zero, unless the
    form has a term <g, Gn>.
    """
    dim, degree, moments = _sizes(W)
    _require(W.ufl_element() == stress_element(dim, degree), "a stress_space")
    components = {"all": (0, dim), "normal": (0, 1), "tangential": (1, dim)}
    if part not in components:
        raise InputError(f"there is no part {part!r}. Use one of: {', '.join(components)}.", "part")
    first, last = components[part]
    on_dual_facets = dim * (dim - 1) * moments
    local_dofs = on_dual_facets + np.arange(first * moments, last * moments)
    return fem.dirichletbc(fem.Function(W), _dofs_on(W, facets, local_dofs))


def pressure_condition(Q: fem.FunctionSpace, p: Any, facets: Facets) -> fem.DirichletBC:
    """p_h = Πp in a `scalar_space`, where Π is the L2 projection on each facet."""
    dim, degree, moments = _sizes(Q)
    _require(Q.ufl_element() == scalar_element(dim, degree), "a scalar_space")
    area = ufl.FacetArea(facets.region.split.mesh)
    return _projected(Q, p * ufl.TestFunction(Q) / area, facets, np.arange(moments))


def normal_velocity_condition(V: fem.FunctionSpace, g: Any, facets: Facets) -> fem.DirichletBC:
    """u_D·n = Πg in the BDM space of `darcy_spaces`, where Π is the L2 projection on each facet.

    For u_B the normal velocity is natural: add <g, q> to the right-hand side.
    """
    dim, _, moments = _sizes(V)
    _require(V.ufl_element().family_name == "BDM", "the first of darcy_spaces")
    jacobian = math.factorial(dim - 1) * ufl.FacetArea(facets.region.split.mesh)
    moment = g * ufl.dot(ufl.TestFunction(V), facets.n) * jacobian
    return _projected(V, moment, facets, np.arange(moments))


def pin_pressure(Q: fem.FunctionSpace) -> fem.DirichletBC:
    """Sets one degree of freedom to zero, for a flow whose pressure has no level.

    The equation that this drops takes up whatever the sources and the boundaries fail to balance.
    """
    index_map = Q.dofmap.index_map
    # A subcell's first degree of freedom is a mean or a value, which a constant does not miss.
    candidates = index_map.local_to_global(Q.dofmap.list[:, 0].copy())
    pinned = Q.mesh.comm.allreduce(candidates.min(initial=index_map.size_global), min)
    local = index_map.global_to_local(np.array([pinned], np.int64))
    return fem.dirichletbc(fem.Function(Q), local[local >= 0])


def _projected(
    space: fem.FunctionSpace, moment: Any, facets: Facets, local_dofs: Ints
) -> fem.DirichletBC:
    """The traces of the basis functions are orthogonal on a facet. So each degree of freedom is
    one integral: that of `moment`, which is the datum times the trace, over its squared norm."""
    dofs = _dofs_on(space, (facets,), local_dofs)
    values = fem.Function(space)
    _, degree, _ = _sizes(space)
    form = moment * facets.ds(degree=2 * degree + _EXTRA_DEGREE)
    if form.arguments():  # UFL drops a term that is zero
        fem.assemble_vector(values.x.array, facets.region.split.form(form))
    values.x.scatter_reverse(la.InsertMode.add)
    values.x.scatter_forward()
    return fem.dirichletbc(values, dofs)


def _dofs_on(space: fem.FunctionSpace, facets: tuple[Facets, ...], local_dofs: Ints) -> Ints:
    """These degrees of freedom of the subcells on the facets, on every rank that holds them."""
    marker = la.vector(space.dofmap.index_map)
    for each in facets:
        _require(each.region.mesh is space.mesh, "a space on the region that the facets are from")
        marker.array[space.dofmap.list[each.subcells][:, local_dofs]] = 1
    marker.scatter_reverse(la.InsertMode.add)
    marker.scatter_forward()
    return np.flatnonzero(marker.array).astype(np.int32)


def _sizes(space: fem.FunctionSpace) -> tuple[int, int, int]:
    """The dimension, the degree, and the number of a scalar's moments on a facet."""
    dim, degree = space.mesh.topology.dim, space.ufl_element().embedded_superdegree
    return dim, degree, simplex.terms(dim - 1, degree)


def _require(holds: bool, wanted: str) -> None:
    if not holds:
        raise InputError(f"this condition does not fit the space. Give {wanted}.")
