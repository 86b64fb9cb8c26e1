"""The block solver on layered ground: its iterations, its gain over factors, and its memory.

The part "memory" needs 20 GiB, and so runs only if it is named.
"""

import argparse
import tempfile
from pathlib import Path

from common import brinkflow, table
from layers import write_site

BLOCK, DIRECT = "solver.flow=fieldsplit", "solver.flow=direct"


def iterations(folder):
    row = table("Site", "Cells", "Iterations, one rank", "Four ranks", "Imbalance", "Gap")
    for name, site, sets in (
        ("Prisms", {}, []),
        ("Hexahedra, numbered at random", {"shape": "hexahedron", "seed": 1}, []),
        ("Prisms under a lake", {"lake": True}, ["fluid.inertia=false"]),
        ("Prisms, each with its own conductivity", {"by_cell": True}, []),
    ):
        case = write_site(folder, n=12, layers=8, **site)
        direct = brinkflow(case, DIRECT, *sets)
        flows = [brinkflow(case, BLOCK, *sets, ranks=ranks)["flow"] for ranks in (1, 4)]
        outflow = direct["flow"]["boundary_flux"]["east"]
        gap = max(abs(flow["boundary_flux"]["east"] / outflow - 1) for flow in flows)
        imbalance = max(flow["imbalance"] for flow in flows)
        counts = [flow["iterations"] for flow in flows]
        row(name, direct["mesh"]["cells"], *counts, f"{imbalance:.0e}", f"{gap:.0e}")


def speed(folder):
    row = table("Site", "Prisms", "Direct, s", "Block solver, s", "Ratio", "GiB, direct; block")
    unconfined = {"unconfined": True, "aspect": 30, "decades": 3}
    for name, n, site in (
        ("Confined", 16, {}),
        ("Confined", 40, {}),
        ("Unconfined", 18, unconfined),
    ):
        case = write_site(folder, n=n, layers=8, **site)
        direct, block = (brinkflow(case, how) for how in (DIRECT, BLOCK))
        times = direct["cpu"], block["cpu"], direct["cpu"] / block["cpu"]
        row(name, block["mesh"]["cells"], *times, f"{direct['memory']:.2f}; {block['memory']:.2f}")


def memory(folder, sizes=(25, 50, 159)):
    row = table("Prisms", "Iterations", "Imbalance", "Whole process, s", "GiB")
    for n in sizes:
        run = brinkflow(write_site(folder, n=n, layers=10))
        flow = run["flow"]
        counts = run["mesh"]["cells"], flow["iterations"], f"{flow['imbalance']:.0e}"
        row(*counts, run["cpu"], run["memory"])


def main():
    parts = {part.__name__: part for part in (iterations, speed, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=parts)
    for name in parser.parse_args().parts or ("iterations", "speed"):
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
