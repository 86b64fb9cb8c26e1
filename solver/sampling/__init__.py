"""A case's coefficients at points of the mesh, homogenised where they vary within a cell.

Forms see a coefficient only as values at quadrature points, which `sampler.py` supplies. The
modules behind it are:

- `averages.py`: finds the cells that do not resolve a coefficient, and averages it there.
- `quadrature.py`, `cutting.py`, `pixels.py`: cut-cell quadrature, which follows the jumps of
  expressions and the pixels of rasters.
- `upscaling.py`: a cell's effective conductivity.
- `layers.py`, `laminates.py`, `fractures.py`: cell matrices for thin layers that cross the mesh.

`points.py` and `profile_points.py` locate probes, wells and profiles in the mesh.
"""
