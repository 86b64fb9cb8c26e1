"""Refines some cases on the ranks it is started with, and writes what the meshes are like."""

import json
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.load import read_case
from brinkflow.meshes import topology
from brinkflow.meshes.adaptive.mesh import AdaptiveMesh
from brinkflow.results.checkpoint import fingerprint
from brinkflow.results.restart import mesh_fingerprint
from brinkflow.start import problem_of


def holding(mesh, point):
    """Whether each cell holds the point."""
    inside = topology.barycentric(mesh.x, np.array([point], float))[0].min(axis=1) > -1e-9
    return np.bincount(mesh.cell, inside, len(mesh.primal.shape)) > 0


def refined_at(adaptive, point, rounds):
    for _ in range(rounds):
        adaptive = adaptive.refined(holding(adaptive.mesh, point))
    return adaptive


def marks_of(adaptive):
    """What must not depend on the ranks."""
    mesh = adaptive.mesh
    ids = np.c_[mesh.vertices, mesh.face_ids, mesh.boundary, mesh.primal.root[mesh.cell]]
    gaps = adaptive.gaps().volume[mesh.cell, None].view(np.uint64)
    words = np.c_[ids.astype(np.uint64), gaps]
    return [adaptive.history, mesh_fingerprint(mesh), fingerprint(mesh.comm, mesh.file_row, words)]


if __name__ == "__main__":
    comm, listing, found = MPI.COMM_WORLD, Path(sys.argv[1]), []
    for case, point, rounds in json.loads(listing.read_text()):
        adaptive = refined_at(AdaptiveMesh(problem_of(read_case(case), comm), comm), point, rounds)
        mesh = adaptive.mesh
        plan = [*map(tuple, mesh.x[mesh.start[:-1], 0, :-1].round(9).tolist())]
        found.append([marks_of(adaptive), comm.gather(plan)])
    if comm.rank == 0:
        listing.with_suffix(".out").write_text(json.dumps(found))
