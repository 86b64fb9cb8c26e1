"""A split mesh, its regions and their facets, each with its UFL measures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, create_submesh, meshtags

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import reduce
from brinkflow.staggered.form_check import check_form
from brinkflow.staggered.subcells import create_subcells, facets_of_cells, with_ghosts

#: The values of `Split.facet_kinds`.
PRIMAL, DUAL = 1, 2
#: A tag, several tags, or a condition on points x of shape (3, n), as in `locate_entities`.
Where = int | Sequence[int] | Callable[[Floats], Flags]
_UNTAGGED = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Facets:
    """Some primal facets, as one region sees them.

    Attributes:
        subcells: The subcells of the region's own mesh that stand on them, and that this rank owns.
        n: The unit normal, out of the region.
        ds: Integration over them, from the region's side.
        dS: On an interface, integration with both sides: "+" is the region. Otherwise None.
    """

    region: "Region"
    subcells: Ints
    n: Any
    ds: ufl.Measure
    dS: ufl.Measure | None = None


class Split:
    """The split of a DOLFINx mesh into subcells, which are triangles or tetrahedra. Collective.

    DOLFINx wants the integrals of a form to share their subdomain data. So take all measures of a
    form from the regions and facets of one split, and compile it with `form`.

    Args:
        primal: Triangles, quadrilaterals, tetrahedra or hexahedra, with or without ghost cells.
        cell_tags, facet_tags: Tags on the primal mesh.

    Attributes:
        mesh: The subcells. Local facet 0 of each is primal, and the others are dual.
        cell_tags, facet_tags: The given tags, carried over to `mesh`.
        facet_kinds: Tags on all facets of `mesh`: `PRIMAL` or `DUAL`.
        whole: The region of all subcells.
        entity_maps: What `dolfinx.fem.form` needs for functions on the regions made so far.
    """

    def __init__(
        self, primal: Mesh, cell_tags: MeshTags | None = None, facet_tags: MeshTags | None = None
    ) -> None:
        subcells = create_subcells(primal)
        self.mesh = subcells.mesh
        self.entity_maps: list[Any] = []
        self._regions: list[Region] = []
        self._subdomains: dict[str, list[tuple[int, Ints]]] = {"dx": [], "ds": [], "dS": []}

        dim = self.mesh.topology.dim
        cell_map = self.mesh.topology.index_map(dim)
        self._facets = facets_of_cells(self.mesh)
        self._corners = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0]]
        # A side is a facet as one subcell sees it, and has the number (dim + 1) subcell + facet.
        self._across = _other_side(self._facets)

        kinds = np.full(_count(self.mesh, dim - 1), DUAL)
        kinds[self._facets[:, 0]] = PRIMAL
        self.facet_kinds = _as_tags(self.mesh, dim - 1, kinds)

        of_cells = _as_array(primal, dim, cell_tags, "cell_tags")[subcells.primal_cell]
        self.cell_tags = _as_tags(self.mesh, dim, with_ghosts(cell_map, of_cells))

        # A facet between two ranks may be tagged on only one of them.
        of_bases = _as_array(primal, dim - 1, facet_tags, "facet_tags")[subcells.primal_facet]
        of_facets = np.full(len(kinds), _UNTAGGED)
        np.maximum.at(of_facets, self._facets[:, 0], with_ghosts(cell_map, of_bases))
        self.facet_tags = _as_tags(self.mesh, dim - 1, of_facets)

        self.whole = Region(self, np.ones(len(self._facets), bool), self.mesh, None)

    def region(self, where: Where) -> "Region":
        """The primal cells with these tags, or whose centres meet this condition. Collective."""
        dim = self.mesh.topology.dim
        inside = _select(where, self._corners[:, 0], _as_array(self.mesh, dim, self.cell_tags))
        self._require(inside, "no cell is in this region")
        submesh, entity_map, *_ = create_submesh(self.mesh, dim, _indices(inside))
        self.entity_maps.append(entity_map)
        return Region(self, inside, submesh, entity_map)

    def form(self, form: ufl.Form, blocks: bool = False) -> Any:
        """`dolfinx.fem.form` with `entity_maps`, after a check of the measures. Collective.

        With `blocks`, a form on a `ufl.MixedFunctionSpace` gives its `ufl.extract_blocks`.
        """
        regions = {region.mesh.ufl_domain(): region._inside for region in self._regions}
        check_form(self.mesh.comm, form, self._subdomains, regions)
        return fem.form(ufl.extract_blocks(form) if blocks else form, entity_maps=self.entity_maps)

    def integrate(self, functional: ufl.Form) -> float:
        """The value of a form without arguments, summed over the ranks. Collective."""
        return float(reduce(self.mesh.comm, fem.assemble_scalar(self.form(functional))))

    def join(self, *parts: fem.Function) -> fem.Function:
        """Functions on regions, such as u_B and u_D, as one discontinuous Lagrange function on
        the whole mesh. It is zero where none of them is defined. Collective."""
        degree = max(part.ufl_element().embedded_superdegree for part in parts)
        shape = parts[0].ufl_shape or None
        element = basix.ufl.element("DG", self.mesh.basix_cell(), degree, shape=shape)
        joined = fem.Function(fem.functionspace(self.mesh, element))
        for part in parts:
            region = self._region_on(part.function_space.mesh)
            own_cells = np.arange(len(region.subcells), dtype=np.int32)
            joined.interpolate(part, cells0=own_cells, cells1=region.subcells)
        joined.x.scatter_forward()
        return joined

    def _region_on(self, mesh: Mesh) -> "Region":
        for region in self._regions:
            if region.mesh is mesh:
                return region
        raise InputError("a function is on another mesh. Give those on this split's regions.")

    def _measure(self, kind: str, entities: Ints) -> ufl.Measure:
        """A measure over rows of (cell), (cell, local facet), or two such pairs for "dS"."""
        subdomains = self._subdomains[kind]
        subdomains.append((len(subdomains), np.array(entities, np.int32).ravel()))
        return ufl.Measure(kind, self.mesh, len(subdomains) - 1, subdomain_data=subdomains)

    def _require(self, chosen: Flags, otherwise: str) -> None:
        if not reduce(self.mesh.comm, chosen.sum()):
            raise InputError(f"{otherwise}. Check the tags or the condition.", "where")


class Region:
    """Whole primal cells of a split, such as Ω_B or Ω_D. `Split.region` makes one.

    Attributes:
        mesh: Its own mesh, on which its spaces live. All its measures are on the split's mesh.
        subcells: For each cell of `mesh`, ghosts too, its index in the split's mesh.
        n: The unit normal, out of a subcell.
        dx: Integration over its subcells.
        ds_primal, ds_dual: Over the primal facet, and over the dual facets, of each subcell. So an
            inner facet counts once from each side, and a sum of f v·n gives f [v·n].
        dS_dual: Over each dual facet once, with both its sides.
    """

    def __init__(self, split: Split, inside: Flags, mesh: Mesh, entity_map: Any) -> None:
        self.split = split
        self.mesh = mesh
        self.n = ufl.FacetNormal(split.mesh)
        self._inside = inside  # for each subcell of the split
        split._regions.append(self)

        dim = mesh.topology.dim
        self.subcells = np.arange(_count(mesh, dim), dtype=np.int32)
        if entity_map is not None:
            self.subcells = entity_map.sub_topology_to_topology(self.subcells, inverse=False)
        self._owned = self.subcells[: mesh.topology.index_map(dim).size_local]

        dual_sides = ((dim + 1) * self._owned[:, None] + np.arange(1, dim + 1)).ravel()
        first_sides = dual_sides[dual_sides < split._across[dual_sides]]
        self.dx = split._measure("dx", self._owned)
        self.ds_primal = self._one_sided((dim + 1) * self._owned)
        self.ds_dual = self._one_sided(dual_sides)
        self.dS_dual = self._two_sided(first_sides)

    def boundary(self, where: Where | None = None) -> Facets:
        """The region's facets on the outside of the whole mesh: all, or those with these tags, or
        those whose midpoints meet this condition. Collective."""
        split, dim = self.split, self.mesh.topology.dim
        sides = (dim + 1) * self._owned
        chosen = split._across[sides] < 0
        if where is not None:
            midpoints = split._corners[self._owned, 1:].mean(axis=1)
            tags = _as_array(split.mesh, dim - 1, split.facet_tags)[split._facets[self._owned, 0]]
            chosen &= _select(where, midpoints, tags)
            split._require(chosen, "no outer facet of the region is in this boundary")
        return Facets(self, _indices(chosen), self.n, self._one_sided(sides[chosen]))

    def interface(self, other: "Region") -> Facets:
        """The facets between this region and another, as this one sees them. Collective."""
        split, dim = self.split, self.mesh.topology.dim
        if reduce(self.mesh.comm, np.sum(self._inside & other._inside)):
            raise InputError("the two regions share cells. Give each cell to one.", "interface")
        sides = (dim + 1) * self._owned
        across = split._across[sides]
        chosen = (across >= 0) & other._inside[across // (dim + 1)]
        ds, dS = self._one_sided(sides[chosen]), self._two_sided(sides[chosen])
        return Facets(self, _indices(chosen), self.n, ds, dS)

    def _one_sided(self, sides: Ints) -> ufl.Measure:
        cell_and_facet = np.divmod(sides, self.mesh.topology.dim + 1)
        return self.split._measure("ds", np.stack(cell_and_facet, axis=-1))

    def _two_sided(self, sides: Ints) -> ufl.Measure:
        both = np.column_stack([sides, self.split._across[sides]])
        cell_and_facet = np.divmod(both, self.mesh.topology.dim + 1)
        return self.split._measure("dS", np.stack(cell_and_facet, axis=-1))


def _other_side(facets: Ints) -> Ints:
    """For each entry of `facets.ravel()`, the other entry with the same facet, or -1."""
    flat = facets.ravel()
    order = np.argsort(flat)
    first = np.flatnonzero(np.diff(flat[order]) == 0)
    other = np.full(len(flat), -1)
    other[order[first]] = order[first + 1]
    other[order[first + 1]] = order[first]
    return other


def _select(where: Where, points: Floats, tags: Ints) -> Flags:
    if callable(where):
        return np.broadcast_to(where(points.T), len(points)).astype(bool)
    return np.isin(tags, where)


def _indices(chosen: Flags) -> Ints:
    return np.flatnonzero(chosen).astype(np.int32)


def _count(mesh: Mesh, dim: int) -> int:
    """The number of entities of this dimension on this rank, ghosts too."""
    index_map = mesh.topology.index_map(dim)
    return index_map.size_local + index_map.num_ghosts


def _as_array(mesh: Mesh, dim: int, tags: MeshTags | None, name: str = "") -> Ints:
    """Each entity's tag, or `_UNTAGGED`."""
    values = np.full(_count(mesh, dim), _UNTAGGED)
    if tags is not None:
        if tags.dim != dim:
            raise InputError(f"these tags are of dimension {tags.dim}. Give those of {dim}.", name)
        values[tags.indices] = tags.values
    return values


def _as_tags(mesh: Mesh, dim: int, values: Ints) -> MeshTags:
    tagged = _indices(values != _UNTAGGED)
    return meshtags(mesh, dim, tagged, values[tagged].astype(np.int32))
