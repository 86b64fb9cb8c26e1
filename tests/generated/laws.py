"""Laws that need no reference. Each takes a `Trial`, and raises `Broken` if it does not hold."""

import shutil
from dataclasses import replace
from functools import partial
from unittest import mock

import in_python
import numpy as np
import runs
from changes import Frame, changed, in_frame, split, with_flow_data, with_solute_data
from draft import Dice, short, times
from draw_site import DENSITY
from reports import Report, combine, gaps, solutes_of
from saving import save

#: A run promises its balances to 1e-6. Two runs may then differ by some times that.
BALANCE, ROUNDING = 1e-6, 1e-5
#: The default `time.tolerance`, for one step; and what the errors of all steps may add up to.
ONE_STEP, ALL_STEPS = 1e-3, 0.02
_CHANGING = {"flow varies", "buoyancy"}


class Broken(Exception):
    pass


class Trial:
    """A case, its own run, and the other runs that a law makes of it, all in one folder."""

    def __init__(self, draft, folder):
        self.draft, self.case, self.folder = draft, draft.case, folder
        self.traits, self.dice, self.base = draft.traits, None, None
        self.made, self._unlimited = {}, None

    def solve(self, name, case, frame=None, **options):
        """Every run must end, and keep its budgets."""
        self.made[name] = typed = in_frame(case, frame) if frame else case
        path = save(typed, self.folder / f"{name}.toml")
        if not options.get("restart"):
            shutil.rmtree(path.with_suffix(".out"), ignore_errors=True)
        if case.get("time", {}).get("scheme") == "euler":  # which is of first order
            options["steps"] = 5 * options.get("steps", runs.STEPS)
        try:
            run = runs.run(path, **options)
        except runs.Failure as failure:
            raise Broken(f"the run '{name}' fails: {failure}") from None
        if run is None:
            return None
        report = Report(self.draft, case, run, frame)
        budgets(name, report)
        return report

    def obeys(self, law):
        self.dice, self.made = Dice(self.draft.seed, *law.__name__.encode()), {}
        law(self)

    @property
    def limited(self):
        return self.case.get("transport", {}).get("limiter", True)

    def unlimited(self):
        """The case without the limiter, and its report."""
        case = changed(self.case, transport={"limiter": False})
        if self.limited and not self._unlimited:
            self._unlimited = self.solve("unlimited", case)
        return case, self._unlimited or self.base


def require(expected, found, tolerance):
    """`tolerance` is a share of each number's scale, or a function that gives it for a number."""
    allowed = tolerance if callable(tolerance) else lambda number: tolerance
    over = [(gap / allowed(expected[name]), text) for name, gap, text in gaps(expected, found)]
    if over := [entry for entry in over if entry[0] > 1]:
        excess, text = max(over)
        raise Broken(f"{text}, {excess:.2g} times what is allowed; {len(over)} numbers are out")


def between(trial, *reports):
    """The tolerance between runs that solve the same equations.

    With the same steps only rounding parts them, or, if the equations are nonlinear, the error at
    which a step's iterations stop. But rounding may tip the choice of a step, and then each has a
    time error of its own. That does not touch a steady flow.
    """
    first = reports[0].times
    same = all(
        r.times.shape == first.shape and np.allclose(r.times, first, 1e-9, 0) for r in reports
    )
    tolerance = ROUNDING if same else ALL_STEPS
    if same and "in time" in trial.traits and trial.traits & {"nonlinear", "reacts"}:
        tolerance = ONE_STEP
    steady_flow = not trial.traits & _CHANGING
    return lambda number: ROUNDING if steady_flow and number.owner == "water" else tolerance


def budgets(name, report):
    """Water and solutes balance in every region, as closely as a run promises."""
    flow = report.run.summary["flow"]
    errors = {"flow.imbalance": flow["imbalance"]}
    owners = {"flow": flow} | {solute: t for solute, (t, _) in solutes_of(report.run).items()}
    for owner, table in owners.items():
        for region, budget in {"all": table.get("budget"), **table["region_budget"]}.items():
            if budget:
                errors[f"the error of {owner}'s budget in {region}"] = budget["error"]
    for key, error in errors.items():
        if not abs(error) <= BALANCE:
            raise Broken(f"in the run '{name}', {key} is {error:.1e}")


