"""The values of discontinuous fields at a user's points."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.values import written
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError, brief
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms.elements import Elements
from brinkflow.results.frames import BoundsByName, FrameFields, Subcells
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling.points import Locator

#: The field of the regions' numbers, which count from 1.
REGION = "region"
#: Gives each field's values, of shape (n,) or (n, dim), at n points in as many subcells. It takes
#: the subcells, the points, and the points' reference coordinates.
Evaluator = Callable[[Ints, Floats, Floats], dict[str, Floats]]

#: One search tree serves all results on a mesh, and goes with the mesh.
_locators: weakref.WeakKeyDictionary[Subcells, Locator] = weakref.WeakKeyDictionary()


def sample_frame(
    mesh: Subcells, elements: Elements, frame: FrameFields, points: Any
) -> dict[str, Floats]:
    """A frame's fields and the region, as `sample` gives them. Collective."""

    def evaluate(subcells: Ints, _: Floats, reference: Floats) -> dict[str, Floats]:
        basis = elements.basis(reference)
        found = {}
        for name, field in frame.fields.items():
            values = np.einsum("nt,nct->nc", basis, field[subcells])
            found[name] = values[:, 0] if field.shape[1] == 1 else values
        return found | {REGION: mesh.region[subcells] + 1.0}

    return sample(mesh, evaluate, frame.bounds, points)


def sample(
    mesh: Subcells, evaluate: Evaluator, bounds: BoundsByName, points: Any
) -> dict[str, Floats]:
    """Fields at the points that this rank gives, wherever in the mesh they lie. Collective.

    A value is the mean over the subcells that touch the point, and NaN if none does. Of their
    regions it is the first.
    """
    comm = mesh.comm
    with collective(comm):
        own = _read_points(points, mesh.dim)
    by_rank = comm.allgather(own)
    if all(np.array_equal(own, other, equal_nan=True) for other in by_rank):
        every = own
        first = 0
    else:
        every = np.concatenate(by_rank)
        first = sum(map(len, by_rank[: comm.rank]))
    parts = [
        _sample_shared_points(mesh, evaluate, bounds, every[batch])
        for batch in batches(max(len(every), 1), 200)
    ]
    rows = slice(first, first + len(own))
    return {name: np.concatenate([part[name] for part in parts])[rows] for name in parts[0]}


def _read_points(points: Any, dim: int) -> Floats:
    """The points, with shape (n, dim). In 2D they may have a third coordinate of zero."""
    try:
        array = np.array(points, float, ndmin=2)
        if not array.size:
            return array.reshape(0, dim)
        if array.ndim == 2 and dim <= array.shape[1] <= 3 and not array[:, dim:].any():
            return array[:, :dim]
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"cannot read {brief(points)}. Give a row {written('{}', dim)} for each.", "points"
    )


def _sample_shared_points(
    mesh: Subcells, evaluate: Evaluator, bounds: BoundsByName, points: Floats
) -> dict[str, Floats]:
    """As `sample`, for points that are the same on all ranks. Collective."""
    if mesh not in _locators:
        _locators[mesh] = Locator(weakref.proxy(mesh))  # type: ignore[arg-type, unused-ignore]
    rows, subcells, reference = _locators[mesh](points)
    touching = reduce(mesh.comm, np.bincount(rows, minlength=len(points)))
    is_outside = touching == 0
    found: dict[str, Floats] = {}
    for name, values in evaluate(subcells, points[rows], reference).items():
        if name == REGION:
            first = np.full(len(points), np.inf)
            np.minimum.at(first, rows, values)
            found[name] = reduce(mesh.comm, first, MPI.MIN)
        else:
            sums = np.zeros((len(points), *values.shape[1:]))
            np.add.at(sums, rows, values)
            means = (reduce(mesh.comm, sums).T / touching.clip(1)).T
            found[name] = means.clip(*bounds[name]) if name in bounds else means
        found[name][is_outside] = np.nan
    return found
