"""Bad input is refused with the file, the key and a cure, by `check` and on two ranks alike."""

import re

import pytest
from meshfiles import msh
from support import brinkflow_command, run_many

from brinkflow.cli import main

BASE = """
[mesh]
rectangle = [[0, 0], [2, 1]]
cells = [8, 4]
[region.water]
where = "x < 1"
model = "brinkman"
viscosity = 1
[region.ground]
where = "x > 1"
model = "darcy"
conductivity = 1
[boundary.left]
velocity = [1, 0]
[boundary.right]
pressure = 0
[time]
end = 1
"""
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
BOX = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1};\n'
FILES = {
    "flat.msh": msh([*SQUARE, (2, 0)], [(1, [0, 1, 2, 3]), (1, [0, 4, 1])]),
    "dart.msh": msh([(0, 0), (2, 0), (0.2, 0.2), (0, 2)], [(1, [0, 1, 2, 3])]),
    "folded.msh": msh(SQUARE, [(1, [0, 1, 2]), (1, [0, 1, 3])]),
    "upright.msh": msh([(0, 0, 0), (1, 0, 0), (0, 0, 1)], [(1, [0, 1, 2])]),
    "lines.msh": msh(SQUARE, [(1, [0, 1])]),
    "cut.msh": msh(SQUARE, [(1, [0, 1, 2, 3])])[:70],
    "inner.msh": msh(
        [(0, 0), (2, 0), (2, 1), (0, 1)],
        [(1, [0, 2]), (2, [0, 1, 2]), (2, [0, 2, 3])],
        [(1, 1, "left")],
    ),
    "script.msh": BOX,
    "solid.geo": 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1};',
    "touching.geo": BOX + "Rectangle(2) = {2, 0.2, 0, 1, 0.5};",
    "curved.geo": BOX + "Disk(2) = {1, 0.5, 0, 0.3};\n"
    "BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }\n"
    "Disk(3) = {1, 0.5, 0, 0.3}; Rotate{{0, 0, 1}, {1, 0.5, 0}, 0.1}{ Surface{3}; }",
    "stacked.geo": BOX + "Disk(2) = {1, 0.5, 0, 0.2};",
    "call.geo": BOX + '/* " */ SystemCall "touch ran";',
    "nested.geo": 'Include "call.geo";',
    "computed.geo": 'Include StrCat("call", ".geo");',
    "field.geo": BOX + "Field[1] = ExternalProcess;",
    "log.geo": BOX + 'General.LogFileName = "ran";',
    "loop.geo": 'Include "loop.geo";',
    "broken.geo": BOX + "Line(9 = {1, 2};",
    "sized.geo": "DefineConstant[ size = 1 ];\n" + BOX + "Mesh.MeshSizeMax = size;",
    "gap.csv": "1,2\n3,\n",
}
TWO = "solute={salt={}, dye={}}"
RASTER = 'file="gap.csv", extent=[[1, 0], [2, 1]], first_row="top"'


def mesh(name, *more):
    return [f'mesh={{file="{name}"}}', *more]