def sound(trial):
    """The run ends and its budgets hold. With the limiter, no concentration that it reports leaves
    the range of the data by more than the budget's error.
    """
    trial.base = report = trial.solve("case", trial.case)
    for solute, (low, high) in trial.draft.bounds.items() if trial.limited else []:
        for name, number in report.items():
            if name.startswith(tuple(f"{solute}.{key}" for key in ("pro", "peak", "extremes"))):
                out = np.nanmax(np.maximum(low - number.value, number.value - high))
                if out > BALANCE * number.scale:
                    raise Broken(f"{name} is {out:.3g} outside [{low:g}, {high:g}]")
    if not report.steady:
        _check_breakthrough(report.run)


def _check_breakthrough(run):
    """No row of a probe is above its peak, nor above the limit before its arrival."""
    times = run.history["time"]
    for solute, (table, prefix) in solutes_of(run).items():
        for name, found in table["breakthrough"]["probe"].items():
            rows = run.history[f"{prefix}probe.{name}"]
            if rows.max() > found["peak"] + BALANCE * abs(rows).max():
                raise Broken(f"the history of {solute} at {name} passes its peak")
            above = times[rows > table.get("limit", np.inf) * (1 + BALANCE)]
            if len(above) and (found["arrival"] is None or found["arrival"] > above[0] * 1.000001):
                raise Broken(f"{solute} is above its limit at {name} before it arrives")


def _unchanged(trial, name, frame):
    other = trial.solve(name, trial.case, frame)
    require(trial.base, other, between(trial, trial.base, other))


def units(trial):
    """Other units change nothing; see `between`. Each solute has a unit of its own."""
    dice = trial.dice
    frame = Frame(
        length=dice.pick(1e-3, 1 / 0.3048, 100.0, 1e3, 1e6),
        time=dice.pick(1e3, 1 / 60, 1 / 86400, 1 / 31557600),
        pressure=dice.pick(10.0, 1e-6, 1 / 133.322, 1 / 9810, 1e9),
        solutes={name: dice.pick(1e-9, 1e-3, 1 / 58.44, 1e6, 1e12) for name in trial.draft.sizes},
    )
    _unchanged(trial, "units", frame)


def shift(trial):
    """Map coordinates change nothing; see `between`. A site with cells below a metre is moved
    less far, so that its points keep nine digits within a cell.
    """
    draft = trial.draft
    origin = [512345.0, 5412345.0, 1500.0]
    if draft.setting.gravity:
        origin[draft.dim - 1] = 1500.0
    shrink = 10 ** min(0.0, np.floor(np.log10(draft.cell.min())))
    _unchanged(trial, "shift", Frame(origin=tuple(float(shrink * value) for value in origin)))


def level(trial):
    """Another level of the pressure changes nothing but the pressure; see `between`. The level
    leaves ten digits to the differences that drive the flow.
    """
    frame = Frame(
        level=trial.draft.least_drop * trial.dice.pick(-1, 1) * trial.dice.decades(10, 1e6)
    )
    other = trial.solve("level", trial.case, frame)
    kept = trial.base.only(lambda name, _: not name.startswith("flow.force"))
    require(kept, other, between(trial, trial.base, other))


def ranks(trial, run):
    """Two ranks change nothing; see `between`."""
    if isinstance(run, runs.Failure):
        raise Broken(f"the run on two ranks fails: {run}")
    other = Report(trial.draft, trial.case, run)
    budgets("on two ranks", other)
    require(trial.base, other, between(trial, trial.base, other))


def restart(trial):
    """A run that is stopped at a frame and restarted equals an unbroken one; see `between`."""
    trial.solve("restart", trial.case, stop_after=trial.dice.pick(*trial.case["output"]["times"]))
    other = trial.solve("restart", trial.case, restart=True)
    require(trial.base, other, between(trial, trial.base, other))


