"""Runs a list of cases on the ranks it is started with, to spare each test a launch."""

import json
import sys
from pathlib import Path

import brinkflow
from brinkflow.casefile.load import read_case

if __name__ == "__main__":
    from mpi4py import MPI

    listing, outcomes = Path(sys.argv[1]), []
    for index, (case, sets) in enumerate(json.loads(listing.read_text())):
        try:
            output = listing.with_name(f"{listing.stem}-{index}")
            outcome = brinkflow.run(read_case(case, sets), output, quiet=True).summary
        except brinkflow.BrinkflowError as error:
            outcome = f"{type(error).__name__}: {error}"
        assert all(other == outcome for other in MPI.COMM_WORLD.allgather(outcome))
        outcomes.append(outcome)
    if MPI.COMM_WORLD.rank == 0:
        listing.with_suffix(".out").write_text(json.dumps(outcomes))
