"""The discrete harmonic extension of values into some nodes, on one rank."""

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Flags, Floats, Ints


def harmonic_extension(blocks: list[tuple[Ints, Floats]], values: Floats, is_free: Flags) -> Floats:
    """The values at the free nodes that solve K u = 0 there, with the other nodes' values given.

    Args:
        blocks: Each has some cells' nodes, shape (cells, n), and their parts of K, (cells, n, n).
        values: Shape (nodes, components). The rows of the free nodes are not used.
    """
    count = int(is_free.sum())
    number = np.where(is_free, np.cumsum(is_free) - 1, -1).astype(PETSc.IntType)
    given = values * ~is_free[:, None]
    loads = np.zeros_like(values)
    rows, columns = [], []
    for nodes, stiffness in blocks:
        np.add.at(loads, nodes, -np.einsum("cij,cjk->cik", stiffness, given[nodes]))
        rows.append(np.broadcast_to(number[nodes][:, :, None], stiffness.shape).ravel())
        columns.append(np.broadcast_to(number[nodes][:, None], stiffness.shape).ravel())
    matrix = PETSc.Mat().create(PETSc.COMM_SELF)
    matrix.setSizes((count, count))
    matrix.setType("seqaij")
    matrix.setPreallocationCOO(np.concatenate(rows), np.concatenate(columns))  # which skips -1
    matrix.setValuesCOO(np.concatenate([stiffness.ravel() for _, stiffness in blocks]))
    factors = PETSc.PC().create(PETSc.COMM_SELF)
    factors.setType("lu")
    factors.setOperators(matrix)
    load, solution = matrix.createVecs()
    found = np.empty((count, values.shape[1]))
    for component, column in enumerate(loads[is_free].T):
        load.array[:] = column
        factors.apply(load, solution)
        found[:, component] = solution.array
    for each in (factors, matrix, load, solution):
        each.destroy()
    return found