def _same_by(trial, name, way, **options):
    other = trial.solve(name, trial.case, way=way, **options)
    require(trial.base, other, between(trial, trial.base, other))


def simulation(trial):
    """A `Simulation` gives a run's result, whatever it has solved before; see `between`."""
    kinds = trial.dice.pick(["region"], ["boundary", "well"], ["region", "boundary", "well"])
    way = partial(in_python.second_solve, kinds=kinds)
    _same_by(trial, "simulation", way, steps=2 * runs.STEPS)


def reopened(trial):
    """`open_result` gives the run's result."""
    _same_by(trial, "reopened", in_python.reopened)


def functions(trial):
    """Python functions give what their expressions do; see `between`."""
    _same_by(trial, "functions", in_python.with_functions)


def xdmf(trial):
    """A mesh gives the same as XDMF as from gmsh; see `between`."""
    _same_by(trial, "xdmf", in_python.from_xdmf)


def tighter(trial):
    """A tolerance 100 times tighter moves no number by more than 2 % of its scale. Euler's method
    is left out: its steps' errors add up to the square root of the tolerance, which is 3 %.
    """
    case = changed(trial.case, time={"tolerance": ONE_STEP / 100})
    require(trial.solve("tighter", case, steps=5 * runs.STEPS), trial.base, ALL_STEPS)


def linear_flow(trial):
    """Creeping flow is linear in its data: under a mean of two sets of data it is the mean of the
    two flows. Nothing is stepped, and the heads' limiter is off, so the tolerance is rounding.
    """
    case = changed(trial.case, time=None, output=None, transport=None)
    flows, pressures = trial.dice.between(0.5, 2), trial.dice.between(-2, 0.4)
    with mock.patch("brinkflow.solver.models.head_range.HeadRange.limiting", lambda _, flow: flow):
        whole = trial.solve("whole", case)
        first = trial.solve("first", with_flow_data(case, 1 + flows, 1 + pressures))
        second = trial.solve("second", with_flow_data(case, 1 - 2 * flows, 1 - 2 * pressures))
    linear = first.only(lambda _, number: number.kind != "gross" and number.owner == "water")
    linear = {name: number for name, number in linear.items() if not name.startswith("profile")}
    require(combine((2 / 3, linear), (1 / 3, second)), whole, ROUNDING)


def linear_solutes(trial):
    """Each datum is shared at random between two runs, which must add up to the whole. The limiter
    is not linear, so it is off; then see `between`.
    """
    case, whole = trial.unlimited()
    shares = [trial.dice.pick(0.0, 1.0, trial.dice.between(0, 1)) for _ in range(99)]

    def part(name, shares):
        return trial.solve(name, with_solute_data(case, lambda _, v: times(v, shares.pop())))

    first, second = part("first", shares.copy()), part("second", [1 - share for share in shares])
    linear = whole.only(lambda _, number: number.kind != "gross" and number.owner != "water")
    parts = {name: first[name] for name in linear}
    require(linear, combine((1, parts), (1, second)), between(trial, whole, first, second))


def halves(trial):
    """A solute that is split in two sums to the whole. The parts are in proportion, so the limiter
    treats them alike; see `between`. Reactions are continued below zero one solute at a time, so
    they may add the scheme's own error.
    """
    solute = trial.dice.pick(*trial.case["solute"])
    report = trial.solve("halves", split(trial.case, solute, trial.dice.between(0.05, 0.5)))
    found = dict(report)
    for name, number in trial.base.items():
        if number.owner == solute:
            a, b = (report[name.replace(solute, f"{solute}{part}", 1)] for part in "12")
            found[name] = replace(number, value=a.value + b.value)
    if "reacts" in trial.traits:
        _within_error_in_space(trial, trial.base, found)
    else:
        require(trial.base, found, between(trial, trial.base, report))


def _amounts(report):
    return report.only(lambda _, number: number.kind == "net" and number.owner != "water")


