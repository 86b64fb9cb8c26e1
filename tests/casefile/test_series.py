"""Measured series: their files, and what they bring in."""

import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import brinkflow_command, history_of, long, run_many

import brinkflow
from brinkflow import InputError
from brinkflow.casefile.series import Series
from brinkflow.casefile.timing import read_series
from brinkflow.casefile.values import Reader

HOURS, LEVELS = [0, 12, 36.5, 312], [1.5, 2.25, 0.005, 1250.5]
MOMENTS = [datetime.datetime(2024, 2, 20) + datetime.timedelta(hours=h) for h in HOURS]


def rows(pattern, spelling="%Y-%m-%d %H:%M"):
    cells = zip(HOURS, MOMENTS, LEVELS, strict=True)
    return "\n".join(
        pattern.format(i=i, t=t, d=d.strftime(spelling), v=v) for i, (t, d, v) in enumerate(cells)
    )


@pytest.fixture
def read(write, tmp_path):
    def read(text=None, **keys):
        keys |= {} if text is None else {"file": write(text, "s.csv")}
        tables = [("s", brinkflow.Series(**keys))]
        return read_series(Reader({"day": 24}, tmp_path), tables, None)[0]["s"]

    return read


DATED = {"unit": "hour"}


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (rows("{t},{v}"), {}),
        (rows("{t}  {v}"), {}),
        ("Gauge 7;\n\nZeit;Pegel\nh;m\n" + rows("{t};{v}").replace(".", ",") + "\n;\n", {}),
        ("# t\tc\n" + rows("{t:e}\t{v:e}"), {"time_column": "t", "column": "c"}),
        (",time,c\n" + rows("{i},{t},{v}"), {}),
        ("site,c,t\n" + rows("A 1,{v},{t}"), {"time_column": 3, "column": "C"}),
        ("c,t\n" + rows("{v},{t}"), {"column": "c"}),
        ("level,time (h)\n" + rows("{v},{t}"), {}),
        (rows("{v},{d}"), DATED),
        ("t,c\n" + rows("{t},{v}") + "\nTotal,1254.255\nEND OF DATA", {}),
        ("t,c\n" + "\n".join(rows("{t},{v}").split()[::-1]), {}),
        ("t,c\n0,1.5\n0,1.5\n3,\n4,NA\n5,-9999\n" + rows("{t},{v}")[6:], {"no_data": -9999}),
        ("date,level\n" + rows("{d},{v}"), DATED),
        (rows("{d},{v}", "%Y-%m-%dT%H:%M:%S.000Z"), DATED),
        ("when level\n" + rows("{d} {v}"), DATED | {"column": "level"}),
        (rows("{d};{v}", "%d.%m.%Y %H:%M"), DATED),
        (rows("{d},{v}", "%d/%m/%Y %H:%M:%S"), DATED),
        (rows("{d},{v}", "%-m/%-d/%y %-I:%M %p"), DATED),
        (rows("{d} {v}", "%m/%d/%Y %I:%M %p"), DATED),
        (rows("{d},{v}", "%d-%b-%y %H:%M"), DATED),
        (rows('"{d}",{v}', "%A, %B %-d, %Y %H:%M"), DATED),
        (rows("{d},{v}", "%Y%m%d%H%M"), DATED | {"date_format": "%Y%m%d%H%M"}),
        (rows("{d},{v}", "%y/%m/%d %H:%M"), DATED | {"date_format": "YY/MM/DD HH:mm"}),
        (
            "Serial_number:\n2093001\nDate:\n20/02/2024\nOffset: 0.5 m\nDate,Time,ms,LEVEL\n"
            + rows("{d},0,{v}", "%Y/%m/%d,%H:%M:%S"),
            DATED | {"column": "LEVEL"},
        ),
        ("Station,4711\nHeight,12.5\n" + rows("{d},{v}"), DATED),
        ("Date;Time;Level\n" + rows("{d};{v}", "%d.%m.%y;%H:%M"), DATED),
        (
            '"Plot Title: 1"\n"#","Date Time, GMT-05:00","Temp, °C","End"\n'
            + rows("{i},{d},{v},", "%m/%d/%y %I:%M:%S %p"),
            DATED,
        ),
        (
            '"TOA5","CR1000","1234"\n"TIMESTAMP","RECORD","Lvl"\n"TS","RN","m"\n"","","Avg"\n'
            + rows('"{d}",{i},{v}'),
            DATED | {"column": "Lvl"},
        ),
        (
            "# USGS\nagency_cd\tsite_no\tdatetime\t1_00060\t1_cd\n5s\t15s\t20d\t14n\t10s\n"
            + rows("USGS\t01646500\t{d}\t{v}\tA"),
            DATED | {"time_column": "datetime", "column": "1_00060"},
        ),
        ("0:00,1.5\n12:00,2.25\n36:30,0.005\n312:00,1250.5", DATED),
        (None, {"times": [0, "day / 2", 36.5, "13 * day"], "values": LEVELS}),
        (None, {"times": np.array(HOURS), "values": np.array(LEVELS)}),
        (None, DATED | {"times": MOMENTS, "values": LEVELS}),
        (None, DATED | {"times": np.array(MOMENTS, "datetime64[ns]"), "values": LEVELS}),
        (None, DATED | {"times": [m.isoformat() for m in MOMENTS], "values": LEVELS}),
    ],
)
def test_forms(read, text, keys):
    series = read(text, **keys)
    assert series.times.tolist() == HOURS and series.values.tolist() == LEVELS


