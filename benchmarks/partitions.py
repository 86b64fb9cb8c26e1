"""What each rank holds, for 1 to 16 ranks. Coarse meshes are refined after distribution.

These are counts and sizes, so they hold on a machine with fewer cores than ranks.
"""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

from common import CASES, LAKE, PAPER_LAKE, launcher, table, timed

JOBS = {
    "lake": (LAKE, *PAPER_LAKE, "time.end=0.01", "mesh.parameters.n=16", "mesh.refine=4"),
    "aquifer": (CASES / "aquifer.toml", "time.end=30", "parameters.n=11", "mesh.refine=1"),
}


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def measure(name, output):
    from brinkflow.casefile.load import read_case  # first, for the right MPI

    # isort: split
    from mpi4py import MPI

    from brinkflow.running import simulate
    from brinkflow.start import problem_of

    comm, idle, (case, *sets) = MPI.COMM_WORLD, peak(), JOBS[name]
    problem = problem_of(read_case(case, (*sets, "output={}", "solver.flow=fieldsplit")), comm)
    outcome, mesh = simulate(problem, comm, Path(output), False, True, time.perf_counter())
    ranks = comm.gather([len(mesh.start) - 1, len(mesh.faces.shared), idle, peak()])
    if comm.rank == 0:
        print(json.dumps({"ranks": ranks, "summary": outcome.summary}))


def main():
    headings = "Most cells a rank", "Most shared faces", "Flow iterations", "Sweeps a step"
    row = table("Case", "Ranks", *headings, "MiB a rank, idle", "MiB a rank, peak")
    for name in sys.argv[1:] or JOBS:
        for ranks in (1, 2, 4, 8, 16):
            with tempfile.TemporaryDirectory() as folder:
                line = [*launcher(ranks), sys.executable, __file__, name, "--into", folder]
                found = json.loads(timed(line)[0])
            cells, shared, *memory = map(max, zip(*found["ranks"], strict=True))
            flow, solute = found["summary"]["flow"], found["summary"]["transport"]
            work = flow["iterations"], solute["sweeps"] / solute["steps"]
            row(f"`{name}`", ranks, f"{cells:,}", f"{shared:,}", *work, *memory)


if __name__ == "__main__":
    measure(*sys.argv[1::2]) if "--into" in sys.argv else main()