REFUSALS = [
    (["fluid.gravity=[0, -9.81]"], "fluid.density: gravity needs it"),
    (["fluid={density=0, gravity=[0, -1]}"], "fluid.density: .*positive"),
    (["fluid={density=1, gravity=9.81}"], "fluid.gravity: .*vector"),
    (["region.ground.permeability=1"], "conductivity and permeability exclude each other"),
    (["region.water.permeability=1"], "water.permeability: this needs the fluid's viscosity"),
    (["region.water.hydraulic_conductivity=1"], "conductivity: this needs the fluid's weight"),
    (["boundary.top.head=1"], "top.head: this needs the fluid's weight"),
    (["fluid.inertia=true"], "fluid.density: inertia needs it"),
    (["fluid.initial_velocity=[0, 0]"], "initial_velocity: .*give fluid.density"),
    (["fluid={density=1, inertia=false, initial_velocity=[0, 0]}"], "set fluid.inertia = true"),
    (["fluid={density=1, reference_density=2}"], "reference_density: .*without `gravity`"),
    (["fluid.stress=full"], "fluid.stress: 'full' is not known"),
    (["units.length=mile"], "units.length: 'mile' is not known"),
    (["units.concentration=1"], "units.concentration: 1 is not a line of text"),
    (["units.length=m", "boundary.top.head=1"], "units.time: heads need the weight of water"),
    (
        ["units={length='m', time='day'}", "boundary.top.head=1", "fluid.density=1",
         "region.ground={where='x > 1', model='darcy', permeability=1}"],
        "fluid.viscosity: a density of 1 is not that of water",
    ),
    (["region.ground.specific_storage=1"], "specific_storage: this needs the fluid's weight"),
    (["region.ground.storage=1", "region.ground.specific_storage=1"], "exclude each other"),
    (["region.ground.conductivity=[1, -1]"], "conductivity: .*positive definite"),
    (["region.ground.conductivity=[1, 1, 1]"], r"the diagonal \[xx, yy\]"),
    (["boundary.top.rejection=1"], "top.rejection: it acts only on water that leaves"),
    (["boundary.left.rejection=1"], "left.rejection: it acts only on water that leaves"),
    (["region.ground.rejection=1", "region.ground.source='x - 1'"], "ground.rejection: it acts"),
    (["fluid.density='1 + c'"], "fluid.gravity: a density that names solutes"),
    (["fluid={density='c', gravity=[0, -1]}"], "density: with every solute at zero, .*positive"),
    (["fluid={density='1 + t', gravity=[0, -1]}"], "fluid.density: .*cannot depend on t"),
    (["region.water.storage=1"], "water.storage: only a darcy region"),
    (["region.ground.storage=-1"], "ground.storage: the value is -1"),
    (["region.ground.leakance='1.9 - x'"], "ground.leakance: the value is -"),
    (["region.ground.initial_pressure=1"], "initial_pressure: it does nothing without `storage`"),
    (["region.ground.leak_pressure=1"], "leak_pressure: it does nothing without `leakance`"),
    (["boundary.left.conductance=1"], "left.conductance: it does nothing without `pressure`"),
    (["boundary.top={pressure=0, conductance=1}"], "top.conductance: only a boundary of darcy"),
    (["boundary.right.pressure='log(0.9 - t)'"], "right.pressure: .* finite"),
    (["well.w={at=[1, 0.5], rate='sqrt(0.9 - t)'}"], "well.w.rate: the value is nan"),
    (["well.w={at=[1, 0.5], rate='x'}"], "well.w.rate: .*cannot depend on x"),
    (["boundary.right={normal_velocity='1 + t'}"], "do not balance.* t = "),
    (["solute.water={}", "boundary.right.pressure=t"], "solute.water: the history .* another"),
    (["time.scheme=rk4"], "time.scheme: .*sdirk4"),
    (["region.water.viscocity=1"], "region.water.viscocity: unknown key. Did you mean 'viscosity'"),
    (["tme.end=1"], "tme: unknown key. Did you mean 'time'"),
    (["region.water=3"], "region.water: expected a table"),
    (["region.water.model=stokes"], "region.water.model: 'stokes' is not known"),
    (["region.ground={model='darcy', where='x > 1'}"], "conductivity: the key is missing"),
    (["region.water.conductivity=1"], "takes viscosity and drag, not conductivity"),
    (["region.water.viscosity=0"], "viscosity: the value is 0. Make it positive"),
    (["region.water.viscosity=nan"], "viscosity: the value is nan. Make it finite"),
    (["region.water.viscosity=true"], "viscosity: True is not a number"),
    (["region.water.viscosity=t"], "cannot depend on t"),
    (['region.water.viscosity="1.9 - x - y"'], r"viscosity: the value is -.* at \(x, y\) = \(0.9"),
    (['region.ground.porosity="x / 1.99"'], r"porosity: the value is 1.0.*in \(0, 1\]"),
    (["region.ground.conductivity=[[1, 2], [2, 1]]"], "conductivity: .*positive definite"),
    (["region.ground.conductivity=[[1, 0], [0, 0]]"], "conductivity: .*positive definite"),
    (["region.ground.conductivity=[[1, 0.1], [0, 1]]"], "not symmetric"),
    (["region.ground.dispersivity=1"], r"dispersivity: 1 is not a pair. Write \[longitudinal"),
    (["region.ground.decay=-1"], "decay: the value is -1"),
    (['region.ground.solute_source="sqrt(0.9 - t)"'], r"solute_source: the value is nan at \(t\)"),
    (['region.ground.source_concentration="log(1.9 - x)"'], "source_concentration: .* finite"),
    ([f"region.ground.conductivity={{{RASTER}}}"], "conductivity: 'gap.csv' has no data"),
    (["region.ground.conductivity={file='gap.cvs'}"], "conductivity.file: there is no file"),
    (["region.ground.conductivity={random='log-uniform', min=0, max=1}"], "conductivity.min"),
    (["region.ground.conductivity={random='uniform', min=2, max=1}"], "`min` is above `max`"),
    (['region.ground.where="x > 1.5"'], "8 cells are in no region, such as the one at"),
    (['region.ground.where="x > 0.5"'], r"region.ground: the cell at \(0.625, 0.125\) is in two"),
    (['region.ground.where="x > 5"'], "region.ground: it holds no cell"),
    (["region.rock={model='darcy', conductivity=1}"], "no physical surface 'rock'"),
    (["boundary.tpo.pressure=0"], "no physical curve 'tpo'. Did you mean 'top'"),
    (["boundary.far={where='x > 5', pressure=0}"], "boundary.far: it lies on no outer edge"),
    (["boundary.all={where='1'}"], "boundary.all: the edge at .* is in two boundaries"),
    (["boundary.left.pressure=1"], "velocity and pressure exclude each other"),
    (["boundary.left.velocity=exact"], r"needs an exact solution. Add \[region.water.exact\]"),
    (['boundary.right.concentration="1 / (t - 0.5)"'], "boundary.right.concentration: .* inf"),
    (["boundary.right={normal_velocity=0.999}"], "do not balance: 1 enters and 0.999 leaves"),
    (["boundary={}", "well.w={at=[1, 0.5], rate=1}"], "do not balance: 1 enters and 0 leaves"),
    (
        ["region={all={where='1', model='brinkman', viscosity=1}}", "boundary.left={pressure=1}",
         "boundary.top.normal_velocity=0", "boundary.bottom.normal_velocity=0"],
        r"velocity is undetermined: .* can slide along \(-?1, 0\)",
    ),
    (["probes.far=[2.01, 0.5]"], r"probes.far: the point \(2.01, 0.5\) is outside the mesh"),
    (["well.far={at=[-1, 0], rate=1}"], "well.far.at: the point .* is outside the mesh"),
    (["well.w={at=[1, 0]}"], "well.w.rate: the key is missing"),
    (['interface.beavers_joseph="y - 0.9"'], "interface.beavers_joseph: the value is -"),
    (["parameters.x=1"], "parameters.x: an expression cannot use this name"),
    (["transport.limiter=no"], "neither true nor false"),
    (["discretization.degree=5"], "degree: 5 is not allowed"),
    (["time.step=1e-12"], "time.step: this makes 1e.12 steps, and the limit is"),
    (["time.tolerance=2"], "time.tolerance: 2 is not allowed"),
    (["output.every=1e-9"], "output.every: this makes 1e.09 frames"),
    (["output={every=1, times=[1]}"], "times and every exclude each other"),
    (["output.times=[-1]"], "output.times: the value is -1"),
    (["mesh.cells=[100000, 100000]"], "1e.10 cells, and the limit is"),
    (["mesh.refine=11", "discretization.degree=2", "mesh.cells=[7, 4]"], "need more than .* GiB"),
    (["mesh.rectangle=[[0, 0], [0, 1]]"], "mesh.rectangle: the box is empty"),
    (["mesh.file=flat.msh"], "either `file`, or `rectangle`"),
    (["solver.petsc.ksp_type=gmress"], "solver.petsc.ksp_type: PETSc refuses it"),
    (mesh("flat.msh"), r"cell with corners \(0, 0\), .* is flat"),
    (mesh("dart.msh"), r"\(0.2, 0.2\).* cannot be split at its centre"),
    (mesh("folded.msh"), r"cells overlap along the edge from \(0, 0\) to \(1, 0\)"),
    (mesh("upright.msh"), "does not lie in the x-y plane"),
    (mesh("lines.msh"), "no triangles or quadrilaterals"),
    (mesh("cut.msh"), "gmsh cannot read .*cut.msh"),
    (mesh("inner.msh"), r"boundary.left: its curve runs inside the mesh, at \(1, 0.5\)"),
    (mesh("script.msh"), r"does not start with \$MeshFormat"),
    (mesh("solid.geo"), r"velocity: .* Write \[ux, uy, uz\], as the mesh is 3D"),
    (mesh("touching.geo"), r"without sharing nodes, near \(2, "),
    (mesh("curved.geo"), "without sharing nodes"),
    (mesh("stacked.geo"), "lies on top of another"),
    (mesh("call.geo"), "call.geo', line 2: SystemCall could run a command"),
    (mesh("nested.geo"), "call.geo', line 2: SystemCall"),
    (mesh("computed.geo"), "call.geo', line 2: SystemCall"),
    (mesh("field.geo"), "ExternalProcess could run"),
    (mesh("log.geo"), "General.LogFileName could"),
    (mesh("loop.geo"), "includes itself"),
    (mesh("broken.geo"), "broken.geo', line 2: syntax error"),
    (mesh("sized.geo", "mesh.parameters.sise=1"), "mesh.parameters.sise: .*Did you mean 'size'"),
    (mesh("sized.geo", "mesh.parameters.size=1e-9"), "cells, and the limit is"),
    (mesh("sized.geo", "mesh.parameters.size=5e-5"), "cells, and the limit is"),
    ([TWO, "boundary.left.concentration={slat=1}"], "concentration.slat: .*Did you mean 'salt'"),
    ([TWO, "region.ground.solute_source='-slat'"], "ground.solute_source: .*Did you mean 'salt'"),
    ([TWO, "region.ground.solute_source='-c'"], "ground.solute_source: .*'c'"),
    ([TWO, "region.ground.decay='salt'"], "ground.decay: .*solute_source"),
    ([TWO, "parameters.salt=1"], "solute.salt: .*a parameter has it. Choose another"),
    (["solute.x={}"], "solute.x: .*expressions use it already"),
    (["solute.pressure={}"], "solute.pressure: .*the results use it"),
    (["solute={'NO3-'={}}"], "solute.NO3-: .*an expression cannot use it"),
    ([f"solute.s{i}={{}}" for i in range(65)], "solute: there are 65, and the limit is 64"),
    ([TWO, "boundary.left.fixed_concentration={salt=1}"], "it leaves out 'dye'.*Give its value"),
    ([TWO, "solute.dye={mobile=false, diffusion=1}"], "dye.diffusion: 'dye' is not mobile"),
    ([TWO, "transport.exact=1"], r"transport.exact: .*Move it to \[solute.NAME\]"),
    (["transport.steady=true"], r"transport.steady: .*\[time\]"),
    (["boundary.right.rejection=1.5"], "right.rejection: .*from 0 to 1"),
]  # fmt: skip


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("refusals")
    for name, text in {"case.toml": BASE, **FILES}.items():
        (folder / name).write_text(text)
    return folder / "case.toml"


