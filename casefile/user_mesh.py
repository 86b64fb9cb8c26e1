"""A mesh that a program has made with DOLFINx, held here without importing DOLFINx."""

from dataclasses import dataclass
from typing import Any, Self

from brinkflow.core.errors import InputError, brief


@dataclass(frozen=True, eq=False)
class DolfinxMesh:
    """A `dolfinx.mesh.Mesh`, and the `MeshTags` of its cells and of its facets, if any.

    Two of these are equal if they hold the very same objects.
    """

    mesh: Any
    cell_tags: Any = None
    facet_tags: Any = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DolfinxMesh) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copies of a case share the mesh, which DOLFINx cannot copy."""
        return self

    def _identity(self) -> tuple[int, int, int]:
        return id(self.mesh), id(self.cell_tags), id(self.facet_tags)

    @property
    def dim(self) -> int:
        """The topological dimension, which must be 2 or 3."""
        dim = getattr(getattr(self.mesh, "topology", None), "dim", None)
        if not isinstance(dim, int):
            raise InputError(
                f"{brief(self.mesh)} is no DOLFINx mesh. Give a dolfinx.mesh.Mesh to "
                "Mesh.from_dolfinx.",
                "mesh",
            )
        if dim not in (2, 3):
            raise InputError(f"the DOLFINx mesh is {dim}D. Give a 2D or a 3D mesh.", "mesh")
        return dim
