"""From a user's mesh to the distributed, split mesh that is solved on. `build.py` has the steps.

1. A source gives a `SourceMesh` on rank 0: gmsh, XDMF, DOLFINx, a site, or the rectangle and box.
2. `Connectivity` orients its cells, finds their faces, and checks their geometry.
3. `tagging` puts cells into regions and faces into boundaries, which makes a `PrimalMesh`.
4. That mesh is partitioned and refined, and its new vertices are moved onto any curves.
5. `SplitMesh` cuts each primal cell into subcells, one on each of its faces.
"""
