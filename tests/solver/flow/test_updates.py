"""A flow solver renews what new coefficients touch, keeps the rest, and gives a new one's flow."""

import gc
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from support import ROOT, execute, launcher

from brinkflow.casefile.coefficient import Dependence
from brinkflow.casefile.load import read_case
from brinkflow.core.errors import InputError, SolveError
from brinkflow.core.expressions.graph import symbol
from brinkflow.core.parallel import largest, reduce
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.build import build_mesh
from brinkflow.solver.flow.cell_assembly import CellAssembler
from brinkflow.solver.flow.linear import LinearSolver
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.flow.start import first_flow
from brinkflow.solver.flow.superposition import Superposition
from brinkflow.solver.flow.system import FlowSystem
from brinkflow.solver.inputs import check_on_mesh
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.start import problem_of

#: The flux through this column is its conductivity times the difference of the pressures.
COLUMN = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [3, 2] }
region.ground = { where = 1, model = "darcy", conductivity = 2 }
boundary = { left.pressure = 1, right.pressure = 0 }
"""
RIVER = """
mesh = { rectangle = [[0, 0], [2, 1]], cells = [6, 4] }
region.ground = { where = "y < 0.5", model = "darcy", conductivity = "0.01 * (1 + x)" }
region.water = { where = "y > 0.5", model = "brinkman", viscosity = 0.1 }
boundary.inlet = { where = "x < 1e-9 and y > 0.5", velocity = ["(y - 0.5) * (1 - y)", 0] }
boundary.outlet = { where = "x > 1.999 and y > 0.5", pressure = 0 }
boundary.bottom.pressure = -1
"""
CLOSED = "boundary.outlet={where='x > 1.999 and y > 0.5', normal_velocity=0}"
#: Each entry is applied to RIVER by itself. One solver goes through all of them, in this order.
VARIANTS = [
    ["region.ground.conductivity=0.3"],
    ["region.ground.source=1"],
    ["region.ground.source=2", "region.water.force=['y', 0]"],
    ["region.ground.source=3", "region.water.force=['2 * y', 0]"],
    ["region.water.viscosity='1 + (x > 1)'"],
    ["interface.beavers_joseph=1"],
    ["interface.beavers_joseph=1", "region.ground.conductivity=0.3"],
    ["region.ground.leakance=2"],
    ["boundary.bottom.conductance=3"],
    ["boundary.bottom.conductance=4"],
    ["well.w={screen=[[1.1, 0.05], [1.1, 0.45]], rate=-1}"],
    ["well.w={screen=[[0.4, 0.05], [0.4, 0.45]], rate=-1}"],
    ["fluid={density=20, stress='gradient'}"],
    ["fluid={density=40, stress='gradient'}"],
    ["solver.flow=fieldsplit"],
    ["solver.flow=fieldsplit", "region.ground.conductivity=0.3"],
    [CLOSED],
    [CLOSED, "region.ground.conductivity=1e-12"],
    [CLOSED],
    ["discretization.variant=paper"],
    [],
]


class Site:
    """One mesh, and the solver's inputs for variants of a case on it."""

    def __init__(self, path):
        self.path = path
        problem = self.problem()
        self.mesh = build_mesh(problem, MPI.COMM_WORLD)
        self.elements = elements_of(problem.dim, problem.degree)
        self.checked = None

    def problem(self, *sets):
        return problem_of(read_case(self.path, sets), MPI.COMM_WORLD)

    def inputs(self, *sets):
        return self.inputs_of(self.problem(*sets))

    def inputs_of(self, problem, velocity=None):
        sampler = Sampler(problem.regions, self.mesh, self.elements, velocity)
        self.checked = check_on_mesh(problem, sampler, self.checked)
        return problem, sampler, self.checked.data, self.checked.interfaces

    def new_flow(self, *sets):
        self.checked = None
        solver = FlowSolver(*self.inputs(*sets))
        flow = first_flow(solver)
        solver.close()
        return flow

    def mean_speed(self, flow):
        """The integral of u_x."""
        mean = flow.velocity[:, 0, self.elements.modes]
        return float(reduce(self.mesh.comm, mean @ self.mesh.volume))

    def assert_same(self, found, expected, label=""):
        for name, field in expected.fields().items():
            error = largest(self.mesh.comm, found.fields()[name] - field)
            assert error <= 1e-10 * largest(self.mesh.comm, field), (label, name)


