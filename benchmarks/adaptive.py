"""A whole run with [accuracy], beside the even meshes that `converge` needs for the same error.

The even meshes stop at the first whose estimated error is within the tolerance, or at a limit on
cells. Both write their results. The times are of the CPU, once the libraries are loaded.
"""

import argparse
import sys
import tempfile
import time

import brinkflow
from brinkflow.estimates import estimate

# isort: split
from common import ROOT, table

sys.path.append(str(ROOT / "tests"))
from closed_forms import TRUE

TOLERANCES = {"weir": 0.005, "plume": 0.02}


def run(name, degree=1, refine=0, tolerance=None):
    """The cells, the result over its true value, and the seconds."""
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
    return summary["mesh"]["cells"], value / true, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=TOLERANCES, help="of weir, plume")
    parser.add_argument("--degrees", type=int, nargs="+", default=[1, 2], help="of even meshes")
    parser.add_argument("--most-cells", type=int, default=500_000, help="of even meshes")
    options = parser.parse_args()
    row = table("Case", "Meshes", "Last cells", "True error", "Is met", "Seconds", "Ratio")
    for name in options.cases:
        tolerance = TOLERANCES[name]
        for degree in {2, 3, *options.degrees}:
            run(name, degree)  # loads the compiled forms
        cells, value, adaptive = run(name, tolerance=tolerance)
        row(name, "`[accuracy]`", cells, abs(value - 1), True, adaptive, 1.0)
        for degree in options.degrees:
            values, total, cells, is_met = [], 0.0, 0, False
            while not is_met and 4 * cells <= options.most_cells:
                cells, value, seconds = run(name, degree, refine=len(values))
                values.append(value)
                total += seconds
                is_met = len(values) > 1 and estimate(values, 1, degree).error <= tolerance
            meshes = f"{len(values)} even, degree {degree}"
            row(name, meshes, cells, abs(value - 1), is_met, total, total / adaptive)


if __name__ == "__main__":
    main()
