"""What each rank holds, for 1 to 16 ranks. Each rank refines its own part of a coarse mesh.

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


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def measure(name, output):
    """Run a job in this process, and print what each rank holds, as JSON. Collective."""
    from brinkflow.casefile.load import read_case  # before mpi4py, so that the right MPI is loaded

    # isort: split
    from mpi4py import MPI

    from brinkflow.running import simulate
    from brinkflow.start import problem_of

    comm = MPI.COMM_WORLD
    idle_mib = peak_mib()
    case, *sets = JOBS[name]
    problem = problem_of(read_case(case, (*sets, "output={}", "solver.flow=fieldsplit")), comm)
    outcome, mesh = simulate(
        problem, comm, Path(output), restart=False, quiet=True, started=time.perf_counter()
    )
    held = {
        "cells": len(mesh.start) - 1,
        "shared_faces": len(mesh.faces.shared),
        "idle_mib": idle_mib,
        "peak_mib": peak_mib(),
    }
    by_rank = comm.gather(held)
    if comm.rank == 0:
        most = {key: max(each[key] for each in by_rank) for key in held}
        print(json.dumps({"most": most, "summary": outcome.summary}))


def main():
    headings = "Most cells a rank", "Most shared faces", "Flow iterations", "Sweeps a step"
    row = table("Case", "Ranks", *headings, "MiB a rank, idle", "MiB a rank, peak")
    for name in sys.argv[1:] or JOBS:
        for ranks in (1, 2, 4, 8, 16):
            with tempfile.TemporaryDirectory() as folder:
                line = [*launcher(ranks), sys.executable, __file__, name, "--into", folder]
                output, _, _ = timed(line)
            found = json.loads(output)
            most = found["most"]
            transport = found["summary"]["transport"]
            row(
                f"`{name}`",
                ranks,
                f"{most['cells']:,}",
                f"{most['shared_faces']:,}",
                found["summary"]["flow"]["iterations"],
                transport["sweeps"] / transport["steps"],
                most["idle_mib"],
                most["peak_mib"],
            )


if __name__ == "__main__":
    match sys.argv[1:]:
        case [name, "--into", output]:  # as `main` starts it, under the launcher
            measure(name, output)
        case _:
            main()