@pytest.mark.parametrize(
    ("text", "keys", "times"),
    [
        ("2024-01-01,1\n2025-01-01,2", {"unit": "year"}, [0, 366 / 365.25]),
        ("2024-01-01,\n2024-01-02,1\n2024-01-04,2", {}, [1, 3]),
        ("2024-01,1\n2024-02,2\n2024-03,2", {}, [0, 31, 60]),
        ("Jan 2024,1\nFeb 2024,2", {}, [0, 31]),
        ("20240131,1\n20240201,2", {}, [0, 1]),
        ("2024-01-05,1\n2024-01-06,2", {"origin": datetime.date(2023, 12, 31)}, [5, 6]),
        ("13/01/2024,1\n14/01/2024,2", {"origin": "02/01/2024"}, [11, 12]),
        (
            "01/02/2024,1\n02/02/2024,2",
            {"date_format": "%m/%d/%Y", "origin": "2024-01-01"},
            [1, 32],
        ),
        ("01/02/2024 12:00,1\n02/02/2024 24:00,2", {"date_format": "%d/%m/%Y"}, [0, 1.5]),
        ("2024-10-27T02:30+02:00,1\n2024-10-27T02:30+01:00,2", {"unit": "hour"}, [0, 1]),
        ("2024-01-01T06:00+01:00,1", {"unit": "hour", "origin": "2024-01-01"}, [6]),
        ("2024-01-01T06:00+01:00,1", {"unit": "hour", "origin": "2024-01-01T00:00Z"}, [5]),
        ("45292,1\n45293.5,2", {"origin": 45292}, [0, 1.5]),
    ],
)
def test_times(read, text, keys, times):
    assert read(text, **{"unit": "day"} | keys).times.tolist() == times


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("01/02/2024,1\n02/02/2024,2", DATED, 'line 1, is ambiguous.*date_format = "%d/%m/%Y"'),
        ("2024-01-01,1\n2024-01-02,2", {}, "series.s.unit: .*the times are dates"),
        ("20240101,1\n20240102,2", {}, "the times are dates"),
        ("d,c\n2024-02-30,1\n2024-03-01,2\n2024-03-02,2", DATED, "line 2 has '2024-02-30'"),
        ("13/01/2024,1\n01/14/2024,2", DATED, "line 2 has '01/14/2024' where a date"),
        ("2024-01-01 0:00Z,1\n2024-01-02 0:00,1", DATED, "line 1 has a time zone"),
        ("45292,1\n45293,2", DATED, "the times are numbers, such as 45292"),
        ("t,c\n0,1\n2,1\n1,1", {}, "line 4 comes before that of line 3"),
        ("t,c\n0,1\n0,2", {}, "line 3 repeats"),
        ("t,c\n0,1\n1,<0.01\n2,1\n3,1", {}, "line 3 has '<0.01'"),
        ("t,c\nO,1\n1,2\n2,1", {}, "line 2 has 'O'"),
        ("t,c\n0,1\n,2\n2,1", {}, "line 3 has no time"),
        ("t,c\n0,1,5\n1,2,5", {}, "line 2 has 3 cells"),
        ("t,c\n0,1\n1,-9999\n2,1", {}, "line 3 has -9999, which looks like a mark"),
        ("t;c\n0;1.234\n1;2.345", {}, "decimals or thousands"),
        ("t,c\n0,1\n1,1e999", {}, "too large"),
        ("t,conc\n0,1\n1,1", {"column": "con"}, "Did you mean 'conc'"),
        ("t,c\n0,1\n1,1", {"column": 3}, "no column of values"),
        ("t,c\n", {}, "no row with a time and a number"),
        ("1\n2\n3", {}, "no row with a time and a number"),
        ("PK\3\4", {}, "cannot be read as an Excel workbook"),
        ("0,1", {"times": [0]}, "either `file`, or `times`"),
        (None, {"times": [0, 1], "values": [1]}, "2 times and 1 values"),
        (None, {"times": [1, 0], "values": [1, 1]}, "entry 2 comes before"),
        (None, {"times": [0, 1], "values": [1, np.nan]}, "series.s.values: .* finite"),
        (None, {"times": [], "values": []}, "a list is needed"),
        (None, {"times": range(10**6 + 1), "values": [1]}, "limit of 1000000"),
    ],
)
def test_refusals(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)


