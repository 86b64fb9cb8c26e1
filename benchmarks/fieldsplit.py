"""Iterations of solver.flow = "fieldsplit", and its difference from the direct solver's flow."""

import argparse
import tempfile
from pathlib import Path

import h5py
from common import LAKE, ROOT, brinkflow, table

SPE10 = """
mesh = {{ rectangle = [[0, 0], [{width}, {height}]], cells = {shape} }}
boundary = {{ left.pressure = 1, right.pressure = 0 }}
[region.rock]
where = "1"
model = "darcy"
[region.rock.conductivity]
file = "{file}"
column = "{column}"
shape = {shape}
extent = [[0, 0], [{width}, {height}]]
first_row = "top"
"""
ONE_STEP = ("time={end=1e-6, step=1e-6}",)


def read_velocity(folder):
    with h5py.File(folder / "solution.h5") as file:
        return {"velocity": file["flow/0/velocity"][...]}


def compare(case, *overrides):
    """Solve by fieldsplit on one rank and on two.

    Returns:
        The two counts of iterations, as text; the larger imbalance; and the gap, which is
        max |u - u_direct| / max |u_direct| over both runs.
    """
    sets = (*ONE_STEP, *overrides, "solver.flow=fieldsplit")
    direct = brinkflow(case, *sets, "solver.flow=direct", read=read_velocity)["velocity"]
    runs = [brinkflow(case, *sets, ranks=ranks, read=read_velocity) for ranks in (1, 2)]
    gap = max(abs(run["velocity"] - direct).max() for run in runs) / abs(direct).max()
    counts = " / ".join(str(run["flow"]["iterations"]) for run in runs)
    return counts, max(run["flow"]["imbalance"] for run in runs), gap


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spe10", type=Path, default=ROOT.parent / "shared/data/spe10")
    data = parser.parse_args().spe10.absolute()
    sizes = (24, 48, 96)
    row = table("Viscosity, drag", *(f"{n} x {n}" for n in sizes), "Imbalance", "Gap")
    for viscosity, drag in ((1, 0), (0.1, 1), (1e-3, 1), (1e-6, 1)):
        lake = (f"region.lake.viscosity={viscosity}", f"region.lake.drag={drag}")
        counts, imbalances, gaps = zip(
            *(compare(LAKE, *lake, f"mesh.parameters.n={n}") for n in sizes), strict=True
        )
        row(f"{viscosity:g}, {drag}", *counts, f"{max(imbalances):.0e}", f"{max(gaps):.0e}")

    row = table("Case", "Iterations", "Imbalance", "Gap")
    with tempfile.TemporaryDirectory() as folder:
        cases = {"`steps` demo": ROOT / "demos/steps/steps.toml"}
        for name, file, column, shape, width, height in (
            ("SPE10 model 1", "PERM_SPE10MODEL1.INC", "PERMX", [100, 20], 2500, 50),
            ("SPE10 layer 85", "model2_layer85.csv", "kx_mD", [60, 220], 365.76, 670.56),
        ):
            if (data / file).exists():
                cases[name] = Path(folder, f"{column}.toml")
                cases[name].write_text(
                    SPE10.format(
                        file=data / file, column=column, shape=shape, width=width, height=height
                    )
                )
        for name, case in cases.items():
            counts, imbalance, gap = compare(case)
            row(name, counts, f"{imbalance:.0e}", f"{gap:.0e}")


if __name__ == "__main__":
    main()
