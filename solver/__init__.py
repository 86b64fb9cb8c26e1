"""Condensation, PETSc solvers, flow, transport, time stepping."""
