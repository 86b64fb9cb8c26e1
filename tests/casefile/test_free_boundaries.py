"""Bad input for water tables, rivers, lakes, wells and maps is refused with its key and a cure."""

import re

import pytest
from meshfiles import msh

from brinkflow.cli import main

GROUND = """
units = { length = "m", time = "s" }
mesh = { rectangle = [[0, 0], [10, 2]], cells = [5, 2] }
region.sand = { where = 1, model = "darcy", hydraulic_conductivity = 1e-5 }
boundary.left.head = 12
boundary.right = { head = 10, bottom = 9, hydraulic_conductance = 1e-6 }
well.w = { at = [5, 1], rate = -1e-7, radius = 0.1 }
"""
TANK = """
units = { length = "m", time = "s" }
mesh = { rectangle = [[0, 0], [4, 1]], cells = [2, 2] }
region.water = { where = 1, model = "brinkman" }
boundary.top = { free_surface = true, initial_head = 1 }
time.end = 1
"""
UNCONFINED, MAP = "region.sand.unconfined=true", "region.sand.thickness=3"
IN_TIME = "region.sand.porosity=0.3", "time.end=1"
CLAY = "region.clay={where='x > 8', model='darcy', hydraulic_conductivity=1e-8}"

OF_GROUND = [
    (["region.sand.unconfined=1"], "sand.unconfined: .*neither true nor false"),
    (["region.sand.specific_yield=0.1"], "specific_yield: .*without `unconfined = true`"),
    ([UNCONFINED, "region.sand.specific_yield=2"], "specific_yield: .*from 0 to 1"),
    ([UNCONFINED, *IN_TIME, "region.sand.specific_yield=0.4"], "specific_yield: .*Give less"),
    ([UNCONFINED, "time.end=1", "region.sand.initial_head=1"], "specific_yield: .*such as 0.2"),
    (["boundary.left.bottom=1"], "left.bottom: .*without `conductance`"),
    (["boundary.right.conductance=1"], "boundary.right: .*Keep one"),
    (["boundary.right.hydraulic_conductance=-1"], "hydraulic_conductance: .*zero or positive"),
    (["boundary.right={hydraulic_conductance=1}"], "hydraulic_conductance: .*or `head`"),
    (["boundary.left.seepage=true"], "boundary.left: seepage and head .*Keep one"),
    (["boundary.left.recharge=1e-9"], "boundary.left: recharge and head .*Keep one"),
    (["boundary.top.seepage=3"], "top.seepage: .*neither true nor false"),
    (["boundary.bottom.recharge=1e-9"], "bottom.recharge: .*Move it to the top"),
    (["boundary.top.evaporation=1e-9"], "top.evaporation: .*negative `recharge`"),
    (["boundary.top.overflow=1"], "top.overflow: .*without `free_surface = true`"),
    (["boundary.top.free_surface=true"], "top.free_surface: .*with `seepage`"),
    (["well.w.radius=0"], "w.radius: .*Make it positive"),
    (["well.w.radius=100"], "w.radius: .*wider than the mesh. Give less"),
    (["well.w.at=[0, 1]"], "w.radius: .*head is given. Move it inside"),
    (["well.w={at=[5, 1], rate=-1, lowest_head=1}"], "w.lowest_head: .*`radius`. Give that"),
    (["well.w.lowest_head=nan"], "w.lowest_head: .*Make it finite"),
    ([*IN_TIME, "well.w.mass_rate=-1"], "w.mass_rate: .*zero or positive"),
    ([*IN_TIME, "region.sand.fixed_concentration='c'"], "fixed_concentration: .*use a name"),
    (["region.sand.thickness='x - 5'"], "sand.thickness: .*Make it positive"),
    ([MAP, UNCONFINED], "sand.unconfined: .*wet thickness"),
    ([MAP, "boundary.top.recharge=1e-9"], "top.recharge: .*region's `source`"),
    ([MAP, "region.sand.where='x < 8'", CLAY], "clay.thickness: .*for every region"),
    ([MAP, *IN_TIME, "fluid.density='1000 + c'"], "fluid.density: .*model a section"),
    ([MAP, "mesh={box=[[0, 0, 0], [1, 1, 1]], cells=[1, 1, 1]}", "well={}"], "thickness: .*Remove"),
]
OF_TANK = [
    (["boundary.top.overflow=0.5"], "top.initial_head: .*Lower it"),
    (["boundary.top.initial_head=-3"], "top.initial_head: .*floor.*Give the level"),
    (["boundary.top={free_surface=true, overflow=-1}"], "top.overflow: .*floor.*Give the level"),
    (["boundary.top={free_surface=true}"], "boundary: nothing sets the level.*`initial_head`"),
    (["boundary.top.evaporation=-1"], "top.evaporation: .*zero or positive"),
    (["boundary.top.head=1"], "boundary.top: free_surface and head .*Keep one"),
    (["boundary.left.head=1"], "top.free_surface: .*Give a velocity there"),
    (["boundary.left.free_surface=true"], "left.free_surface: .*level top.*Leave that part out"),
    (["boundary.left.seepage=true"], "left.seepage: .*`head` or `free_surface`"),
    (["region.water.unconfined=true"], "water.unconfined: .*`free_surface = true`"),
    (["region.water.thickness=1"], "water.thickness: .*Remove the key"),
]


def assert_refused(case, capsys, sets, message):
    arguments = ["run", str(case), "--output", str(case.parent / "out")]
    assert main([*arguments, *(f"--set={each}" for each in sets)]) == 2
    assert re.search(f"error: .*{message}", capsys.readouterr().err)


@pytest.mark.parametrize(("sets", "message"), OF_GROUND)
def test_ground_and_wells(write, capsys, sets, message):
    assert_refused(write(GROUND), capsys, sets, message)


@pytest.mark.parametrize(("sets", "message"), OF_TANK)
def test_lakes(write, capsys, sets, message):
    assert_refused(write(TANK), capsys, sets, message)


def test_a_well_in_a_sharp_corner(write, capsys):
    write(msh([(0, 0), (10, 0), (10, 4)], [(1, [0, 1, 2])], [(2, 1, "sand")]), "wedge.msh")
    sets = ["mesh={file='wedge.msh'}", "boundary={far={where='x > 9.9', head=12}}"]
    sets += ["region.sand={model='darcy', hydraulic_conductivity=1e-5}", "well.w.at=[0, 0]"]
    assert_refused(write(GROUND), capsys, sets, "w.radius: .*corner.*Move it inside")
