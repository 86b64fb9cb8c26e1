"""The flow, against closed forms and an independent solve."""

import numpy as np
import pytest
from support import CASES, LAKE, frames_of, integrate, orders, summary_of

import brinkflow
from brinkflow.casefile.load import read_case

CORNER = CASES / "corner.toml"


def flow_only(path, output, *overrides):
    case = read_case(path, overrides)
    case.time = None
    return brinkflow.run(case, output)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_orders_at_a_bent_interface(solve, figure, caplog, degree):
    tables = [
        solve(CORNER, f"discretization.degree={degree}", f"mesh.refine={level}").summary["errors"]
        for level in ((2, 3) if degree == 1 else (1, 2) if degree < 4 else (0, 1))
    ]
    for part, errors in tables[0].items():
        for name in errors:
            [order] = orders([table[part][name] for table in tables])
            assert figure(f"{part} {name}", round(order, 2), degree + 1) > degree + 0.8
    assert "exact solution" not in caplog.text


@pytest.mark.parametrize("viscosity", [1, 1e-2, 1e-4, 1e-6, 1e-8])
def test_the_velocity_keeps_its_order_toward_the_darcy_limit(tmp_path, figure, viscosity):
    runs = [
        flow_only(CORNER, tmp_path, f"parameters.eps={viscosity}", f"mesh.refine={n}")
        for n in (2, 3)
    ]
    for region in ("water", "ground"):
        [order] = orders([run.summary["errors"][region]["velocity"] for run in runs])
        assert figure(region, round(order, 2), 2) > 1.85


TWO_FLUIDS = """
[mesh]
file = "{mesh}"
[discretization]
degree = {k}
[region.thick]
where = "y > 0"
model = "brinkman"
viscosity = 5.0
drag = [[2, 1], [1, 3]]
exact.velocity = ["1 + x + y / 5 + y**{k} / 5", "2 - y"]
exact.pressure = "(x - y)**{k} - 5"
[region.thin]
where = "y < 0"
model = "brinkman"
viscosity = 1.0
exact.velocity = ["1 + x + y + y**{k}", "2 - y"]
exact.pressure = "(x - y)**{k} - 1"
[boundary.all]
where = "1"
velocity = "exact"
"""


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_polynomials_come_back_across_a_jump_in_viscosity(solve, figure, caplog, degree, shape):
    mesh = f'rectangle = [[-1, -1], [1, 1]]\ncells = [3, 4]\nshape = "{shape}"'
    case = TWO_FLUIDS.replace('file = "{mesh}"', mesh).format(k=degree)
    errors = solve(case).summary["errors"]
    assert figure("error", max(max(part.values()) for part in errors.values())) < 1e-10
    assert "exact solution" not in caplog.text


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("variant", ["consistent", "paper"])
def test_polynomials_come_back_with_both_models(tmp_path, degree, variant):
    # In the water n·Ln is 1 or -1 on the interface. The paper's scheme needs it zero.
    stretch = int(variant == "consistent")
    ux, uy, p = f"1 + {stretch}*x", f"2 + {stretch}*y", f"(x + 2*y)**{degree - 1 + stretch}"
    overrides = [
        f"discretization={{degree={degree}, variant='{variant}'}}",
        f'region.water.exact={{velocity=["{ux}", "{uy}"], pressure="{p}"}}',
        f'region.ground.exact.velocity=["{ux} + x**{degree}", "{uy} + y**{degree}"]',
        f'region.ground.exact.pressure="{p} - {stretch}"',
    ]
    errors = flow_only(CORNER, tmp_path, *overrides).summary["errors"]
    assert max(max(part.values()) for part in errors.values()) < 1e-10