def _within_error_in_space(trial, expected, found):
    """Allows the errors of the steps, and the scheme's own error. That is taken as twice the most
    that halving the cells changes any of these numbers for that solute, without the limiter. A
    fixed step is halved with them, since no tolerance bounds its error. A steady state that leaves
    its bounds is wrong by at least that much, too.
    """
    try:
        require(expected, found, ALL_STEPS)
    except Broken:
        case, coarse = trial.unlimited()
        refined = changed(case, mesh={"refine": 1})
        if step := case.get("time", {}).get("step"):
            refined = changed(refined, time={"step": step / 2})
        fine = trial.solve("refined", refined, steps=2 * runs.STEPS)
        errors = dict.fromkeys(["water", *case["solute"]], 0.0)
        for name, gap, _ in gaps({name: coarse[name] for name in expected}, fine):
            if np.isfinite(gap):  # a profile may have more rows
                errors[coarse[name].owner] = max(errors[coarse[name].owner], 2 * gap)
        for solute, (low, high) in trial.draft.bounds.items() if coarse.steady else []:
            extremes = coarse[f"{solute}.extremes"]
            beyond = max(low - extremes.value[0], extremes.value[1] - high) / extremes.scale
            errors[solute] = max(errors[solute], beyond)
        require(expected, found, lambda number: ALL_STEPS + errors[number.owner])


def limiter(trial):
    """The limiter changes no mass, exchange or yield by more than the scheme's own error."""
    _within_error_in_space(trial, _amounts(trial.unlimited()[1]), trial.base)


def _settling_time(trial):
    """Thirty times the longest that a solute stays, or needs to react. The greatest age of a solute
    bounds the time in which its slowest mode falls by a factor e. Sorption holds up to ten times
    what is dissolved.
    """
    case = with_solute_data(trial.case, lambda key, value: 0.0)
    sorbs = any("mobile" in solute for solute in case["solute"].values())
    case["solute"] = {name: {} for name in case["solute"]}
    for boundary in case["boundary"].values():
        if "fixed_concentration" in boundary:
            boundary["fixed_concentration"] = dict.fromkeys(case["solute"], 0.0)
    if "buoyancy" in trial.traits:  # the flow of fresh water stands in for the real one
        case = changed(case, fluid={"density": DENSITY}, parameters={"excess": 0.0})
    for region in case["region"].values():
        slowed = region.get("retardation", 1.0)
        region["solute_source"] = slowed if not isinstance(slowed, dict) else 5.0
    report = trial.solve("age", case)
    age = max(report[f"{name}.extremes"].value[1] for name in case["solute"])
    return short(30 * ((1 + 10 * sorbs) * age + trial.draft.reaction_time))


def long_run(trial):
    """A steady solve equals a long run, to the errors of the steps. The two apply the limiter in
    different ways, which may part them by the scheme's own error.
    """
    end = _settling_time(trial)
    case = changed(trial.case, transport={"steady": None}, time={"end": end})
    late = trial.solve("long", changed(case, output={"times": [end]}))
    keys = "probe", "mass", "region_mass", "boundary", "well", "velocity"
    state = trial.base.only(lambda name, _: name in late and set(name.split(".")) & set(keys))
    found = {name: replace(late[name], scale=0.0) for name in state}
    if trial.limited:
        _within_error_in_space(trial, state, found)
    else:
        require(state, found, ALL_STEPS)


def pulse(trial):
    """The data of a linear steady case act for a while, on clean water. When all has passed, the
    amounts equal the steady rates times that while. Runge-Kutta steps keep this exactly, so the
    tolerance is one step's, for what is left behind; the limiter may add the scheme's own error.
    """
    end, dice = _settling_time(trial), trial.dice
    width = trial.draft.duration * dice.decades(1e-3, 1)
    width = short(np.clip(width, 1e-7 * end, end / 10))
    shape = dice.pick(f"t < {width}", "spill")
    case = with_solute_data(trial.case, lambda key, v: 0.0 if key == "initial" else times(v, shape))
    spill = {"times": [0.0, width / 2, 2 * width, end], "values": [0.0, 1.0, 0.0, 0.0]}
    case = changed(case, transport={"steady": None}, time={"end": end}, series={"spill": spill})
    passed = trial.solve("pulse", changed(case, output={"times": [end]}))

    steady = trial.unlimited()[1]
    keys = {"entered", "sources", "sinks", "decayed", "exchange"}
    rates = {name: n for name, n in _amounts(steady).items() if set(name.split(".")) & keys}
    found = {name: replace(rates[name], value=passed[name].value / width) for name in rates}
    if trial.limited:
        _within_error_in_space(trial, rates, found)
    else:
        require(rates, found, ONE_STEP)


