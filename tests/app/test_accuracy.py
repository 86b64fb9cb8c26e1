"""[accuracy]: its estimates against closed forms, its limits, and going on after a stop."""

import os
import signal

import numpy as np
import pytest
from closed_forms import TRUE
from support import CASES, brinkflow_command, summary_of

import brinkflow
from brinkflow.accuracy import in_folder, rounds
from brinkflow.casefile.load import read_case
from brinkflow.results.recorder import Recorder

FOLDER = CASES / "accuracy"
WEIR = FOLDER / "weir.toml"
MOST_CELLS = {"weir": 2_000, "plume": 15_000}
#: Flow that decays in time, as exp(-π² t) sin(π x).
FADING = (
    *("mesh.rectangle=[[0, 0], [1, 1]]", "mesh.cells=[2, 1]", "region.clay.storage=1e-5"),
    *("region.clay.initial_pressure=sin(pi * y)", "boundary.bottom.pressure=0"),
    *("boundary.top.pressure=0", "time.end=0.1", "time.step=0.025", "output.every=0.05"),
    *("probes.piezometer=[0.3, 0.4]", "accuracy.tolerance=0.2"),
)


def case_of(name, *sets):
    return read_case(FOLDER / f"{name}.toml", sets)


def accuracy_of(name, *sets):
    return brinkflow.Simulation(case_of(name, *sets)).solve().summary["accuracy"]


def assert_honest(accuracy, true):
    assert accuracy["met"]
    assert sorted(accuracy["results"]) == sorted(true)
    rows = zip(accuracy["results"], accuracy["values"], accuracy["errors"], strict=True)
    for key, value, error in rows:
        if true[key] is None:
            assert (value, error) == (None, 0)
        else:
            assert abs(value - true[key]) <= 2 * error <= 2 * accuracy["tolerance"] * abs(value)


@pytest.mark.long
@pytest.mark.parametrize("name", TRUE)
def test_the_true_error_is_within_twice_the_estimate(name):
    accuracy = accuracy_of(name)
    assert_honest(accuracy, TRUE[name])
    assert accuracy["cells"][-1] <= MOST_CELLS.get(name, np.inf)


@pytest.mark.long
def test_a_plume_that_two_degrees_and_two_meshes_smear_alike_does_not_pass():
    """The third mesh gives 0.114, within 3 % of the second and of the lower degree."""
    case = case_of("plume", "accuracy={tolerance=0.1, most_cells=800}", "region.sand.where=1")
    case.accuracy.results = ["probes.axis.concentration"]
    case.mesh = brinkflow.Mesh(rectangle=[[0, -250], [1000, 250]], cells=[20, 10], shape="triangle")
    with pytest.raises(brinkflow.BrinkflowError, match="is not met") as caught:
        brinkflow.Simulation(case).solve()
    accuracy = caught.value.result.summary["accuracy"]
    assert abs(accuracy["values"][0] - TRUE["plume"]["probes.axis.concentration"]) > 0.02
    assert accuracy["errors"][0] > 0.02


def test_a_run_leaves_an_ordinary_folder(tmp_path):
    case = case_of("weir", "accuracy.tolerance=0.01")
    result = brinkflow.run(case, tmp_path / "refined")
    assert_honest(result.summary["accuracy"], TRUE["weir"])
    assert result.summary == summary_of(tmp_path / "refined")
    assert result.summary["mesh"]["cells"] == result.summary["accuracy"]["cells"][-1]
    for each in (result, brinkflow.open_result(tmp_path / "refined")):
        assert each.sample([0, -10])["pressure"] == pytest.approx(0.5, abs=0.01)
    assert brinkflow.run(case, tmp_path / "refined", restart=True).summary == result.summary

    case.accuracy = None
    brinkflow.run(case, tmp_path / "plain")
    assert sorted(os.listdir(tmp_path / "refined")) == sorted(os.listdir(tmp_path / "plain"))


def test_too_few_cells_keep_the_best_run_and_a_restart_goes_on(tmp_path, caplog):
    sets = "accuracy.tolerance=0.003", "accuracy.most_cells=150"
    with pytest.raises(brinkflow.BrinkflowError, match="most_cells = 150") as caught:
        brinkflow.run(case_of("weir", *sets), tmp_path)
    assert not isinstance(caught.value, brinkflow.InputError)
    first = summary_of(tmp_path)["accuracy"]
    assert not first["met"] and 80 < first["cells"][-1] <= 150

    with caplog.at_level("INFO", "brinkflow"):
        second = brinkflow.run(case_of("weir", sets[0]), tmp_path, restart=True).summary["accuracy"]
    assert_honest(second, TRUE["weir"])
    assert "Round 1," not in caplog.text
    assert second["cells"][: len(first["cells"])] == first["cells"]
    assert not (tmp_path / "rounds").exists()


def test_a_round_that_fails_leaves_the_one_before(tmp_path, monkeypatch):
    simulate = in_folder.simulate

    def fail_on_finer_meshes(*arguments, mesh, **options):
        if mesh.counts.cells > 80:
            raise rounds.SolveError("no luck.")
        return simulate(*arguments, mesh=mesh, **options)

    monkeypatch.setattr(in_folder, "simulate", fail_on_finer_meshes)
    with pytest.raises(brinkflow.BrinkflowError, match="The next round failed: no luck"):
        brinkflow.run(WEIR, tmp_path)
    accuracy = brinkflow.open_result(tmp_path).summary["accuracy"]
    assert (accuracy["met"], accuracy["cells"]) == (False, [80])