@pytest.fixture
def work(monkeypatch):
    """Counts the assemblies of each model's cells, and the direct solver's analyses and refills."""
    counts = Counter()

    def count(owner, name, label):
        original = getattr(owner, name)

        def counted(self, *arguments):
            counts[label(self)] += 1
            return original(self, *arguments)

        monkeypatch.setattr(owner, name, counted)

    count(CellAssembler, "matrices", lambda a: "brinkman" if a.forms.is_brinkman else "darcy")
    count(LinearSolver, "_set_up", lambda _: "analysis")
    count(FlowSystem, "refill", lambda _: "refill")
    return counts


def times_conductivity(problem, factor):
    """No case file may yet give a conductivity that depends on time or on the state."""
    [region] = problem.regions
    conductivity = region.values["conductivity"]
    components = tuple(each * factor for each in conductivity.components)
    varying = replace(conductivity, components=components, averaging=None)
    region = replace(region, values=region.values | {"conductivity": varying})
    return replace(problem, regions=(region,))


def go_through_variants(path):
    site = Site(path)
    solver = FlowSolver(*site.inputs())
    first_flow(solver)
    for sets in VARIANTS:
        solver.update(*site.inputs(*sets))
        site.assert_same(first_flow(solver), site.new_flow(*sets), sets)
    solver.close()


def test_an_updated_solver_gives_what_a_new_one_does(write):
    go_through_variants(write(RIVER))


@pytest.mark.long
def test_updates_on_two_ranks(write):
    folders = [str(Path(__file__).parent), str(ROOT / "tests")]
    program = f"import sys; sys.path += {folders}; import test_updates as t"
    program += "; t.go_through_variants(sys.argv[1])"
    execute([*launcher(2), sys.executable, "-c", program, write(RIVER)])


def test_only_what_has_changed_is_renewed(write, work):
    site = Site(write(RIVER))
    solver = FlowSolver(*site.inputs())
    first_flow(solver)

    def work_for(*sets):
        work.clear()
        solver.update(*site.inputs(*sets))
        first_flow(solver)
        return set(work)

    # The first new load in some cells makes them store their responses to unit loads.
    assert work_for("region.ground.source=1") == {"darcy"}
    assert work_for("boundary.bottom.pressure=-2") == set()
    assert work_for("region.ground.source=2") == set()
    assert work_for("region.water.drag=1") == {"brinkman", "refill"}
    assert work_for("region.water.drag=1", "region.ground.conductivity=1") == {"darcy", "refill"}
    assert work_for("discretization.variant=paper") == {"darcy", "brinkman", "analysis"}


def test_an_update_after_a_failure_or_a_close(write):
    site = Site(write(RIVER))
    expected = site.new_flow()
    solver = FlowSolver(*site.inputs("solver.petsc={ksp_type='cg', pc_type='none', ksp_max_it=1}"))
    with pytest.raises(SolveError):
        first_flow(solver)
    solver.update(*site.inputs())
    site.assert_same(first_flow(solver), expected)

    with pytest.raises(InputError, match="conductivity"):
        site.inputs("region.ground.conductivity='x - 1'")
    solver.update(*site.inputs("region.ground.conductivity=1e-310"))  # its inverse overflows
    with pytest.raises(SolveError), np.errstate(all="ignore"):
        first_flow(solver)
    solver.update(*site.inputs())
    site.assert_same(first_flow(solver), expected)

    solver.close()
    solver.update(*site.inputs())
    site.assert_same(first_flow(solver), expected)