@settings(max_examples=50)
@given(seed=st.integers(0, 10**6), stepwise=st.booleans())
def test_bounds_are_those_of_the_rows_and_the_ends(seed, stepwise):
    random = np.random.default_rng(seed)
    series = Series("s", np.sort(random.random(20)), random.normal(size=20), stepwise)
    start, end = np.sort(random.uniform(-0.2, 1.2, (2, 30)), axis=0)
    for a, b, low, high in zip(start, end, *series.bounds(start, end), strict=True):
        values = series(np.r_[a, b, series.times[(series.times > a) & (series.times < b)]])
        assert (low, high) == (values.min(), values.max())


# A sand column in SI units, through which 2e-5 m²/s flow; and a well that injects 1e-6.
COLUMN = """
mesh = { rectangle = [[612000, 0], [612040, 2]], cells = [20, 1] }
boundary = { left = { normal_velocity = -1e-5, concentration = "river" }, right.pressure = 0 }
well.w = { at = [612021, 1], rate = 1e-6 }
series.river = { file = "river.csv", outside = "hold" }
time.end = 3456000
output.every = 1728000
[region.sand]
where = 1
model = "darcy"
conductivity = 1e-8
porosity = 0.25
dispersivity = [1, 0.1]
"""
END, FLOW = 3456000, 2e-5


def integral(times, values, kind):
    """From 0 to the end, with the rows' own trapezoids or rectangles."""
    cuts = np.r_[0, times[(times > 0) & (times < END)], END]
    if kind == "linear":
        return np.trapezoid(np.interp(cuts, times, values), cuts)
    return np.diff(cuts) @ values[np.maximum(np.searchsorted(times, cuts[:-1], "right") - 1, 0)]


def save(write, times, values, name="river.csv"):
    write("\n".join(f"{t!r},{v!r}" for t, v in np.c_[times, values].tolist()), name)


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_what_enters_is_the_integral(write, tmp_path, figure, ranks):
    random = np.random.default_rng(1)
    times = np.sort(random.uniform(1e5, END - 1e5, 40))
    values = random.lognormal(0, 1, 40) * (random.random(40) < 0.7) * 1e-6
    save(write, times, values)
    case = write(COLUMN)
    steps = ["time.tolerance=1e-3", "time.step=864000", "time.step=27000"]
    jobs = [
        (case, [f"series.river.interpolation={kind}", f"time.scheme={scheme}", step])
        for kind in ("linear", "step")
        for scheme in ("sdirk4", "sdirk2", "euler")
        for step in steps[scheme == "euler" or (scheme == "sdirk2" and ranks > 1) :]
    ]
    for summary, (_, sets) in zip(run_many(tmp_path, jobs, ranks), jobs, strict=True):
        solute, expected = summary["transport"], integral(times, values, sets[0].split("=")[1])
        misfit = abs(solute["budget"]["inflow"] / (FLOW * expected) - 1)
        assert figure(" ".join(sets), misfit) < 1e-10 and solute["budget"]["error"] < 1e-10
        assert solute["min"] > -1e-15 and solute["max"] <= values.max() * (1 + 1e-9)


@pytest.mark.parametrize("step", [long("time.tolerance=1e-3"), "time.step=864000"])
def test_products_sources_and_wells(solve, write, step):
    """Two series that are on together for a quarter of the time."""
    times = np.arange(0, END, 43200.0)
    save(write, times, np.arange(80) % 2)
    save(write, times, np.arange(80) % 4 == 1, "pump.csv")
    sets = [f'series.{n}={{file="{n}.csv", interpolation="step"}}' for n in ("river", "pump")]

    def sources(*more):
        return solve(COLUMN, *sets, step, *more).summary["transport"]["budget"]["sources"]

    assert sources("well.w.concentration=3 * river(t) * pump") == pytest.approx(3e-6 * END / 4)
    assert sources("region.sand.solute_source=1e-7 * river * (x < 612010)") == pytest.approx(
        1e-7 * END / 2 * 20 * 0.25
    )
    moving = "region.sand.solute_source=1e-7 * (x < 612010 + 10 * river)"
    assert sources(moving) == pytest.approx(1e-7 * END * 30 * 0.25)


