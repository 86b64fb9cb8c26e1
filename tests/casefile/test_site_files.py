"""A site's shapes, surfaces and systems of coordinates are right, or refused with the cure."""

import http.server
import json
import os
import sys
import threading

import numpy as np
import pytest
import shapely
from site_cases import CORNER, UTM, Meshed, circle, layers, site_case, write_shapes, write_surface
from support import CASES, execute

from brinkflow import Boundary, InputError, Lake, Membrane, Mesh, Region, Zone
from brinkflow.casefile.resolve import resolve

SQUARE = [CORNER, CORNER + 1000]
POND = shapely.box(200, 200, 600, 600).difference(shapely.box(350, 350, 450, 450))
PONDS = shapely.MultiPolygon([POND, shapely.box(700, 700, 900, 800)])


def on_map(**keys):
    return site_case(**{"crs": UTM, "outline": SQUARE} | keys)


def with_lake(shore, depth=4, **keys):
    return on_map(lake={"lake": Lake(shore=shore, level=20, depth=depth)}, **keys)


@pytest.mark.parametrize(
    ("name", "crs", "says"),
    [
        ("a.shp", UTM, True),
        ("a.shp", UTM, False),
        ("a.shp", "EPSG:4326", True),
        ("a.gpkg", "EPSG:3035", True),  # whose first axis points north
        ("a.geojson", "EPSG:4326", False),
        ("a.geojson", "EPSG:32633", True),
        ("a.geojson", UTM, False),
    ],
)
def test_a_shape_with_a_hole_and_two_parts_in_any_system(tmp_path, name, crs, says):
    shapes = {"ours": PONDS, "other": shapely.MultiPolygon([shapely.box(0, 0, 50, 50)])}
    shore = write_shapes(tmp_path / name, shapes, crs, says) | {"where": "name = 'ours'"}
    meshed = Meshed(with_lake(shore))
    wet = meshed.plan.points[meshed.plan.triangles[meshed.plan.owner == 0]] - CORNER
    assert shapely.union_all(shapely.polygons(wet)).symmetric_difference(PONDS).area < 5
    assert meshed.volume["lake"] == pytest.approx(4 * 170_000, rel=1e-5)


def test_an_outline_with_a_hole_and_two_parts_gives_the_site_its_system(tmp_path):
    case = site_case(outline=write_shapes(tmp_path / "a.gpkg", {"site": PONDS}))
    meshed = Meshed(case)
    assert resolve(case).crs == UTM and meshed.mesh.piece.max() == 1
    assert meshed.volume["sand"] == pytest.approx(20 * 170_000)
    assert meshed.upright["sides"] == pytest.approx(20 * (1600 + 400 + 600))


def test_polygons_are_joined_and_lines_are_widened(tmp_path):
    halves = {"a": shapely.box(100, 100, 300, 300), "b": shapely.box(300, 100, 500, 300)}
    reaches = {
        "a": shapely.LineString([(-50, 600), (400, 600)]),
        "b": shapely.LineString([(400, 1200), (400, 600)]),
    }
    zones = {
        "field": Zone(area=write_shapes(tmp_path / "a.shp", halves)),
        "river": Zone(line=write_shapes(tmp_path / "b.shp", reaches), width=20),
    }
    areas = Meshed(on_map(zone=zones)).in_plan
    assert [areas["field"], areas["river"], areas["land"]] == pytest.approx([8e4, 16e3, 904e3])


def test_edges_that_nearly_coincide_leave_no_sliver(tmp_path):
    field = write_shapes(tmp_path / "a.shp", {"a": shapely.box(0.01, 0, 200, 999.98)}, "EPSG:4326")
    case = with_lake(
        [np.add(CORNER, [200.02, 300]), CORNER + 600], zone={"field": Zone(area=field)}
    )
    meshed = Meshed(case)
    assert meshed.plan.lengths.min() > 20
    assert meshed.in_plan["field"] == pytest.approx(2e5, rel=2e-4)


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3035"])
def test_a_surface_is_interpolated_in_its_own_system(tmp_path, crs):
    top = write_surface(tmp_path / "a.tif", lambda x, y: 20 + x / 100 - y / 200, crs)
    points = Meshed(on_map(top=top)).source.points
    (x, y), z = (points[:, :2] - CORNER).T, points[:, 2]
    np.testing.assert_allclose(z[z > 0], (20 + x / 100 - y / 200)[z > 0], atol=1e-4)


