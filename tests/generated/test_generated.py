"""A sample of the generated cases. `sweep.py` runs any range, and saves the cases that fail."""

import pytest
from sweep import sweep


@pytest.mark.parametrize("seed", range(30, 50))
def test_a_generated_case_obeys_the_laws(seed, tmp_path):
    assert not [str(finding) for finding in sweep([seed], tmp_path)]


@pytest.mark.long
def test_more_cases_obey_them_and_agree_on_two_ranks(tmp_path):
    assert not [str(finding) for finding in sweep(range(52, 61), tmp_path, ranks_every=3)]


FOUND = {
    "the limiter beside the rounding of the flow into a closed bed": (4053, "units"),
    "a steady state under a fast sorption and a slow flow": (5156, "units"),
    "a rejected solute that gets back what a reaction took": (9098, "sound"),
    "a solute whose boundary no water enters": (5247, "sound"),
    "a pulse on a boundary that no water enters": (10214, "pulse"),
    "the weight of a solute that never arrives": (7009, "sound"),
    "the limiter beside a fixed step that is too long for a decay": (6222, "limiter"),
    "an initial head that is held beside tight ground that has none": (8069, "sound"),
}


@pytest.mark.long
@pytest.mark.parametrize("name", FOUND)
def test_a_case_that_once_broke_a_law(name, tmp_path):
    seed, law = FOUND[name]
    assert not [str(finding) for finding in sweep([seed], tmp_path, [law])]