def test_another_mesh_is_refused(write):
    solver = FlowSolver(*Site(write(COLUMN)).inputs())
    with pytest.raises(ValueError, match="one mesh"):
        solver.update(*Site(write(COLUMN)).inputs())


def test_a_conductivity_that_depends_on_time(write, work):
    site = Site(write(COLUMN))
    problem = site.problem("time.end=9", "boundary.left.pressure='1 + (t > 2)'")
    solver = FlowSolver(*site.inputs_of(times_conductivity(problem, symbol("t") + 1)))
    known = Superposition(site.mesh.comm, len(solver.forcings.first.factors))
    for time, pressure in [(0, 1), (1, 1), (3, 2), (1, 1)]:
        forcing = solver.forcings.at([time])
        assert known.find(forcing) is None
        flow = solver.steady(forcing)
        known.add(forcing, flow)
        assert site.mean_speed(flow) == pytest.approx(2 * (1 + time) * pressure, rel=1e-12)
    work.clear()
    solver.steady(solver.forcings.at([1]))
    assert not work


def test_loads_that_depend_on_time_leave_the_matrix(write, work):
    site = Site(write(COLUMN))
    solver = FlowSolver(*site.inputs("time.end=9", "boundary.left.pressure='1 + t'"))
    first_flow(solver)
    work.clear()
    assert site.mean_speed(solver.steady(solver.forcings.at([2]))) == pytest.approx(6, rel=1e-12)
    assert not work


def test_a_conductivity_that_depends_on_the_state(write, work):
    """With K = 2 / (1 + u), as by Forchheimer's law, Picard's iteration goes to u (1 + u) = 2."""
    site = Site(write(COLUMN))
    problem = times_conductivity(site.problem(), (symbol("ux") + 1) ** -1)
    at_rest = np.zeros((site.mesh.count, 2, site.elements.terms))
    solver = FlowSolver(*site.inputs_of(problem, at_rest))
    for expected in (2, 2 / 3, 6 / 5, 10 / 11):
        flow = solver.steady(solver.forcings.first)
        assert site.mean_speed(flow) == pytest.approx(expected, rel=1e-12)
        work.clear()
        solver.set_state(solver.sampler, Dependence.SOLUTES)
        solver.steady(solver.forcings.first)
        assert not work
        solver.set_state(solver.sampler.in_flow(flow.velocity), Dependence.VELOCITY)


@pytest.mark.parametrize(
    ("sets", "expected"),
    [
        ([], (False, False, False)),
        (["fluid.density=1"], (True, True, False)),
        (["fluid={density=1, inertia=false}"], (False, False, False)),
        (
            ["region.ground.storage=1", "time.end=1", "boundary.bottom.pressure='t'"],
            (False, True, False),
        ),
        (
            ["fluid={density='1 + c', gravity=[0, -1], inertia=false}", "time.end=1"],
            (False, False, True),
        ),
    ],
)
def test_the_equations_say_what_they_are(write, sets, expected):
    equations = FlowSolver(*Site(write(RIVER)).inputs(*sets)).equations
    found = equations.is_nonlinear, equations.has_time_derivative, equations.depends_on_solutes
    assert found == expected


@pytest.mark.parametrize("sets", [[], ["solver.flow=fieldsplit"]], ids=["direct", "fieldsplit"])
def test_updates_leave_nothing_behind(write, sets):
    """Not even for the collector of cycles, which does not see how large an array is."""
    site = Site(write(RIVER))
    solver = FlowSolver(*site.inputs(*sets))

    def living_after(conductivities):
        for conductivity in conductivities:
            solver.update(*site.inputs(*sets, f"region.ground.conductivity={conductivity}"))
            first_flow(solver)
        modules = ("brinkflow.solver.flow", "petsc4py")
        kinds = map(type, gc.get_objects())
        return Counter(kind for kind in kinds if str(kind.__module__).startswith(modules))

    gc.collect()
    gc.disable()
    try:
        assert living_after([1, 2, 3]) == living_after([4, 5, 6])
    finally:
        gc.enable()