@pytest.mark.parametrize("step", ["time.tolerance=1e-3", "time.step=27000"])
def test_a_series_acts_as_its_expression_does(solve, step):
    pulse = 'series.river={times=[0, 1e5, 3e5, 4e6], values=[0, 2, 0, 0], interpolation="step"}'
    a = solve(COLUMN, pulse, step, output="a")
    b = solve(COLUMN, pulse, step, "boundary.left.concentration=2 * (1e5 <= t < 3e5)")
    assert history_of(a.output)["mass"] == pytest.approx(history_of(b.output)["mass"], rel=1e-7)


def test_a_finely_sampled_wave_takes_few_steps(solve, write, figure):
    times = np.linspace(0, END, 50001)
    save(write, times, 35 + np.sin(times / 2e5))
    common = ("transport.initial=35", "probes.p=[612010, 1]")
    found = solve(COLUMN, *common, output="a").summary
    wave = "boundary.left.concentration=35 + sin(t / 2e5)"
    exact = solve(COLUMN, *common, wave, "time.tolerance=1e-6").summary
    assert figure("steps", found["transport"]["steps"]) < 200
    assert found["probes"]["p"]["concentration"] == pytest.approx(
        exact["probes"]["p"]["concentration"], abs=1e-3
    )


def test_an_exact_solution_may_use_a_series(solve):
    ramp = "series.river={times=[0, 1e6, 2e6], values=[1, 3, 2]}"
    sets = ("transport.exact=river", "well.w.concentration=river")
    errors = solve(COLUMN, ramp, *sets).summary["errors"]["transport"]
    assert errors["concentration"] < 1e-8


def test_check_prints_the_clock_and_the_series(write):
    write("2024-01-01,1\n2024-01-11,3", "river.csv")
    done = brinkflow_command("check", write(COLUMN), sets=["series.river.unit=second"])
    assert "clock: t = 0 at 2024-01-01 00:00:00, and t counts seconds" in done.stdout
    assert "series river: 2 values from t = 0 to 864000, 1 to 3" in done.stdout
    assert "(2024-01-01 00:00:00 to 2024-01-11 00:00:00)" in done.stdout


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("interface.beavers_joseph=river", "cannot depend on t, as the series 'river' does"),
        ("boundary.left.concentration=rivr", "Did you mean 'river'"),
        ("boundary.left.concentration=river(t - 1)", "no argument but t"),
        ("parameters.river=1", "series.river: an expression cannot use this name"),
    ],
)
def test_misuse_is_refused(solve, write, override, message):
    save(write, [0, END], [1, 1])
    with pytest.raises(InputError, match=message):
        solve(COLUMN, override)


@pytest.mark.parametrize(("kind", "count"), [long("step", 365), long("linear", 3653)])
def test_ten_years_of_daily_values(solve, write, figure, kind, count):
    """The run goes through `count` of the days."""
    values = np.random.default_rng(2).lognormal(0, 0.5, 3654)
    days = np.datetime64("2015-01-01") + np.arange(3654)
    write("\n".join(f"{d},{v!r}" for d, v in zip(days, values.tolist(), strict=True)), "river.csv")
    sets = [f'series.river={{file="river.csv", unit="second", interpolation="{kind}"}}']
    solute = solve(COLUMN, *sets, f"time.end={86400 * count}", "output={}").summary["transport"]
    expected = np.trapezoid(values[: count + 1]) if kind == "linear" else values[:count].sum()
    assert solute["budget"]["inflow"] == pytest.approx(FLOW * 86400 * expected, rel=1e-10)
    figure("steps, and matrices", (solute["steps"], solute["setups"]))


@pytest.mark.long
def test_a_million_rows_and_no_more(solve, write):
    times, values = np.linspace(0, END, 10**6), np.random.default_rng(3).random(10**6)
    save(write, times, values)
    budget = solve(COLUMN, "time.step=86400").summary["transport"]["budget"]
    assert budget["inflow"] == pytest.approx(FLOW * np.trapezoid(values, times), rel=1e-10)
    save(write, np.r_[times, 2 * END], np.r_[values, 0])
    with pytest.raises(InputError, match="more rows than the limit of 1000000"):
        solve(COLUMN)
