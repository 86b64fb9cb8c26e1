import numpy as np
import pytest

from brinkflow.solver.budgets.network import potentials


@pytest.mark.parametrize("seed", range(5))
def test_currents_are_those_of_least_squares(seed):
    """In a network of several parts, of which only some reach the ground."""
    random = np.random.default_rng(seed)
    count = 40
    table = np.triu(
        random.lognormal(0, 2, (count, count)) * (random.random((count, count)) < 0.05), 1
    )
    table += table.T
    grounded = random.random(count) * (random.random(count) < 0.1)
    sources = random.normal(size=count)
    exact = np.linalg.lstsq(np.diag(table.sum(axis=1) + grounded) - table, sources, rcond=1e-12)[0]
    a, b = ends = np.array(table.nonzero())
    found = potentials(ends, table[a, b], grounded, sources)
    assert found[a] - found[b] == pytest.approx(exact[a] - exact[b], abs=1e-7)
    assert grounded * found == pytest.approx(grounded * exact, abs=1e-7)