@pytest.mark.parametrize(("overrides", "message"), REFUSALS, ids=[r[0][-1] for r in REFUSALS])
def test_check_refuses(case, capsys, monkeypatch, overrides, message):
    monkeypatch.chdir(case.parent)
    assert main(["check", "case.toml", *(f"--set={override}" for override in overrides)]) == 2
    assert re.search(f"error: case.toml: .*{message}", capsys.readouterr().err)
    assert not (case.parent / "ran").exists()


@pytest.mark.long
def test_two_ranks_refuse_alike(case):
    outcomes = run_many(case.parent, [(case, overrides) for overrides, _ in REFUSALS], ranks=2)
    for outcome, (_, message) in zip(outcomes, REFUSALS, strict=True):
        assert re.search(f"^InputError: .*{message}", outcome)
    assert not list(case.parent.glob("jobs-2-*"))


def test_two_ranks_give_one_message_and_status_2(case):
    fault = 'region.ground.porosity="where(x > 1.9 and y > 0.9, 2, 1)"'
    done = brinkflow_command(
        "run", case, ranks=2, sets=[fault], status=2, timeout=60, cwd=case.parent
    )
    assert done.stderr.count("region.ground.porosity") == 1


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("step = 0,5", "decimals with a point"),
        ("step = .5", "digit on both sides"),
        ("scheme = euler", "in quotes"),
        ("scheme = \u201ceuler\u201d", "straight quotes"),
        ('scheme = "C:\\data"', "paths with '/'"),
        ("end = 2", "once"),
        ("Süd = 1", "Quote a name"),
        ("[region.Facies 1]", "Quote a name"),
    ],
)
def test_syntax_errors_give_the_line(write, capsys, line, cure):
    assert main(["check", str(write(BASE + line + "\n"))]) == 2
    assert re.search(f"case.toml: line 19: .*{cure}", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "cas.toml"], "no file 'cas.toml'. Did you mean 'case.toml'"),
        (["run", "."], "is a folder"),
        (["run", "case.toml", "--set", "time"], "Write KEY=VALUE"),
        (["run", "case.toml", "--output", "case.toml"], "cannot write there"),
        (["converge", "case.toml", "--levels=0", "--set=transport.exact=1"], "--levels"),
        (["demo", "lak"], "Did you mean 'lake'"),
        (["plot", "."], "has no solution.xdmf"),
    ],
)
def test_bad_commands(case, capsys, monkeypatch, arguments, message):
    monkeypatch.chdir(case.parent)
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


def test_check_lists_the_case(case, capsys):
    assert main(["check", str(case)]) == 0
    listing = capsys.readouterr().out
    assert "region water: Brinkman, 16 cells, area 1\n" in listing
    assert "boundary right: pressure, 4 edges, length 1\n" in listing
    assert "transport: 152 unknowns" in listing  # 76 edges
