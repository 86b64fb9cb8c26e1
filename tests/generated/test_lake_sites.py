"""A sample of the sites with a lake. `lake_sites.py` runs any range."""

import pytest
from lake_sites import judge
from support import long


@pytest.mark.parametrize(("seed", "moves"), [(2, False), long(0, True), long(4, False)])
def test_a_site_with_a_lake_solves_and_obeys_the_laws(seed, moves, tmp_path):
    assert judge(seed, tmp_path, moves) == []
