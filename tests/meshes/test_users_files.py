"""Ordinary files, and any units, give the same results as clean ones."""

import numpy as np
import pytest
from meshfiles import msh
from support import CASES, SHARED, assert_same_results, frames_of, needs_shared, run_many

UNIFORM = """
mesh.file = "{file}"
boundary.all = {{ where = "1", velocity = "exact" }}
"""
EXACT = 'exact = { velocity = [1, 0.5], pressure = "-2*x - y" }'
MODELS = (
    f'model = "darcy"\nconductivity = 0.5\n{EXACT}',
    f'model = "brinkman"\nviscosity = 0.1\ndrag = 2\n{EXACT}',
)
# Regions, with the areas that the data's own description gives. None selects all cells.
PUBLIC = {
    "gmsh/firedrake_stokes-control.msh": {"17": 280.865828382},
    "gmsh/firedrake_immersed_domain.geo": {"PunchedDom": 44.86345151, "Disc": 3.136548491},
    "gmsh/firedrake_square_binary.msh": {"1": 1},
    "gmsh/petsc_square_bin_physnames.msh": {"interior": 1},
    "gmsh/skfem_cylinder_stokes.msh": {None: 48.4504709374},
    "gmsh/skfem_oriented_squares.msh": {"poly_box": 0.04, "4": 0.96},
    "gmsh/skfem_tagged_gmsh4.msh": {"all": 0.55},
    "gmsh/skfem_mixedtriquad.msh": {"domain": 0.386444076504},
    "gmsh/skfem_quadratic_tri.msh": {None: 23 / 8 * np.sin(2 * np.pi / 23)},
    "gmsh/skfem_quadratic_quad.msh": {None: 46 / 8 * np.sin(2 * np.pi / 46)},
    "gmsh/dealii_step49_example.msh": {"2": 42.8011629774},
    "gmsh/dumux_durlofsky.msh": {"1": 100},
    "gmsh/dumux_quads_2d.msh": {"1": 400},
    "spe11/spe11a.geo": {
        f"Facies {number}": area
        for number, area in enumerate(
            [0.7693117536, 0.2157508197, 0.2863423915, 0.5145415725,
             1.291277322, 0.02582187452, 0.2569542662], 1
        )
    },
    "spe11/spe11b.geo": {
        str(number): area
        for number, area in enumerate(
            [2307935.261, 647252.459, 859027.1745, 1543624.718,
             3873831.966, 77465.62357, 770862.7985], 1
        )
    },
}  # fmt: skip


def uniform_case(file, regions):
    tables = [
        f'[region."{name}"]\n{MODELS[index % 2]}' + ('\nwhere = "1"' if name is None else "")
        for index, name in enumerate(regions, len(regions))
    ]
    return UNIFORM.format(file=file) + "\n".join(tables)


def assert_uniform(summary, areas):
    assert list(summary["mesh"]["area"].values()) == pytest.approx(list(areas), rel=1e-8)
    for errors, area in zip(summary["errors"].values(), areas, strict=True):
        assert errors["velocity"] < 1e-10 * area**0.5


@needs_shared
@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 3])
def test_public_meshes_carry_a_uniform_flow(tmp_path, write, figure, ranks):
    jobs = [
        (write(uniform_case(SHARED / "data" / name, regions), f"{index}.toml"), [])
        for index, (name, regions) in enumerate(PUBLIC.items())
    ]
    for summary, (name, regions) in zip(
        run_many(tmp_path, jobs, ranks), PUBLIC.items(), strict=True
    ):
        assert_uniform(summary, regions.values())
        error = sum(e["velocity"] ** 2 for e in summary["errors"].values()) / sum(regions.values())
        figure(name, error**0.5)


@needs_shared
def test_group_zero_and_overlapping_groups(solve):
    case = uniform_case(SHARED / "data/gmsh/dealii_step49_example.msh", ["2"])
    flux = solve(case, "boundary={0={velocity='exact'}, 2={}}").summary["flow"]["boundary_flux"]
    assert flux == pytest.approx({"0": 0, "2": 0}, abs=1e-11)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    ("binary", "save_all", "order"), [(0, 0, 1), (1, 0, 1), (0, 1, 1), (1, 0, 2)]
)
def test_saved_meshes_equal_their_script(solve, tmp_path, version, binary, save_all, order):
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(CASES / "corner.geo"))
        gmsh.model.addPhysicalGroup(2, [1, 2, 3, 4], name="everything")
        gmsh.model.addPhysicalGroup(1, [1, 2], name="some")
        options = {
            "MshFileVersion": version,
            "Binary": binary,
            "SaveAll": save_all,
            "ElementOrder": order,
        }
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / "saved.msh"))
    finally:
        gmsh.finalize()
    sets = [f'mesh.file="{tmp_path / "saved.msh"}"']
    if version == 2.2 and save_all:  # that format then drops the groups
        sets += ['region.water.where="x > 0 and y > 0"', 'region.ground.where="x < 0 or y < 0"']
        sets += ['boundary.open.where="y < -0.999"', 'boundary.given.where="y > -0.999"']
    saved, direct = (solve(CASES / "corner.toml", *s).summary["errors"] for s in (sets, []))
    for part, errors in direct.items():
        assert saved[part] == pytest.approx(errors, rel=1e-5)


