"""The program and the reference of docs/extending.md."""

import re
import sys

import pytest
from support import ROOT, execute

import brinkflow.staggered as sdg

PAGE = (ROOT / "docs" / "extending.md").read_text()
# The paper's tables for Example 2 at h^-1 = 8, with K = ε = 1.
PAPER = {"u_B": 2.54e-4, "u_D": 1.16e-2, "c": 6.58e-5, "z": 3.64e-4}
# It rounds these to 1e-4.
ROUNDED = {"L": 4.9e-3, "p_B": 1.4e-3, "p_D": 1.6e-3}


@pytest.mark.long
def test_the_program_gives_the_papers_errors_and_then_the_slip_flow(tmp_path, figure):
    program = "".join(re.findall(r"^```py\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE))
    lines = execute([sys.executable, "-c", program], cwd=tmp_path).stdout.splitlines()
    printed = dict(line.split() for line in lines)
    for name, error in PAPER.items():
        assert figure(name, float(printed[name]), error) == pytest.approx(error, rel=0.01)
    for name, error in ROUNDED.items():
        assert figure(name, float(printed[name]), error) == pytest.approx(error, abs=5e-5)
    # Within the error of linear interpolation, h² max|u''| / 8 with h = 1/16.
    assert figure("slip", float(printed["slip"])) < 1 / 16**2 / 8
    assert all(error in PAGE for error in printed.values())


def test_the_reference_has_every_name():
    reference = PAGE.partition("\n## Reference\n")[2]
    assert [name for name in sdg.__all__ if not re.search(rf"`{name}\b", reference)] == []