def test_viscosity_may_jump_within_a_region(solve):
    result = solve("""
        mesh = { rectangle = [[-1, -1], [1, 1]], cells = [2, 4] }
        boundary.all = { where = "1", velocity = "exact" }
        [region.fluid]
        where = "1"
        model = "brinkman"
        viscosity = "where(y > 0, 5, 1)"
        exact.velocity = ["x + where(y > 0, y / 5, y)", "-y"]
        exact.pressure = "where(y > 0, -5, -1)"
    """)
    assert max(result.summary["errors"]["fluid"].values()) < 1e-10


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_darcy_equals_conforming_bdm(solve, figure, degree):
    import basix.ufl
    import scipy.sparse.linalg
    import ufl
    from dolfinx import fem

    result = solve(
        f"""
        mesh.file = "{CASES / "corner.geo"}"
        discretization.degree = {degree}
        boundary.all = {{ where = "1", pressure = "x * y**2" }}
        [region.all]
        where = "1"
        model = "darcy"
        conductivity = [[2, 0.5], [0.5, 1]]
        force = ["y**2", "x"]
        source = "1 + x**3"
        """
    )
    mesh = result.velocity.function_space.mesh
    parts = [
        basix.ufl.element("BDM", "triangle", degree),
        basix.ufl.element("DG", "triangle", degree - 1),
    ]
    space = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    (x, y), n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    resistance = ufl.inv(ufl.as_matrix([[2, 0.5], [0.5, 1]]))
    a = (ufl.dot(resistance * u, v) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    load = (ufl.dot(resistance * ufl.as_vector([y**2, x]), v) - (1 + x**3) * q) * ufl.dx
    load -= x * y**2 * ufl.dot(v, n) * ufl.ds
    solution = fem.Function(space)
    matrix = fem.assemble_matrix(fem.form(a)).to_scipy().tocsc()
    solution.x.array[:] = scipy.sparse.linalg.spsolve(
        matrix, fem.assemble_vector(fem.form(load)).array
    )

    velocity, pressure = ufl.split(solution)
    gap = (
        integrate(ufl.inner(velocity - result.velocity, velocity - result.velocity) * ufl.dx) ** 0.5
    )
    assert figure("velocity", gap) < 1e-10
    moments = fem.assemble_vector(fem.form((pressure - result.pressure) * q * ufl.dx)).array
    assert abs(moments).max() < 1e-12


def test_a_gradient_force_moves_only_the_pressure(solve, figure):
    case = f"""
        mesh = {{ file = "{CASES / "corner.geo"}", refine = 1 }}
        region.water = {{ model = "brinkman", viscosity = 1.0 }}
        region.ground = {{ model = "darcy", conductivity = 0.5 }}
        boundary.all = {{ where = "1", velocity = [1, "x**2"] }}
    """
    x, y = "1e6 * cos(x + y**2)", "2e6 * y * cos(x + y**2)"
    forces = (f'region.water.force=["{x}", "{y}"]', f'region.ground.force=["{x} / 2", "{y} / 2"]')
    plain, forced = solve(case), solve(case, *forces)
    assert figure("change", abs(plain.velocity.x.array - forced.velocity.x.array).max()) < 1e-8
    assert np.ptp(forced.pressure.x.array) > 1e6


def test_water_at_rest_stays_at_rest(solve):
    result = solve(f"""
        mesh.file = "{CASES / "corner.geo"}"
        region.water = {{ model = "brinkman", viscosity = 1.0, force = [0, -10] }}
        region.ground = {{ model = "darcy", conductivity = 0.5, force = [0, -5] }}
        transport.initial = "x > 0"
        time.end = 1
        probes.low = [-0.5, -0.5]
    """)
    assert abs(result.velocity.x.array).max() < 1e-12
    assert result.summary["probes"]["low"]["pressure"] == pytest.approx(10)
    assert result.summary["transport"]["budget"]["error"] < 1e-10


@pytest.mark.parametrize("conductivity", [1e-6, 1e-10, 1e-14, 1e-22])
def test_a_lake_on_tight_ground_balances(tmp_path, conductivity):
    """The lake's pressure is then up to 1e21 times the differences that drive it."""
    overrides = ("mesh.parameters.n=16", f"region.aquifer.conductivity={conductivity}")
    flow = flow_only(LAKE, tmp_path, *overrides).summary["flow"]
    assert flow["imbalance"] < 1e-12
    expected = 13 / 240 * 0.25 / conductivity - 0.05
    assert flow["mean_pressure"]["aquifer"] == pytest.approx(expected, rel=1e-9)


def test_a_pool_enclosed_by_ground_is_determined(solve):
    """Neither drag nor slip holds it, but the ground does. It draws twice the flow, like a hole."""
    summary = solve("""
        mesh = { rectangle = [[-4, -4], [4, 4]], cells = [16, 16] }
        region.pool = { where = "max(abs(x), abs(y)) < 1", model = "brinkman", viscosity = 1e-4 }
        region.rock = { where = "max(abs(x), abs(y)) > 1", model = "darcy", conductivity = 1 }
        boundary = { left.pressure = 4, right.pressure = -4 }
        probes.centre = [0, 0]
    """).summary
    assert 1.2 < summary["probes"]["centre"]["velocity"][0] < 2.5
    assert summary["flow"]["interface_flux"] == pytest.approx(0, abs=1e-12)
    assert summary["flow"]["imbalance"] < 1e-12


@pytest.mark.parametrize("at", [[0.5, 0.5], [0.5, 0.4], [0.41, 0.37], [0, 0]])
def test_a_well_has_its_exact_rate_anywhere(solve, at):
    result = solve(f"""
        mesh = {{ rectangle = [[0, 0], [1, 1]], cells = [4, 4] }}
        discretization.degree = 2
        region.all = {{ where = "1", model = "darcy", conductivity = 1 }}
        boundary.right.pressure = 0
        well.in = {{ at = {at}, rate = 0.3, concentration = 2 }}
        time = {{ end = 0.5, step = 0.1 }}
    """)
    solute = result.summary["transport"]
    assert result.summary["flow"]["boundary_flux"]["right"] == pytest.approx(0.3, rel=1e-13)
    assert solute["budget"]["sources"] == pytest.approx(0.3, rel=1e-13)
    assert solute["budget"]["sinks"] == 0
    assert solute["min"] > -1e-10 and solute["max"] < 2 + 1e-10


def test_a_random_field_survives_refinement(solve):
    """Layers in series conduct by their harmonic mean, whatever the mesh."""
    case = """
        mesh = { rectangle = [[0, 0], [20, 1]], cells = [20, 1] }
        boundary = { left.pressure = 20, right.pressure = 0 }
        [region.all]
        where = "1"
        model = "darcy"
        conductivity = { random = "log-uniform", min = 1e-3, max = 10, seed = 5 }
    """
    values = 1e-3 * 1e4 ** np.random.default_rng(5).random(20)
    for refine in (0, 2):
        flux = solve(case, f"mesh.refine={refine}").summary["flow"]["boundary_flux"]["right"]
        assert flux == pytest.approx(1 / np.mean(1 / values), rel=1e-11)


def test_an_exact_solution_that_breaks_a_condition_is_noticed(tmp_path, caplog):
    flow_only(CORNER, tmp_path, 'region.ground.exact.pressure="sin(x + 2*y)"')
    assert "does not meet the interface condition p_D = p_B - n·Ln" in caplog.text


@pytest.mark.parametrize(("viscosity", "drag"), [(1, 0), (0.1, 1), (1e-3, 1), (1e-6, 1)])
def test_fieldsplit_reaches_the_direct_answer(tmp_path, viscosity, drag):
    lake = (
        "mesh.parameters.n=24",
        f"region.lake.viscosity={viscosity}",
        f"region.lake.drag={drag}",
    )
    flow_only(LAKE, tmp_path / "direct", *lake)
    flow = flow_only(LAKE, tmp_path / "split", *lake, "solver.flow=fieldsplit").summary["flow"]
    [direct], [split] = frames_of(tmp_path / "direct"), frames_of(tmp_path / "split")
    for name in ("velocity", "pressure"):
        assert abs(direct[name] - split[name]).max() < 1e-6 * abs(direct[name]).max()
    assert 2 < flow["iterations"] <= 60 and flow["imbalance"] < 1e-8


@pytest.mark.parametrize("case", ["cavity.toml", "column.toml", "site.toml", "slip.toml"])
def test_fieldsplit_serves_other_arrangements(tmp_path, case):
    smaller = ["mesh.cells=[8, 8]"] * (case == "cavity.toml")
    direct = flow_only(CASES / case, tmp_path, *smaller).velocity.x.array
    split = flow_only(CASES / case, tmp_path, *smaller, "solver.flow=fieldsplit").velocity.x.array
    assert abs(direct - split).max() < 1e-6 * abs(direct).max()


def test_petsc_options_are_obeyed_and_a_failed_solve_is_an_error(tmp_path, caplog):
    lake = ("mesh.parameters.n=8", "solver.petsc={pc_type='lu', ksp_rtl=1}")
    flow = flow_only(LAKE, tmp_path, *lake).summary["flow"]
    assert flow["interface_flux"] == pytest.approx(13 / 240, rel=1e-11)
    assert "did not use flow_ksp_rtl" in caplog.text
    with pytest.raises(brinkflow.BrinkflowError, match=r"DIVERGED_(MAX_IT|ITS)"):
        flow_only(LAKE, tmp_path, lake[0], "solver={flow='fieldsplit', petsc.ksp_max_it=2}")
    assert summary_of(tmp_path)["flow"] == flow  # that of the run which has finished


@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
def test_ponds_in_clay_find_their_levels(solve, solver):
    """Across 500 m, in SI units. The ponds conduct freely, so the head falls in the clay alone."""
    summary = solve(f"""
        mesh = {{ rectangle = [[0, 0], [500, 20]], cells = [50, 4] }}
        region.ponds = {{ where = "mod(x, 200) > 100", model = "brinkman", viscosity = 1e-3 }}
        region.clay = {{ where = "mod(x, 200) < 100", model = "darcy", conductivity = 1e-15 }}
        boundary = {{ left.pressure = 4e5, right.pressure = 1e5 }}
        probes = {{ first = [150, 10], second = [350, 10] }}
        solver.flow = "{solver}"
    """).summary
    assert [probe["pressure"] for probe in summary["probes"].values()] == pytest.approx([3e5, 2e5])
    assert summary["flow"]["boundary_flux"]["right"] == pytest.approx(2e-11, rel=1e-7)
    assert summary["flow"]["imbalance"] < 1e-8
