"""Each key is declared once, and a name that is not declared cannot pass in silence."""

import ast
import pickle
import re
import sys

import pytest
from support import ROOT, execute

from brinkflow import Case, Fluid
from brinkflow.casefile import keys
from brinkflow.casefile.case import is_physical
from brinkflow.casefile.load import read_case
from brinkflow.casefile.resolve import resolve
from brinkflow.results.rerun import Origin

CASE = """
mesh = { rectangle = [[0, 0], [2, 1]], cells = [2, 1] }
region.water = { where = "x < 1", model = "brinkman", viscosity = 1 }
region.ground = { where = "x > 1", model = "darcy", conductivity = 1, porosity = 0.5 }
boundary.left.velocity = [1, 0]
boundary.right.pressure = 0
well.pump = { at = [1.5, 0.4], rate = 1 }
solute = { a = {}, b = {} }
time.end = 1
"""

#: It adds one declaration to the source of case.py as that is imported, and changes nothing else.
WITH_A_NEW_KEY = """
import importlib.util, sys
import brinkflow, brinkflow.casefile, pytest

spec = importlib.util.find_spec("brinkflow.casefile.case")
declaration = '''
    sorption: Material | None = quantity(
        Owner.SOLUTE, _MATERIAL, rule=POSITIVE, default=1, average=Average(factors=("porosity",))
    )
'''
before, line, after = open(spec.origin).read().partition("    exact: Exact | None = None\\n")
module = sys.modules[spec.name] = brinkflow.casefile.case = importlib.util.module_from_spec(spec)
exec(before + line + declaration + after, vars(module))

from mpi4py import MPI
from brinkflow.casefile import keys
from brinkflow.casefile.load import read_case
from brinkflow.casefile.resolve import resolve
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.build import build_mesh
from brinkflow.solver.sampling.sampler import Sampler

def resolved(*overrides):
    return resolve(read_case("case.toml", overrides))

a, b = resolved().solutes
assert a.operator_coefficients == b.operator_coefficients and "sorption" in keys.CONTACT_MATERIALS
for value, message in (("0", "Make it positive"), ("t", "cannot depend on t")):
    with pytest.raises(brinkflow.InputError, match=f"region.ground.sorption: .*{message}"):
        resolved(f"region.ground.sorption={value}")

problem = resolved(
    "region.ground.porosity='where(x < 1.25, 0.6, 0.2)'",
    "region.ground.sorption={ b = 'where(x < 1.25, 5, 1)' }",
)
a, b = problem.solutes
assert a.operator_coefficients != b.operator_coefficients
mesh = build_mesh(problem, MPI.COMM_SELF)
for view, mean in zip(problem.per_solute(), (1, 3)):  # each part has half the pore volume
    sampler = Sampler(view.regions, mesh, elements_of(2, 1))
    values = sampler.material("sorption", mesh.everywhere)
    assert values[mesh.region == 0] == pytest.approx(1)
    assert values[mesh.region == 1] == pytest.approx(mean)
    with pytest.raises(keys.UndeclaredName, match="Did you mean 'sorption'"):
        sampler.material("sorbtion", mesh.everywhere)
"""


def test_a_new_material_takes_only_its_declaration(write, tmp_path):
    write(CASE)
    execute([sys.executable, "-c", WITH_A_NEW_KEY], cwd=tmp_path)


@pytest.fixture
def resolved(write):
    return lambda *overrides: resolve(read_case(write(CASE), overrides))


@pytest.mark.parametrize(
    "ask",
    [
        lambda problem, name: problem.has(name),
        lambda problem, name: problem.by_region(name),
        lambda problem, name: problem.varies(name),
        lambda problem, name: problem.on_boundaries("pressure", name),
        lambda problem, name: problem.regions[0].values.get(name),
        lambda problem, name: problem.regions[0].values[name],
        lambda problem, name: name in problem.regions[0].values,
        lambda problem, name: name in problem.boundaries[0].values,
        lambda problem, name: problem.solutes[0].regions[0].get(name),
        lambda problem, name: problem.solutes[0].boundaries[0].get(name),
        lambda problem, name: problem.regions[0].values | {name: None},
    ],
)
def test_an_undeclared_name_raises(resolved, ask):
    """A head is declared as a key, but a problem holds it as a pressure."""
    problem = resolved()
    for each in (problem, problem.per_solute()[1], pickle.loads(pickle.dumps(problem))):
        for name in ("storrage", "head", "leak_head"):
            with pytest.raises(keys.UndeclaredName):
                ask(each, name)
    assert not problem.has("storage") and "storage" not in problem.regions[0].values


