"""What is printed, tabled and drawn of peaks and arrivals."""

import json

import numpy as np
import pytest
from matplotlib import rc_context

from brinkflow.convergence_study import study_of
from brinkflow.convergence_tables import tables
from brinkflow.printed_breakthrough import breakthrough_lines
from brinkflow.results.columns import Column
from brinkflow.results.folder import Folder
from brinkflow.results.pictures import charts
from brinkflow.results.pictures.options import Options
from brinkflow.solute_tables import solute_tables

KEY = "transport.breakthrough.well.supply"


def summary_with(curves, **more):
    """A summary of a run up to t = 400, with these tables by well."""
    transport = {"time": 400.0, "min": 0.0, "max": 9.0, "breakthrough": {"well": curves}, **more}
    amounts = {"mass": 0.0, "exchange": {}, "region_mass": {}, "budget": {}}
    return {
        "mesh": {"cells": 1, "area": {"sand": 1.0}},
        "flow": {"mean_pressure": {"sand": 0.0}},
        "probes": {},
        "transport": transport | amounts,
    }


def curve(peak, peak_time, arrival=None, time_above=0.0):
    return {"peak": peak, "peak_time": peak_time, "arrival": arrival, "time_above": time_above}


def lines_of(summary):
    return list(breakthrough_lines(summary, *solute_tables(summary)))


def test_a_run_ends_with_sentences_in_its_units_and_dates():
    curves = {
        "far": curve(1e-15, 3.0),
        "supply": curve(0.25, 200.0, 121.0, 150.0),
        "farm": curve(0.1, 400.0, 300.0, 100.0),
        "side": curve(0.01, 250.0),
    }
    labels = {"units": {"time": "day", "concentration": "mg/L"}, "start": "2024-01-01 00:00:00"}
    assert lines_of(summary_with(curves, limit=0.05) | labels) == [
        "The solute passes its limit of 0.05 mg/L at 2 of the 4 places watched:",
        "  well supply: passes the limit on 2024-05-01 (t = 121 days); peaks at 0.25 mg/L on "
        "2024-07-19 (t = 200 days); above the limit for 150 days",
        "  well farm: passes the limit on 2024-10-27 (t = 300 days); still rising at the end, at "
        "0.1 mg/L; above the limit for 100 days, and still at the end",
        "  well side: within the limit; peaks at 0.01 mg/L on 2024-09-07 (t = 250 days)",
        "  well far: not reached",
    ]


def test_a_steady_state_is_told_only_against_a_limit():
    curves = {"supply": {"peak": 2.0}}
    assert lines_of(summary_with(curves)) == []
    assert lines_of(summary_with(curves, limit=1))[1:] == [
        "  well supply: above the limit; steady at 2"
    ]


def test_converge_follows_an_arrival_that_coarse_meshes_miss():
    arrivals, peaks = [None, 116.0, 104.0, 101.0], [0.5, 1.0, 1.004, 0.999]
    levels = [
        summary_with({"supply": curve(p, 9, t)}) for p, t in zip(peaks, arrivals, strict=True)
    ]
    study = study_of(levels, {}, 1)
    results = json.loads(study.as_json())["results"]
    arrival, peak = results[f"{KEY}.arrival"], results[f"{KEY}.peak"]
    assert arrival["values"] == arrivals
    assert (arrival["order"], arrival["error"]) == pytest.approx((2, 1))
    assert peak["remark"] == "three levels agree to 0.5 %" and peak["error"] >= 0.005
    assert "0.99 %" in tables(study) and "no order" not in tables(study)
    lost = study_of(levels[::-1], {}, 1)
    assert "only on coarser meshes" in tables(lost)


def test_a_pulse_at_the_inlet_does_not_flatten_the_well(tmp_path, monkeypatch):
    time = np.linspace(0, 10, 101)
    history = {
        Column(None, "time"): time,
        Column("concentration", "probe", "inlet"): 1e3 * (time < 1),
        Column("concentration", "concentration.well", "supply"): np.exp(-((time - 6) ** 2)),
    }
    amounts = "mass", "inflow", "outflow", "sources", "sinks", "decayed"
    history |= {Column("concentration", name): 0 * time for name in amounts}
    figures = []
    monkeypatch.setattr(charts, "save", lambda folder, name, figure: figures.append(figure))
    with rc_context():
        options = Options(limits={"concentration": 2.0})
        charts.draw_history(Folder(tmp_path), history, ["concentration"], options)
    _, of_well = figures[0].axes
    assert [line.get_label() for line in of_well.get_lines()] == ["well supply", "limit 2"]
    assert 2 < of_well.get_ylim()[1] < 2.5
