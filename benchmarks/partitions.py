"""What each rank holds, for 1 to 16 ranks. A 16 x 16 mesh file is refined after distribution.

These are counts and sizes, so they hold on a machine with fewer cores than ranks.
"""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

from common import LAKE, PAPER_LAKE, launcher, table, timed

SETS = (*PAPER_LAKE, "time.end=0.01", "output={}", "mesh.parameters.n=16", "mesh.refine=4")


def measure(output):
    from mpi4py import MPI

    from brinkflow.casefile.load import read_case
    from brinkflow.casefile.resolve import resolve
    from brinkflow.simulation import simulate

    comm, idle = MPI.COMM_WORLD, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    problem = resolve(read_case(LAKE, (*SETS, "solver.flow=fieldsplit")))
    outcome = simulate(problem, comm, Path(output), False, True, time.perf_counter())
    mesh = outcome.mesh
    wet = mesh.wet_faces()[: mesh.faces.owned].sum()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    mine = [2 * mesh.faces.owned + 4 * int(wet), len(mesh.faces.shared), idle // 1024, peak // 1024]
    ranks = comm.gather(mine)
    if comm.rank == 0:
        print(json.dumps({"ranks": ranks, "summary": outcome.summary}))


def main():
    row = table(
        "Ranks",
        "Flow unknowns a rank",
        "Shared edges, most",
        "Flow iterations",
        "Sweeps a step",
        "MiB a rank, idle",
        "MiB a rank, peak",
    )
    for ranks in (1, 2, 4, 8, 16):
        with tempfile.TemporaryDirectory() as folder:
            found = json.loads(timed([*launcher(ranks), sys.executable, __file__, folder])[0])
        unknowns, shared, idle, peak = zip(*found["ranks"], strict=True)
        flow, solute = found["summary"]["flow"], found["summary"]["transport"]
        spread = f"{min(unknowns):,} to {max(unknowns):,}"
        row(
            ranks,
            spread,
            max(shared),
            flow["iterations"],
            solute["sweeps"] / solute["steps"],
            max(idle),
            max(peak),
        )


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