def test_rasters_may_be_cut_to_the_shore_and_the_outline(tmp_path):
    def radius(x, y):
        return np.hypot(x - 500, y - 500)

    def ring(x, y):
        return np.where((radius(x, y) > 200) & (radius(x, y) < 480), 20.0, np.nan)

    top = write_surface(tmp_path / "top.tif", ring)
    depth = write_surface(tmp_path / "d.tif", lambda *p: np.where(radius(*p) < 200, 4.0, np.nan))
    shore, outline = (CORNER + circle(500, 500, r) for r in (200, 480))
    volume = Meshed(with_lake(shore, depth, top=top, outline=outline), refine=1).volume
    assert volume["lake"] == pytest.approx(4 * np.pi * 200**2, rel=1e-3)
    assert volume["lake"] + volume["sand"] == pytest.approx(20 * np.pi * 480**2, rel=1e-3)


def test_surfaces_may_be_functions_or_arrays():
    grid = {"array": [[1, 3], [1, 3]], "extent": [[0, 0], [1000, 1000]], "first_row": "top"}
    meshed = Meshed(site_case(top=lambda x: 20 + x[1] / 100, layers=layers(sand=grid)))
    assert meshed.volume["sand"] == pytest.approx(1e6 * (25 - 2))


def test_a_bed_lies_against_each_layer_that_has_no_membrane_of_its_own():
    case = with_lake([CORNER + 200, CORNER + 600], layers=layers(a=18, b=10, c=0))
    case.site.lake["lake"].bed_conductance = 0.5
    case.membrane["liner"] = Membrane(between=["b", "lake"], hydraulic_conductance=1)
    problem = resolve(case)
    found = {
        (each.name, each.regions): each.conductance.evaluate({})[0] * problem.specific_weight
        for each in problem.membranes
    }
    bed = "site.lake.lake"
    assert found == pytest.approx({("liner", (1, 3)): 1, (bed, (3, 0)): 0.5, (bed, (3, 2)): 0.5})


def refusal(case):
    with pytest.raises(InputError) as caught:
        Meshed(case)
    return str(caught.value)


def lake(**keys):
    return Lake(**{"shore": [[200, 200], [600, 600]], "level": 20, "depth": 4} | keys)


