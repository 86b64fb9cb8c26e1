"""The Brinkman-Darcy flow. Start at `solve.py`.

From a case to a flow:

- `equations.py` says which equations the case has, and which coefficients they use.
- `data.py`, `hydrostatic.py` and `forcing.py` turn its data into loads and boundary conditions.
- `cells.py` eliminates the unknowns inside each primal cell, by static condensation.
- `system.py` assembles what that leaves on the faces, and `linear.py` hands it to PETSc.
- `condensed.py` joins those steps into a linear solve, which `accuracy.py` verifies.
- `newton.py` and `continuation.py` repeat the linear solve, where inertia makes the flow
  nonlinear.
- `fields.py` turns the unknowns into the result, a `Flow`.

"Open water" is a Brinkman region, and "ground" a Darcy region. A "pool" is a connected set of
Brinkman cells, and its "bed" is the ground that touches it.
"""
