"""The Brinkman-Darcy flow. Start at `solve.py`.

From a case to a flow:

- `equations.py` says which equations the case has, and which coefficients they use.
- `data.py`, `hydrostatic.py` and `forcing.py` turn its data into loads and boundary conditions.
- `cells.py` eliminates the unknowns inside each primal cell, by static condensation.
- `membranes.py` finds the faces across which the pressure jumps, and `membrane_cells.py` eliminates
  those jumps too.
- `system.py` assembles what that leaves on the faces, and `linear.py` hands it to PETSc.
- `condensed.py` joins those steps into a linear solve, which `accuracy.py` verifies.
- `newton.py` and `continuation.py` repeat the linear solve, where inertia makes the flow
  nonlinear.
- `fields.py` turns the unknowns into the result, a `Flow`.

Where the flow decides a level for itself, start at `free_boundaries.py`:

- `water_table.py` has the laws of unconfined ground, and `unconfined_cells.py` condenses its cells.
- `seepage.py` has the faces that pass water only above a threshold.
- `lakes.py` and `wells.py` have laws for a few rates and heads, which `lumped.py` solves.
- `damped_newton.py` solves all of these together with the flow, and `sharpening.py` finds
  its first guess.

`screens.py` cuts a well into segments, and `well_radius.py` gives them their resistance. Without
free boundaries, `well_heads.py` finds their rates. `layer.py` divides a map's fluxes by its
thickness.

"Open water" is a Brinkman region, and "ground" a Darcy region. A "pool" is a connected set of
Brinkman cells, and its "bed" is the ground that touches it.
"""