#: The methods of `Problem` and of `Sampler` whose string arguments are the names of quantities.
OF_REGIONS = {"by_region", "material", "at_centroids", "inside", "is_averaged", "unaveraged"}


def names_asked_for(source):
    """The strings that some source looks up as quantities, each with the names that may stand."""
    either = keys.REGION | keys.BOUNDARY

    def declared_in(node):
        """The names that may be looked up in a region's, a boundary's or a solute's values."""
        text = ast.unparse(node) if isinstance(node, ast.Attribute | ast.Subscript) else ""
        for word, declared in (("region", keys.REGION), ("boundar", keys.BOUNDARY)):
            own = rf"(.*{word}\w*(\[.*\])?|{word[0]})\.values"
            if re.fullmatch(rf"{own}|.*solute\w*(\[.*\])?\.{word}\w*\[.*\]", text):
                return declared
        return None

    def lookups(node):
        match node:
            case ast.Call(ast.Attribute(owner, method), arguments):
                is_problem = any(word in ast.unparse(owner) for word in ("problem", "view"))
                if method in OF_REGIONS or (method == "has" and is_problem):
                    return arguments[:1], keys.REGION
                several = {"rule_degree": keys.REGION, "on_boundaries": keys.BOUNDARY}
                if declared := (several | {"varies": either}).get(method):
                    return arguments, declared
                if method == "get":
                    return arguments[:1], declared_in(owner)
            case ast.Subscript(owner, index):
                return [index], declared_in(owner)
            case ast.Compare(left, [ast.In() | ast.NotIn()], [owner]):
                return [left], declared_in(owner)
        return [], None

    def strings(node, scope):
        """A literal; or those that a variable runs through, in a loop of the same function."""
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value
        for loop in ast.walk(scope) if isinstance(node, ast.Name) else ():
            is_loop = isinstance(loop, ast.For | ast.comprehension)
            if is_loop and ast.unparse(loop.target) == node.id:
                for entry in getattr(loop.iter, "elts", ()):
                    yield from strings(entry, ast.Pass())

    for scope in ast.walk(ast.parse(source)):
        for node in ast.walk(scope) if isinstance(scope, ast.FunctionDef) else ():
            arguments, declared = lookups(node)
            for argument in arguments if declared else ():
                yield from ((name, declared) for name in strings(argument, scope))


def test_the_source_asks_only_for_declared_names():
    """Also in the branches that no test runs."""
    folders = ("casefile", "meshes", "solver", "results", "staggered", "app")
    asked = [
        (path.name, name, name in declared)
        for folder in folders
        for path in (ROOT / folder).rglob("*.py")
        for name, declared in names_asked_for(path.read_text())
    ]
    assert len(asked) > 50
    assert not [(file, name) for file, name, is_declared in asked if not is_declared]


@pytest.mark.parametrize(
    "line",
    [
        'self._problem.has("storrage")',
        'problem.on_boundaries("pressure", "storage")',
        'sampler.material("storrage", subcells)',
        '"presure" not in b.values',
        'region.values.get("pressure")',
        'solute.regions[0]["decai"]',
        '[view.has(name) for name in ("decay", "storrage")]',
    ],
)
def test_the_scan_finds_a_misspelling(line):
    assert [name in known for name, known in names_asked_for(f"def f(): {line}")].count(False) == 1


def test_a_table_makes_a_case_physical_once_it_is_given_or_set():
    case = Case()
    assert not is_physical(case) and is_physical(Case(fluid=Fluid()))
    case.fluid.density = 1000
    assert is_physical(case)


def test_a_cases_hash_tells_a_default_from_a_value_that_overrides_another(write):
    def hashed(*overrides):
        return Origin.of(read_case(write(CASE), overrides)).data

    assert hashed() == hashed("region.water.decay=0", "interface.beavers_joseph=0")
    assert hashed("solute.a.decay=1") != hashed("solute.a.decay=1", "region.water.decay=0")
    assert (
        len({hashed(), hashed("fluid={}"), hashed("fluid={}", "interface.beavers_joseph=0")}) == 3
    )
    stored = ROOT / "tests" / "format-3"
    [case] = stored.glob("*.toml")
    assert f"data:{Origin.of(read_case(case)).data}" in (stored / "brinkflow.files").read_text()
