"""Resolving a case again and again, and pickling what comes of it."""

import copy
import gc
import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from support import ROOT

import brinkflow
from brinkflow.casefile import measured, values
from brinkflow.casefile.cache import ReadCache
from brinkflow.casefile.coefficient import DEFINITE, NOTHING
from brinkflow.casefile.load import read_case
from brinkflow.casefile.problem import DolfinxMesh
from brinkflow.casefile.resolve import resolve
from brinkflow.core.expressions.graph import Expression
from brinkflow.results.rerun import Origin

GRID = 'file = "grid.csv", extent = [[0, 0], [2, 1]], first_row = "top"'
CASE = f"""
parameters = {{ K = 1, level = 1, factor = 1, rate = 1 }}
mesh = {{ rectangle = [[0, 0], [2, 1]], cells = [4, 2] }}
series.rain = {{ file = "rain.csv", outside = "repeat" }}
series.tide = {{ times = [0, 1], values = [0, "level"] }}
boundary.left = {{ pressure = {{ {GRID} }}, concentration = "rain" }}
boundary.right = {{ pressure = "tide" }}
well.pump = {{ at = [1, 0.3], rate = "-rate" }}
time.end = 3
[region.west]
where = "x < 1"
model = "darcy"
conductivity = {{ {GRID}, scale = "factor" }}
porosity = {{ random = "uniform", min = 0.1, max = 0.2 }}
solute_source = "-c * (x < 0.3) * rain"
[region.east]
where = "x > 1"
model = "darcy"
conductivity = "K * (1 + (y > 0.3))"
"""


@pytest.fixture
def case(write):
    write("1,2\n3,4\n", "grid.csv")
    write("t,rain\n0,1\n1,2\n2,1\n", "rain.csv")
    case = read_case(write(CASE))
    case.region["east"].decay = {"array": np.ones((2, 2)), "extent": [[0, 0], [2, 1]]}
    case.region["east"].decay["first_row"] = "top"
    return case


def test_what_the_parameters_leave_alone_is_not_read_again(case, monkeypatch):
    cache = ReadCache()
    first = resolve(case, cache=cache)
    assert resolve(copy.deepcopy(case), cache=cache) == first
    monkeypatch.setattr(values, "read_raster", None)
    monkeypatch.setattr(measured, "_from_file", None)
    case.parameters |= {"K": 2, "level": 3}
    second = resolve(case, cache=cache)
    assert (second.mesh, second.regions[0]) == (first.mesh, first.regions[0])
    assert (second.boundaries[0], second.solutes) == (first.boundaries[0], first.solutes)
    assert second.regions[1] != first.regions[1]
    assert second.series[0] is first.series[0] and second.series[1].values.tolist() == [0, 3]


def test_what_has_changed_is_read_again(case, write):
    cache = ReadCache()
    resolve(case, cache=cache)
    write("10,20\n30,40\n", "grid.csv")
    write("t,rain\n0,5\n1,6.5\n2,5\n", "rain.csv")
    case.region["east"].decay["array"][0, 0] = 7
    resolve(case, cache=cache)
    case.parameters["factor"], case.time.end = 2, 9
    problem = resolve(case, cache=cache)
    [conductivity] = problem.regions[0].values["conductivity"].symbols
    [decay] = problem.solutes[0].regions[1]["decay"].symbols
    assert (conductivity.values.max(), decay.values.max(), problem.series[0](7.0)) == (80, 7, 6.5)


def test_many_resolves_leak_nothing(case):
    cache = ReadCache()

    def held_after(values):
        for value in values:
            case.parameters = dict.fromkeys(case.parameters, 1.0 + value)
            resolve(case, cache=cache)
        gc.collect()
        sys._clear_type_cache()  # Python's own, of a bounded size
        return len(Expression._known), len(cache), sys.getallocatedblocks()

    *before, blocks_before = held_after(range(20))
    *after, blocks_after = held_after(range(20, 220))
    assert after == before and blocks_after - blocks_before < 200


def test_a_problem_pickles(case):
    case.region["east"].source = "+".join(["x"] * 390)
    problem = resolve(case)
    loaded = pickle.loads(pickle.dumps(problem))
    assert loaded.regions[1] == problem.regions[1]
    assert loaded.regions[0].values["conductivity"].rule is DEFINITE
    assert loaded.solutes[0].regions[0]["source_concentration"] is NOTHING
    [concentration, _] = loaded.solutes[0].boundaries[0]["concentration"]
    assert concentration.components[0].value is loaded.series[0]
    assert concentration.evaluate({"t": 2.5}) == 1.5


@pytest.mark.parametrize("path", sorted(ROOT.glob("demos/*/*.toml")), ids=lambda path: path.stem)
def test_the_demos_resolve_alike_and_pickle(path):
    case, cache = read_case(path), ReadCache()
    problem = resolve(case, cache=cache)
    assert resolve(case, cache=cache) == problem
    assert pickle.loads(pickle.dumps(problem)).schedule == problem.schedule


def test_a_case_holds_a_dolfinx_mesh():
    def stub(dim, cells):
        sizes = SimpleNamespace(size_global=cells)
        return SimpleNamespace(topology=SimpleNamespace(dim=dim, index_map=lambda _: sizes))

    def case_on(mesh):
        region = brinkflow.Region(model="darcy", conductivity="1 + z")
        return brinkflow.Case(mesh=brinkflow.Mesh.from_dolfinx(mesh), region={"1": region})

    mesh = stub(3, 6)
    problem = resolve(copy.deepcopy(case_on(mesh)))
    assert (problem.dim, problem.mesh) == (3, DolfinxMesh(mesh))
    hashes = [Origin.of(case_on(each)).data for each in (mesh, stub(3, 6), stub(3, 48))]
    assert hashes[0] == hashes[1] != hashes[2]
    for wrong, message in ((stub(1, 6), "is 1D"), ("box.msh", "is no DOLFINx mesh")):
        with pytest.raises(brinkflow.InputError, match=f"mesh: .*{message}"):
            resolve(case_on(wrong))
