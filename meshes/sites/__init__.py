"""The layered mesh of a `[site]`. `build.py` has the steps. Only a site loads these modules.

1. `patches` cuts the site, in plan, along its shores and the edges of its zones, and `arcs`
   simplifies those lines to the size of the cells.
2. `plan` has gmsh fill the patches with triangles, which `lenses` makes smaller where they
   would miss something of a layer. `pinches` cuts them where a layer ends.
3. `sheets` finds the heights of the cells' floors and roofs over each vertex, from the `surfaces`.
4. `columns` stands the cells between those, and names their regions and boundaries.
"""