BOW = [[0, 0], [1000, 1000], [1000, 0], [0, 1000]]
PATCH = Zone(area=[[300, 300], [400, 400]])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"outline": BOW}, "site.outline: its outline crosses itself or a hole near (500, 500)"),
        ({"outline": [[0, 0], [900, 800], [1000, 0], [0, 300]]}, "crosses itself"),
        ({"outline": [[0, 0], [5, 5], [9, 9]]}, "encloses no area"),
        ({"outline": [[0, 0], [0, 5]]}, "encloses no area"),
        ({"outline": [[0, 0, 0], [5, 5, 5]]}, "is not a pair"),
        ({"outline": None}, "site.outline: the key is missing"),
        ({"outline": "a.shp"}, '{ file = "NAME.shp" }'),
        ({"outline": [[9.0, 47.8], [9.02, 47.81]]}, "If those are degrees"),
        ({"size": 0}, "site.size: the value is 0"),
        ({"size": 1e-3}, "the limit is 200000000"),
        ({"size": 1e-300}, "the limit is 200000000"),
        ({"zone": {"a": Zone(area=[[0, 0], [99, 99]], size=1e-4)}}, "the limit is 200000000"),
        ({"zone": {"a": Zone(line=[[0, 9], [999, 9]], width=1e-7)}}, "the limit is 200000000"),
        ({"zone": {"a": Zone(line=[[0, 0], [999, 0]], width=1e-9, size=1e-6)}}, "the limit is"),
        ({"top": None}, "site.top: the key is missing"),
        ({"top": "20 + z"}, "site.top"),
        ({"top": "sqrt(x - 500)"}, "site.top: the value is nan"),
        ({"layers": []}, "List them from the top"),
        ({"layers": [{"name": "a", "botom": 0}]}, "Did you mean 'bottom'"),
        ({"layers": [{"name": "a", "bottom": 0, "cells": 1001}]}, "the limit of 1000"),
        ({"layers": layers(a=5, b=10)}, "site.layers.b.bottom: it lies nowhere below"),
        ({"layers": 2 * layers(a=5)}, "has a region 'a' already"),
        ({"crs": "EPSG:4326"}, "site.crs: 'EPSG:4326' is not a projection"),
        ({"crs": "nonsense"}, "site.crs: 'nonsense' is no known system"),
        ({"crs": "EPSG:2263"}, "counts in the US survey foot"),
        ({"crs": "EPSG:3857", "outline": [[1e6, 6e6], [1.001e6, 6.001e6]]}, "0.68 m on the ground"),
        ({"lake": {"sand": lake()}}, "has a region 'sand' already"),
        ({"lake": {"a": lake(shore=BOW)}}, "site.lake.a.shore: its outline crosses"),
        ({"lake": {"a": lake(shore=[[2e3, 0], [3e3, 50]])}}, "lies outside the site"),
        ({"lake": {"a": lake(depth=-4)}}, "as a positive number"),
        ({"lake": {"a": lake(level=120)}}, "site.lake.a.level: the land along the shore"),
        ({"lake": {"a": lake(), "b": lake(shore=[[500, 500], [800, 800]])}}, "it overlaps"),
        ({"lake": {"a": lake(), "b": lake(shore=[[600, 200], [800, 800]])}}, "it touches"),
        ({"lake": {"a": lake()}, "zone": {"b": PATCH}}, "site.zone.b: none of it is left"),
        ({"zone": {"land": PATCH}}, "has a boundary 'land' already"),
        ({"zone": {"a": Zone()}}, "give either `area`, or `line` and `width`"),
        ({"zone": {"a": Zone(line=[[0, 0], [9, 9]])}}, "site.zone.a.width: the key is missing"),
    ],
)
def test_bad_keys_are_refused(keys, words):
    assert words in refusal(site_case(**keys))


def test_tables_must_fit_the_site():
    case = site_case()
    case.boundary["top"] = Boundary(recharge=1)
    assert "no such boundary. Choose from: land, sides, base" in refusal(case)
    case = site_case(layers=layers(sand=5, clay=0))
    del case.region["clay"]
    assert "region.clay: the table is missing" in refusal(case)
    case.region["clai"] = Region(model="darcy", conductivity=1)
    assert "Did you mean 'clay'" in refusal(case)
    case.mesh = Mesh(cells=[2, 2])
    assert "mesh.cells: [site] stands instead of [mesh]" in refusal(case)


