"""A sample of the generated cases. `sweep.py` runs any range, and saves the cases that fail."""

import pytest
from sweep import sweep


@pytest.mark.parametrize("seed", range(30, 50))
def test_a_generated_case_obeys_the_laws(seed, tmp_path):
    assert not [str(finding) for finding in sweep([seed], tmp_path)]


@pytest.mark.long
def test_more_cases_obey_them_and_agree_on_two_ranks(tmp_path):
    assert not [str(finding) for finding in sweep(range(52, 61), tmp_path, ranks_every=3)]


@pytest.mark.long
def test_the_limiter_does_not_follow_the_rounding_of_the_flow_into_a_closed_bed(tmp_path):
    assert not [str(finding) for finding in sweep([4053], tmp_path, ["units"])]