def integrals(trial):
    """Data that are finer than the mesh keep their integrals, so halving the cells changes neither
    the first mass nor what a source gives. 2 % is allowed for integrating across their jumps.
    """
    case = changed(trial.case, output=None, profile=None)
    if "time" in case:
        case = changed(case, time={"step": case["time"]["end"], "scheme": "sdirk2"})
    coarse = trial.solve("coarse", case)
    fine = trial.solve("fine", changed(case, mesh={"refine": 1}))
    names = []
    for name, region in case["region"].items():
        # What leaks, storage and a screen give is a result, and no datum.
        is_screened = "screen" in case.get("well", {}).get(f"{name}_well", {})
        is_given = not (is_screened or {"leakance", "storage"} & set(region))
        if is_given:
            names += [f"flow.{name}.sources", f"flow.{name}.sinks"]
        for solute in case.get("solute", {}) if "porosity varies" not in trial.traits else []:
            names.append(f"{solute}.budget.{name}.initial")
            if is_given and "reacts" not in trial.traits:
                names.append(f"{solute}.budget.{name}.sources")
    given = {name: replace(fine[name], scale=abs(fine[name].value)) for name in names}
    given = {name: n for name, n in given.items() if n.scale > ROUNDING * fine[name].scale}
    require(given, {name: replace(coarse[name], scale=0.0) for name in given}, ALL_STEPS)


def degree(trial):
    """Open water moves about as fast at degree 1 as at degree 2. These meshes resolve little, so
    only a gross fault shows: a velocity or a flux that is out by three times its scale.
    """
    case = changed(trial.case, time=None, output=None, spill=None, transport={"steady": None})
    case = with_solute_data(case, lambda key, value: value if key == "initial" else 0.0)
    low, high = (
        trial.solve(f"degree-{k}", changed(case, discretization={"degree": k})) for k in (1, 2)
    )
    flow = high.only(
        lambda name, _: name.startswith(("probes.water", "flow.boundary_inflow.water"))
    )
    flow = {
        name: number for name, number in flow.items() if not name.endswith(("pressure", "head"))
    }
    require(flow, {name: replace(low[name], scale=0.0) for name in flow}, 3.0)


def applicable(trial):
    """The laws that apply to a case. One that few cases can meet stands more than once."""
    traits, case, time = trial.traits, trial.case, trial.case.get("time", {})
    solutes, linear = "flow only" not in traits, "nonlinear" not in traits
    weights = {
        units: 2,
        shift: 1,
        level: not traits & {"closed", "levels"},
        linear_flow: not traits & {"inertia", "buoyancy", "in time", "steady", "levels"},
        linear_solutes: solutes and linear,
        halves: solutes,
        limiter: solutes and trial.limited,
        restart: "output" in case and 1 + 2 * bool(traits & _CHANGING),
        tighter: 3 * (bool(time) and "step" not in time and time.get("scheme") != "euler"),
        long_run: 4 * ("steady" in traits),
        pulse: 4 * ("steady" in traits and linear),
        integrals: 2 * ("fine data" in traits and not traits & _CHANGING),
        degree: trial.draft.dim == 2 and "water" in case["region"] and "flow varies" not in traits,
        simulation: 1,
        reopened: 1,
        functions: 1,
        # XDMF is numbered afresh. Random fields follow the numbers, as do the diagonals in 3D.
        xdmf: "file" in case["mesh"] and trial.draft.dim == 2 and "RandomField" not in repr(case),
    }
    return [law for law, weight in weights.items() for _ in range(weight)]