def test_bad_files_of_shapes_are_refused(tmp_path, write):
    def refused(name, shape=POND, crs=UTM, says=True, **keys):
        shore = write_shapes(tmp_path / name, {"pond": shape}, crs, says)
        return refusal(with_lake(shore | keys))

    assert "must name that" in refused("a.shp", crs="EPSG:4326", says=False)
    assert "crosses itself" in refused("b.gpkg", shapely.Polygon(BOW))
    assert "an open line" in refused("c.shp", shapely.LineString(BOW))
    for name in ("d.shp", "d.gpkg", "d.geojson"):
        assert "no feature meets" in refused(name, where="name = 'lake'")
        assert "Its fields are: name" in refused(name, where="nome = 'pond'")
    write_shapes(tmp_path / "e.gpkg", {"pond": POND}, layer="roads")
    assert "Give one as `layer`. Choose from: roads, e" in refused("e.gpkg")
    assert Meshed(with_lake({"file": tmp_path / "e.gpkg", "layer": "roads"})).volume["lake"] > 0

    in_degrees = write_shapes(tmp_path / "f.geojson", {"pond": POND}, "EPSG:4326", says=False)
    assert "Give a projected system as `site.crs`" in refusal(with_lake(in_degrees, crs=None))
    other = write_shapes(tmp_path / "g.shp", {"site": POND}, "EPSG:32633")
    case = with_lake({"file": tmp_path / "d.shp"}, crs=None, outline=other)
    assert "Say which system the mesh is in, as `site.crs`" in refusal(case)

    write((tmp_path / "d.shp").read_bytes()[:150], "d.shp")
    assert "Export it again" in refusal(with_lake({"file": tmp_path / "d.shp"}))
    (tmp_path / "g.shx").unlink()
    assert "Keep its .shx and .dbf beside it" in refusal(with_lake(other))
    # GDAL would follow either of these to another file.
    pointer = "<OGRVRTDataSource><OGRVRTLayer name='e'><SrcDataSource>e.gpkg</SrcDataSource>"
    linked = POND.__geo_interface__ | {"crs": {"type": "link", "properties": {"href": "a.prj"}}}
    for text, name in ((pointer, "h.shp"), (pointer, "h.json"), (json.dumps(linked), "i.json")):
        assert "is no " in refusal(with_lake({"file": write(text, name)}))


def test_a_surface_with_a_gap_or_too_small_is_refused(tmp_path):
    gap = write_surface(tmp_path / "a.tif", lambda x, y: np.where(abs(x - 500) < 200, np.nan, 20))
    assert "site.top: 'a.tif' has no data at" in refusal(on_map(top=gap))
    small = write_surface(tmp_path / "b.tif", lambda x, y: 0 * x, reach=(0, 980), pixels=98)
    assert "lies outside 'b.tif'" in refusal(on_map(layers=layers(sand=small)))
    in_degrees = write_surface(tmp_path / "c.tif", lambda x, y: 0 * x + 20, "EPSG:4326")
    assert "is in degrees" in refusal(on_map(top=in_degrees, crs=None))


def test_other_cases_load_no_library_of_maps():
    program = (
        f"import sys, brinkflow; brinkflow.load_case({str(CASES / 'strip.toml')!r}); "
        "print({'shapely', 'pyogrio', 'pyproj', 'rasterio'} & set(sys.modules))"
    )
    assert execute([sys.executable, "-c", program]).stdout.strip() == "set()"


def test_a_change_of_datum_fetches_no_grid(write):
    """An activated conda environment turns PROJ's downloads on. Here they would come to us."""
    asked = []

    class Recorder(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    old = {"type": "name", "properties": {"name": "EPSG:4267"}}
    square = shapely.box(-89.56, 43.98, -89.55, 43.99).__geo_interface__
    write(json.dumps(square | {"crs": old}), "a.geojson")
    case = write(
        "site = { crs = 26916, outline.file = 'a.geojson', size = 300, top = 1, "
        "layers = [{ name = 'a', bottom = 0 }] }\nregion.a = { model = 'darcy', conductivity = 1 }"
    )
    program = (
        "from brinkflow.casefile import load, resolve; "
        f"print(resolve.resolve(load.read_case({str(case)!r})).mesh.outline.area)"
    )
    with http.server.HTTPServer(("127.0.0.1", 0), Recorder) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        online = {
            "PROJ_NETWORK": "ON",
            "PROJ_NETWORK_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "PROJ_USER_WRITABLE_DIRECTORY": str(case.parent),
            "no_proxy": "127.0.0.1",
        }
        done = execute([sys.executable, "-c", program], env=os.environ | online)
        server.shutdown()
    assert not asked
    assert float(done.stdout) == pytest.approx(802 * 1111, rel=2e-3)
