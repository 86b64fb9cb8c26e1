"""`brinkflow.staggered` and `brinkflow.run` solve the same equations, with no solver in common."""

import json
import sys

import coupled_case
import pytest
from support import execute, launcher, long

FLOW = {"u_B", "u_D", "p_B", "p_D"}


def check(gaps, variant, figure):
    assert gaps.keys() == (FLOW | {"c", "z"} if variant == "paper" else FLOW)
    for name, gap in gaps.items():
        assert figure(name, gap, 0) < 1e-9, name


@pytest.mark.parametrize(
    ("cell", "degree", "variant", "diffusion"),
    [
        ("triangle", 1, "paper", "scalar"),
        ("quadrilateral", 1, "paper", "scalar"),
        ("triangle", 1, "consistent", "scalar"),
        long("quadrilateral", 1, "paper", "tensor"),
        long("triangle", 2, "paper", "scalar"),
        long("quadrilateral", 2, "consistent", "scalar"),
        long("tetrahedron", 1, "paper", "scalar"),
        long("hexahedron", 1, "paper", "scalar"),
    ],
)
def test_on_one_rank(tmp_path, figure, cell, degree, variant, diffusion):
    check(coupled_case.gaps(tmp_path, cell, degree, variant, diffusion), variant, figure)


@pytest.mark.long
def test_on_three_ranks(tmp_path, figure):
    """Iterations are slow where ranks share cores, so only one job takes the fieldsplit solver."""
    jobs = ["quadrilateral,1,paper", "triangle,2,paper,scalar,direct"]
    execute([*launcher(3), sys.executable, coupled_case.__file__, tmp_path, *jobs], timeout=600)
    table = json.loads((tmp_path / "gaps.json").read_text())
    for job in jobs:
        check(table[job], "paper", figure)
