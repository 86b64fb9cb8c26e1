"""A whole run with [accuracy], beside the even meshes that `converge` needs for the same error.

The even meshes stop at the first whose true error is within the tolerance, which `converge` could
not know. Both write their results. The times are of the CPU, once the libraries are loaded.
"""

import argparse
import sys
import tempfile
import time

import brinkflow

# isort: split
from common import ROOT, table

sys.path.append(str(ROOT / "tests"))
from closed_forms import TRUE

TOLERANCES = {"weir": 0.005, "plume": 0.02}


def run(name, degree=1, refine=0, tolerance=None):
    """The cells, the true relative error, and the seconds."""
    case = brinkflow.load_case(ROOT / "tests" / "cases" / "accuracy" / f"{name}.toml")
    case.discretization.degree = degree
    case.mesh.refine = refine
    case.accuracy.tolerance = tolerance
    if tolerance is None:
        case.accuracy = None
    start = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        summary = value = brinkflow.run(case, folder).summary
    seconds = time.process_time() - start
    [(key, true)] = TRUE[name].items()
    for part in key.split("."):
        value = value[part]
    return summary["mesh"]["cells"], abs(value / true - 1), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=TOLERANCES, help="of weir, plume")
    parser.add_argument("--degrees", type=int, nargs="+", default=[1, 2], help="of even meshes")
    parser.add_argument("--most-cells", type=int, default=500_000, help="of even meshes")
    options = parser.parse_args()
    row = table("Case", "Tolerance", "Meshes", "Last cells", "True error", "Seconds", "Ratio")
    for name in options.cases:
        tolerance = TOLERANCES[name]
        for degree in {2, 3, *options.degrees}:
            run(name, degree)  # loads the compiled forms
        cells, error, adaptive = run(name, tolerance=tolerance)
        row(name, tolerance, "`[accuracy]`", cells, error, adaptive, 1.0)
        for degree in options.degrees:
            refine = 0
            cells, error, total = run(name, degree)
            while error > tolerance and 4 * cells <= options.most_cells:
                refine += 1
                cells, error, seconds = run(name, degree, refine)
                total += seconds
            meshes = f"{refine + 1} even, degree {degree}"
            row(name, tolerance, meshes, cells, error, total, total / adaptive)


if __name__ == "__main__":
    main()