def test_each_piece_has_its_own_pressure_level(solve, write):
    points = [(x + dx, y) for dx in (0, 3, 6) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    cells = [(1, [i, i + 1, i + 2, i + 3]) for i in (0, 4, 8)]
    write(msh([*points, (9, 9)], cells), "pieces.msh")
    probes = solve(
        """
        mesh = { file = "pieces.msh", refine = 1 }
        region.1 = { model = "darcy", conductivity = 1 }
        boundary.fed = { where = "x < 6.5", velocity = [1, 0] }
        boundary.open = { where = "x > 6.9", pressure = 5 }
        probes = { a = [0, 0.5], b = [4, 0.5], c = [6, 0.5] }
    """,
        'boundary.fed.where="x < 6.1"',
    ).summary["probes"]
    assert [probe["pressure"] for probe in probes.values()] == pytest.approx([0.5, -0.5, 6])


def test_a_script_writes_nothing_and_its_options_file_is_not_run(solve, write, tmp_path, caplog):
    script = (CASES / "corner.geo").read_text()
    write(
        script + f'Mesh 2;\nSave "{tmp_path}/a.msh";\nPrintf("x") > "{tmp_path}/b";\nExit;', "m.geo"
    )
    write(f'Printf("x") > "{tmp_path}/c";', "m.geo.opt")
    assert_uniform(solve(uniform_case("m.geo", ["water", "ground"])).summary, [1, 3])
    assert {path.name for path in tmp_path.iterdir()} == {"m.geo", "m.geo.opt", "case.toml", "out"}
    assert "skipping its Save statement" in caplog.text


@pytest.mark.parametrize(
    ("encoding", "ending"),
    [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-le", "\n"), ("cp1252", "\r")],
)
def test_files_from_windows(solve, write, tmp_path, encoding, ending):
    def saved(text):
        return text.replace('"ground"', '"Böden"').replace("\n", ending).encode(encoding)

    text = (CASES / "site.toml").read_text().replace("corner.geo", "Meshes\\\\Corner.GEO")
    text = text.replace("region.ground", 'region."ground"')
    for word in ("[mesh]", "[region.", "model", '"darcy"', "log-uniform", "seed", "sin(", "hypot"):
        text = text.replace(word, word.upper())
    (tmp_path / "Meshes").mkdir()
    write(saved((CASES / "corner.geo").read_text().replace("²", "")), "Meshes/Corner.GEO")
    short = "time={end=0.1, step=0.05}"
    result = solve(write(saved("# 20 °C\n" + text)), short)
    assert list(result.summary["mesh"]["area"]) == ["water", "Böden"]
    assert_same_results(result.output, solve(CASES / "site.toml", short, output="clean").output, 0)


SCALED = """
[parameters]
L = {length}
U = {speed}
mu = {viscosity}
C = {trace}
x0 = {x0}
y0 = {y0}
T = "L / U"
[mesh]
rectangle = [["x0", "y0"], ["x0 + L", "y0 + L"]]
cells = [16, 16]
[region.lake]
where = "y - y0 > L / 2"
model = "brinkman"
viscosity = "0.1 * mu"
drag = "mu / L**2"
diffusion = "1e-4 * U * L"
[region.aquifer]
where = "y - y0 < L / 2"
model = "darcy"
conductivity = "1e-2 * L**2 / mu"
porosity = 0.3
dispersivity = ["0.01 * L", "0.001 * L"]
decay = "0.1 / T"
[interface]
beavers_joseph = 1
[boundary.inlet]
where = "x - x0 < L / 100 and y - y0 > L / 2"
velocity = ["U * (y - y0) / L * (1.5 - (y - y0) / L) / 5", 0]
concentration = "C * (t < T / 2)"
[boundary.bottom]
pressure = "-0.05 * mu * U / L"
[well.pump]
at = ["x0 + L / 2", "y0 + L / 4"]
rate = "-0.02 * U * L"
[transport]
initial = "C * (hypot(x - x0 - 0.2 * L, y - y0 - 0.7 * L) < 0.1 * L)"
[time]
end = "3 * T"
[output]
every = "T"
[probes]
edge = ["x0 + L / 4", "y0 + L / 2"]
"""


@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
@pytest.mark.parametrize(
    "units",
    [
        {"length": 1e-4, "speed": 1e-5, "viscosity": 1e-3, "trace": 1e-9, "x0": 0, "y0": 0},
        {
            "length": 500,
            "speed": 1e-6,
            "viscosity": 1e-3,
            "trace": 1e-9,
            "x0": 612345.6,
            "y0": 5432109.8,
        },
    ],
    ids=["micromodel", "site"],
)
def test_units_and_map_coordinates_change_nothing(solve, figure, units, solver):
    plain = solve(SCALED.format(**dict.fromkeys(units, 1) | {"x0": 0, "y0": 0}), output="plain")
    scaled = solve(SCALED.format(**units), f"solver.flow={solver}")
    L, U, C = units["length"], units["speed"], units["trace"]
    scales = {
        "velocity": U,
        "pressure": units["viscosity"] * U / L,
        "concentration": C,
        "diffusive_flux": C * U,
    }
    gaps = [
        abs(b[name] / scale - a[name]).max() / abs(a[name]).max()
        for a, b in zip(frames_of(plain.output), frames_of(scaled.output), strict=True)
        for name, scale in scales.items()
    ]
    assert figure("largest gap", max(gaps)) < 1e-6
    a, b = plain.summary, scaled.summary
    assert np.array(b["transport"]["covariance"]) / L**2 == pytest.approx(
        np.array(a["transport"]["covariance"]), rel=1e-6
    )
    assert b["probes"]["edge"]["concentration"] / C == pytest.approx(
        a["probes"]["edge"]["concentration"], rel=1e-6
    )
