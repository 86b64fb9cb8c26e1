"""The paper's spaces on a region, as DOLFINx function spaces. Making one is collective.

DOLFINx's own numbering would share degrees of freedom across all facets, or across none. So the
staggered spaces get a `DofMap` made here, from the index maps of the facets and the cells.
"""

from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh

from brinkflow.core.arrays import Ints
from brinkflow.core.parallel import offset
from brinkflow.forms.elements import Element
from brinkflow.staggered.elements import (
    flux_element,
    reference_elements,
    scalar_element,
    stress_element,
)
from brinkflow.staggered.split import Region
from brinkflow.staggered.subcells import facets_of_cells, with_ghosts

_INDEX_MAP_TAG = 1202


def scalar_space(region: Region, degree: int) -> fem.FunctionSpace:
    """Q_h^B and U_h, for p_B and c: P^k, continuous across primal facets."""
    element = scalar_element(region.mesh.topology.dim, degree)
    return _staggered_space(region.mesh, element, on_dual=0, on_primal=1)


def flux_space(region: Region, degree: int) -> fem.FunctionSpace:
    """H_h^B and W_h, for u_B and z: vectors of P^k, with v·n continuous across dual facets."""
    element = flux_element(region.mesh.topology.dim, degree)
    return _staggered_space(region.mesh, element, on_dual=1, on_primal=0)


def stress_space(region: Region, degree: int) -> fem.FunctionSpace:
    """W_h^B, for L: tensors of P^k, with Gn continuous across primal facets, and t·Gn across dual
    ones. Its functions go through `stress`. The paper's Gn = 0 on ∂Ω_B is `zero_traction`."""
    dim = region.mesh.topology.dim
    element = stress_element(dim, degree)
    return _staggered_space(region.mesh, element, on_dual=dim - 1, on_primal=dim)


def darcy_spaces(region: Region, degree: int) -> tuple[fem.FunctionSpace, fem.FunctionSpace]:
    """H_h^D and Q_h^D, for u_D and p_D: DOLFINx's own BDM_k, and discontinuous P^(k-1)."""
    mesh = region.mesh
    reference_elements(mesh.topology.dim, degree)
    legendre = basix.LagrangeVariant.legendre
    velocity = basix.ufl.element("BDM", mesh.basix_cell(), degree, lagrange_variant=legendre)
    return fem.functionspace(mesh, velocity), fem.functionspace(mesh, ("DG", degree - 1))


def _staggered_space(
    mesh: Mesh, element: Element, on_dual: int, on_primal: int
) -> fem.FunctionSpace:
    """The space in which subcells share so many components on each dual and primal facet."""
    dim = mesh.topology.dim
    moments = reference_elements(dim, element.embedded_superdegree).modes
    per_dual, per_primal = on_dual * moments, on_primal * moments
    per_cell = element.dim - dim * per_dual - per_primal

    facets = facets_of_cells(mesh)
    cells = np.arange(len(facets))[:, None]
    facet_map, cell_map = mesh.topology.index_map(dim - 1), mesh.topology.index_map(dim)
    groups = [
        (facet_map, facets[:, 1:], per_dual),
        (facet_map, facets[:, :1], per_primal),
        (cell_map, cells, per_cell),
    ]
    index_map, cell_dofs = _number(mesh, groups)

    broken = fem.functionspace(mesh, element)
    adjacency = cpp.graph.AdjacencyList_int32(cell_dofs)
    dofmap = cpp.fem.DofMap(broken.dofmap.dof_layout, index_map, 1, adjacency, 1)
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, broken.element._cpp_object, dofmap)
    return fem.FunctionSpace(mesh, element, space)


def _number(mesh: Mesh, groups: list[tuple[Any, Ints, int]]) -> tuple[Any, Ints]:
    """Number degrees of freedom that lie on mesh entities. Each has its entity's owner.

    Args:
        groups: For each kind of entity: its index map; each cell's entities, of shape (cells, n);
            and the number of degrees of freedom on each.

    Returns:
        Their index map, and each cell's local numbers, group after group.
    """
    used = [np.unique(entities) for _, entities, _ in groups]
    owned = [each[each < group[0].size_local] for each, group in zip(used, groups, strict=True)]
    owned_count = sum(len(each) * group[2] for each, group in zip(owned, groups, strict=True))
    first_global = offset(mesh.comm, owned_count)

    next_owned, next_ghost = 0, owned_count
    cell_dofs, ghosts, owners = [], [], []
    for (entity_map, entities, count), here, own in zip(groups, used, owned, strict=True):
        remote = here[len(own) :]
        first_dof = np.zeros(entity_map.size_local + entity_map.num_ghosts, np.int64)
        first_dof[own] = next_owned + count * np.arange(len(own))
        first_dof[remote] = next_ghost + count * np.arange(len(remote))
        next_owned += count * len(own)
        next_ghost += count * len(remote)

        dofs = first_dof[entities][:, :, None] + np.arange(count)
        cell_dofs.append(dofs.reshape(len(entities), entities.shape[1] * count))
        global_dof = with_ghosts(entity_map, first_global + first_dof[: entity_map.size_local])
        ghosts.append((global_dof[remote, None] + np.arange(count)).ravel())
        owners.append(np.repeat(entity_map.owners[remote - entity_map.size_local], count))

    index_map = cpp.common.IndexMap(
        mesh.comm, owned_count, np.concatenate(ghosts), np.concatenate(owners), _INDEX_MAP_TAG
    )
    return index_map, np.hstack(cell_dofs).astype(np.int32)
