"""Memory, iterations and times in 3D, on one core. It needs 10 GiB, and a quarter of an hour."""

import tempfile

from common import CASES, ROOT, brinkflow, table


def main():
    row = table(
        "Case", "Tetrahedra", "Flow iterations", "Sweeps a step", "flow, s", "total, s", "GiB"
    )
    for name, sizes in (("aquifer", (22, 44)), ("river", (10, 20))):
        for n in sizes:
            run = brinkflow(CASES / f"{name}.toml", f"parameters.n={n}")
            solute = run.get("transport")
            seconds = run["seconds"]
            sweeps = solute["sweeps"] / solute["steps"] if solute else ""
            counts = run["mesh"]["cells"], run["flow"]["iterations"], sweeps
            row(f"`{name}`", *counts, seconds["flow"], seconds["total"], run["memory"])

    row = table("Degree", "Cold compilation, s")
    for degree in (1, 2):
        with tempfile.TemporaryDirectory() as cache:
            job = ROOT / "tests/cases/cube.toml", f"discretization.degree={degree}"
            cold = brinkflow(*job, environment={"XDG_CACHE_HOME": cache})
            warm = brinkflow(*job, environment={"XDG_CACHE_HOME": cache})
        row(degree, cold["wall"] - warm["wall"])

    row = table("Demo", "Cells", "Steps", "Whole process, s")
    for name in ("wellfield", "scaffold"):
        run = brinkflow(ROOT / "demos" / name / f"{name}.toml")
        row(f"`{name}`", run["mesh"]["cells"], run["transport"]["steps"], run["wall"])


if __name__ == "__main__":
    main()
