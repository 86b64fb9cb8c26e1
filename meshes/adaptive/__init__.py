"""Meshes that are refined where their cells are marked. Start at `mesh.py`.

Rank 0 holds the whole mesh and refines it, so the result does not depend on the number of ranks.

- Triangles and tetrahedra are bisected by the newest vertex (`bisection.py`). Other cells are cut
  into those first (`simplices.py`).
- Flat cells in columns are bisected in plan by the same rule, and halved in depth (`layers.py`).
- The new vertices are moved onto any curves (`curves.py`, `untangling.py`), and `gaps.py`
  measures what is left between the faces and the curves.
- A site's plan and its layers are refined so too, and its cells are then built anew (`site.py`).
"""