@pytest.mark.long
def test_a_stopped_run_keeps_the_earlier_results_and_goes_on(tmp_path, monkeypatch):
    case = case_of("aquitard", *FADING)
    whole = brinkflow.run(case, tmp_path / "whole", quiet=True)
    true = np.exp(-(np.pi**2) / 10) * np.sin(0.4 * np.pi)
    assert whole.summary["probes"]["piezometer"]["pressure"] == pytest.approx(true, rel=0.01)
    earlier = brinkflow.run(case_of("lake"), tmp_path / "stopped").summary
    add_frame = Recorder.add_frame

    def stop_in_second_round(self, observation):
        add_frame(self, observation)
        if len(observation.flow.pressure) > 8 and observation.time > 0:
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(Recorder, "add_frame", stop_in_second_round)
        with pytest.raises(brinkflow.BrinkflowError, match=r"SIGTERM at t = 0\.05"):
            brinkflow.run(case, tmp_path / "stopped", quiet=True)
    assert summary_of(tmp_path / "stopped") == earlier

    resumed = brinkflow.run(case, tmp_path / "stopped", restart=True, quiet=True)
    for key in ("cells", "values", "errors"):
        assert resumed.summary["accuracy"][key] == pytest.approx(whole.summary["accuracy"][key])
    assert list(resumed.times) == [0, 0.05, 0.1]
    assert resumed.history["time"] == pytest.approx(whole.history["time"])


@pytest.mark.long
def test_ranks_refine_alike_and_a_shortfall_has_status_1(tmp_path):
    sets = "accuracy.most_cells=60", "well.pump.at=[33, 4]", "well.pump.rate=-1"
    options = {"sets": sets, "status": 1}
    done = brinkflow_command("run", FOLDER / "chain.toml", "--output", tmp_path, ranks=2, **options)
    assert "is not met" in done.stderr and "probes.well.parent: " in done.stderr
    with pytest.raises(brinkflow.BrinkflowError) as caught:
        accuracy_of("chain", *sets)
    alone, together = caught.value.result.summary["accuracy"], summary_of(tmp_path)["accuracy"]
    assert together["cells"] == alone["cells"] and len(alone["cells"]) > 1
    assert together["values"] == pytest.approx(alone["values"], rel=1e-6)


def test_only_what_matters_to_the_result_is_refined():
    """A third head, far from the weir, has a singularity of its own that the probe hardly feels."""
    sets = (
        *("mesh.rectangle=[[-100, -20], [300, 0]]", "mesh.cells=[40, 2]"),
        *("boundary.down.where=(y > -0.01) * (10 < x < 280)", "probes.p=[-8, -3]"),
        *("boundary.right.pressure=1", "accuracy.tolerance=0.005"),
        'accuracy.results=["probes.p.pressure"]',
    )
    frames = brinkflow.Simulation(case_of("weir", *sets)).solve().frames
    x, volume = frames.mesh.x[:, 0, 0], frames.mesh.volume
    assert volume[x > 200].min() == pytest.approx(volume.max())
    assert volume[abs(x + 10) < 5].min() < volume.max() / 10


def test_results_that_are_zero_are_measured_against_their_kind():
    sets = (
        *("probes.middle=[0, -7]", "boundary.bottom.velocity=[0, 0]", "accuracy.tolerance=0.05"),
        'accuracy.results=["probes.middle.velocity", "flow.boundary_flux.bottom"]',
    )
    accuracy = accuracy_of("weir", *sets)
    assert accuracy["results"][:2] == ["probes.middle.velocity.x", "probes.middle.velocity.y"]
    along = accuracy["values"][0]
    for value, error in zip(accuracy["values"][1:], accuracy["errors"][1:], strict=True):
        assert abs(value) <= 2 * error < 1e-3 * along


def test_the_default_results_leave_out_what_is_negligible():
    case = case_of("checkers", "boundary.top.velocity=[0, 0]", "probes.p=[-0.5, 0.5]")
    case.accuracy = brinkflow.Accuracy(tolerance=0.2)
    results = brinkflow.Simulation(case).solve().summary["accuracy"]["results"]
    assert set(results) == {
        *("flow.boundary_flux.left", "flow.boundary_flux.right", "probes.p.pressure"),
        *("flow.exchange.tight.open", "flow.exchange.open.tight"),
    }


def test_water_at_rest_meets_any_tolerance():
    sets = "boundary.right.head=10", "region.sand.unconfined=false", "accuracy.tolerance=1e-6"
    case = case_of("dam", *sets)
    case.accuracy.results = None
    accuracy = brinkflow.Simulation(case).solve().summary["accuracy"]
    assert_honest(accuracy, {"probes.middle.head": 10})


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("accuracy.tolerance=1", "accuracy.tolerance: 1 is not allowed"),
        ("accuracy.tolerance=1e-9", "the limit of 1e-08"),
        ("accuracy.results=[]", "accuracy.results: .* is not a list"),
        ("accuracy.results=[3]", "accuracy.results: .* is not a list"),
        ('accuracy.results=["flow.boundary_flux.dwon"]', "Did you mean 'flow.boundary_flux.down'"),
        ('accuracy.results=["mesh.cells"]', "'mesh.cells' is not a result"),
        ("accuracy.most_cells=79", "accuracy.most_cells: the mesh has 80 cells"),
        ("accuracy.most_cells=0.5", "accuracy.most_cells: 0.5 is not allowed"),
    ],
)
def test_bad_input_is_refused(tmp_path, override, message):
    with pytest.raises(brinkflow.InputError, match=rf"weir\.toml: .*{message}"):
        brinkflow.run(case_of("weir", override), tmp_path)
    assert not (tmp_path / "rounds").exists()
