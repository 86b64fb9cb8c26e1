"""solver/time/ on small systems with known solutions, and no flow or transport."""

import math

import numpy as np
import pytest
from mpi4py import MPI
from support import orders

from brinkflow.casefile.problem import Schedule
from brinkflow.core.errors import SolveError
from brinkflow.solver.time.anderson import Anderson
from brinkflow.solver.time.controller import StepController
from brinkflow.solver.time.integrator import TimeIntegrator
from brinkflow.solver.time.model import ErrorEstimate, StepFailed, ToleranceUnmet, unmet_tolerance
from brinkflow.solver.time.picard import picard
from brinkflow.solver.time.sdirk import sdirk_stages
from brinkflow.solver.time.state import State
from brinkflow.solver.time.tableaux import TABLEAUX
from brinkflow.solver.time.timeline import Timeline


class DrainingCone:
    """d(y²)/dt = -y, so y = 1 - t/2: the stored mass y² is not linear in y. With `leak`, the rate
    is -y - leak y² instead, and y = (1 + 1/leak) exp(-leak t / 2) - 1/leak."""

    def __init__(self, schedule, leak=0.0, longest=math.inf):
        self.tableau, self.tolerance = TABLEAUX[schedule.scheme], schedule.tolerance
        self.y, self.leak, self.longest, self.drained = np.ones(1), leak, longest, 0.0

    def stored_mass(self, solution):
        return solution**2

    def solve_stage(self, stage):
        a, b = 1 + stage.gamma_dt * self.leak, stage.gamma_dt
        return (np.sqrt(b**2 + 4 * a * stage.stored_mass) - b) / (2 * a)

    def attempt(self, step):
        if step.length > self.longest:
            raise StepFailed
        return step, np.concatenate(sdirk_stages(self, self.tableau, self.y, step.length))

    def estimate_error(self, result, bound_suffices):
        error = self.tableau.error_weights @ (result[1] ** 2 - self.y**2)
        return ErrorEstimate(abs(error) / self.tolerance, ToleranceUnmet())

    def accept(self, result):
        step, stages = result
        self.drained += step.length * self.tableau.weights @ (stages + self.leak * stages**2)
        self.y = stages[-1:]

    def explain(self, failure, step):
        return unmet_tolerance(step)


def integrate(scheme, step=None, tolerance=1e-3, frames=None, **options):
    schedule = Schedule(0.5, step, tolerance, scheme, frames)
    controller = StepController(schedule, Timeline(MPI.COMM_SELF, schedule, []), TABLEAUX[scheme])
    model, ends = DrainingCone(schedule, **options), []
    integrator = TimeIntegrator(model, controller)
    while not controller.is_finished:
        ends.append(integrator.advance().end)
    return model, ends


EXACT = 1.5 * math.exp(-0.5) - 0.5  # with a leak of 2, at the end


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("sdirk2", 2), ("sdirk4", 4)])
def test_a_stored_mass_that_is_not_linear_is_conserved_at_the_methods_order(scheme, order):
    models = [integrate(scheme, step, leak=2.0)[0] for step in (1 / 32, 1 / 64)]
    assert orders([abs(model.y[0] - EXACT) for model in models]) == pytest.approx(order, abs=0.15)
    for model in models:
        assert model.y[0] ** 2 + model.drained == pytest.approx(1, rel=1e-12)


def test_adaptive_steps_end_at_each_breakpoint_and_meet_their_tolerance():
    model, ends = integrate("sdirk4", tolerance=1e-9, frames=(0.1234, 0.3), leak=2.0)
    assert {0.1234, 0.3, 0.5} <= set(ends)
    assert model.y[0] == pytest.approx(EXACT, rel=1e-9)


def test_a_fixed_step_that_fails_is_taken_in_halves():
    model, ends = integrate("sdirk2", 0.25, leak=2.0, longest=0.1)
    assert ends == [0.25, 0.5]
    assert model.y == pytest.approx(integrate("sdirk2", 1 / 16, leak=2.0)[0].y, rel=1e-14)


@pytest.mark.parametrize("step", [None, 0.25])
def test_a_model_that_takes_no_step_ends_with_its_own_error(step):
    with pytest.raises(SolveError, match=r"no step meets time\.tolerance at t = 0\."):
        integrate("euler", step, longest=0.0)


class Pitchfork:
    """G(x) = tanh(2x) has an unstable fixed point at 0, between two stable ones."""

    def image(self, x):
        self.latest = np.tanh(2 * x)
        return self.latest

    def has_converged(self, x, image):
        return abs(image - x).max() < 1e-13


@pytest.mark.parametrize(("stable_only", "root"), [(False, 0.0), (True, 0.957504024077269)])
def test_picard_iteration_leaves_an_unstable_fixed_point_if_asked(stable_only, root):
    problem, anderson = Pitchfork(), Anderson(MPI.COMM_SELF, np.ones(1), 1)
    assert picard(problem, np.array([0.01]), anderson, 60, stable_only=stable_only)
    assert problem.latest[0] == pytest.approx(root, abs=1e-12)
    assert not picard(problem, np.array([0.3]), Anderson(MPI.COMM_SELF, np.ones(1), 1), 2)


def test_a_state_gives_back_its_parts():
    flow = State({"velocity": np.ones((2, 3))}, {"solves": 4})
    whole = State.of_parts({"flow": flow, "flow2": State({"p": np.zeros((2, 1))})})
    assert list(whole.fields) == ["flow/velocity", "flow2/p"]
    assert whole["flow"] == flow and whole.get("transport") is None
