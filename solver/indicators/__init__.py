"""Where a mesh should be refined, for the sake of some results.

A result's error is, to first order, the residual of the solution weighted by the error of the
result's adjoint. Both are measured by jumps across dual faces. The indicators only guide the
refinement; how large an error is, is found by comparing solves.
"""
