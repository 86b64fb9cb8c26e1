"""A sample of the rough sites. `rough_sites.py` runs any range."""

import pytest
from rough_sites import judge
from support import long

#: A hollow in its bedrock fills, which needs pseudo-transient continuation.
FOLDED = 1034


@pytest.mark.parametrize("seed", [0, 2, 4, 6, *map(long, [3, 8, 9, 10, 11, FOLDED])])
def test_a_rough_site_solves_and_obeys_the_laws(seed, tmp_path):
    assert judge(seed, tmp_path) == []
