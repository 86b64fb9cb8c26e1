"""A site's maps and sections."""

import numpy as np
import pytest
import shapely
from matplotlib import rc_context
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.contour import ContourSet
from matplotlib.text import Text
from support import brinkflow_command

from brinkflow import InputError
from brinkflow.cli import main
from brinkflow.results.folder import Folder
from brinkflow.results.pictures import maps, site_views
from brinkflow.results.pictures.footprints import footprint, top_faces
from brinkflow.results.pictures.options import Options, read_sections
from brinkflow.results.pictures.shading import WATER_COLOUR
from brinkflow.results.pictures.stored import Stored, UprightSection

# Where the ground is wet, the head is 13 + (x + 400) / 1000 to within a millimetre.
SITE = """
units = { length = "m", time = "day" }
mesh = { box = [[-400, 5400000, 0], [0, 5400300, 20]], cells = [4, 3, 4], shape = "prism" }
boundary = { left.head = 13, right.head = 13.4 }
well.near = { screen = [[-200, 5400160, 2], [-200, 5400160, 7]], rate = 0 }
well.far = { screen = [[-330, 5400260, 2], [-330, 5400260, 7]], rate = 0 }

[region]
sand = { where = "z > 10", unconfined = true, GROUND }
lens = { where = "5 < z < 10 and LENS", GROUND }
"deep/gravel" = { where = "z < 5 or (z < 10 and not (LENS))", GROUND }
""".replace("GROUND", 'model = "darcy", hydraulic_conductivity = 1, porosity = 0.25').replace(
    "LENS", "-300 < x < -100 and 5400100 < y < 5400200"
)
ACROSS = [[-500, 5_400_150], [-100, 5_400_150]]


@pytest.fixture
def figures(monkeypatch):
    """The figures that are drawn, by the names of their files."""
    found = {}
    for module in (maps, site_views):
        monkeypatch.setattr(module, "save", lambda _, name, figure: found.update({name: figure}))
    with rc_context():
        yield found


def texts_of(figure):
    return {text.get_text().strip() for text in figure.findobj(Text)}


def contours_of(axes):
    """The points of each set of lines, by level."""
    sets = [each for each in axes.collections if isinstance(each, ContourSet) and not each.filled]
    return [
        {level: path.vertices for level, path in zip(each.levels, each.get_paths(), strict=True)}
        for each in sets
    ]


def test_a_section_and_a_map_show_the_site_where_it_is(solve, figures):
    folder = Folder(solve(SITE).output)
    stored = Stored(folder)
    options = Options(regions=["lens", "deep/gravel"], sections=[ACROSS], format="svg")
    site_views.draw_asked_views(folder, stored, [], options.with_labels(stored.labels))
    assert list(figures) == ["map-lens.svg", "map-deep_gravel.svg", "section.svg"]

    axes = figures["section.svg"].axes[0]
    assert axes.get_xlim() == pytest.approx((0, 300)) and axes.get_aspect() == pytest.approx(5)
    words = texts_of(figures["section.svg"])
    assert {"near (10 m away)", "lens", "dry ground", "water table"} <= words
    assert "Section A–A′, from (-400, 5400150) to (-100, 5400150)" in words
    assert "distance from A (m); vertical exaggeration ×5" in words
    assert not any(word.startswith("far") for word in words)
    heads, table = contours_of(axes)
    along, z = table[0].T
    assert z == pytest.approx(13 + along / 1000, abs=0.01) and np.ptp(along) > 299
    assert heads[13.2][:, 0] == pytest.approx(200, abs=4) and heads[13.2][:, 1].max() < 13.3
    # The lens is a quarter of the section's height, and two thirds of its length.
    image = axes.images[0].get_array()[..., :3]
    [lens] = [p for p in figures["section.svg"].legends[0].get_patches() if "lens" in p.get_label()]
    is_lens = abs(image - 255 * np.array(to_rgb(lens.get_facecolor()))).max(axis=2) <= 1
    assert is_lens.mean() == pytest.approx(1 / 6, rel=0.02)

    axes = figures["map-lens.svg"].axes[0]
    [heads] = contours_of(axes)
    assert heads[13.2][:, 0] == pytest.approx(-200, abs=4)
    assert np.ptp(heads[13.2][:, 1]) == pytest.approx(100, rel=0.03)
    assert {"Head in lens, mean over the thickness", "near", "A′"} <= texts_of(axes)
    assert axes.yaxis.get_major_formatter()(5_400_150, 0) == "5400150"

    # The gravel lies under the lens as well as around it.
    areas = [
        footprint(top_faces(stored, np.flatnonzero(stored.region == number))[1])
        for number in (2, 3)
    ]
    assert areas[0].equals(shapely.box(-300, 5_400_100, -100, 5_400_200))
    assert areas[1].equals(shapely.box(-400, 5_400_000, 0, 5_400_300))

    # Sections at a slant, and in the mesh's own sides.
    for ends in ([[0, 5_400_300], [-400, 5_400_000]], [[-400, 5_400_300], [0, 5_400_300]]):
        section = UprightSection(stored, np.array(ends, float))
        along, z = section.nodes.T
        x = ends[0][0] + along * (ends[1][0] - ends[0][0]) / np.linalg.norm(np.diff(ends, axis=0))
        assert section.cut(stored.nodes[:, 0] + stored.nodes[:, 2]) == pytest.approx(
            x + z, abs=1e-3
        )
        assert section.ends == pytest.approx(np.array(ends), abs=1e-2)

    for asked, cure in (
        (Options(regions=["lenz"]), "Did you mean 'lens'"),
        (Options(sections=[[[1, 0], [9, 0]]]), r"between \(-400, 5400000\) and \(0, 5400300\)"),
        (Options(sections=[[[9, 5_400_100], [99, 5_400_100]]]), "misses the mesh"),
    ):
        with pytest.raises(InputError, match=cure):
            site_views.draw_asked_views(folder, stored, [], asked)


def test_the_ends_of_sections_are_read(tmp_path, capsys):
    assert read_sections(["-1.5,2e3:(4, -5)"]) == [[[-1.5, 2000], [4, -5]]]
    for words, cure in (
        ("-1,2", "0,-50:200,50"),
        ("1,2,3:4,5,6", "two ends in plan"),
        ("-.5,nan:1,1", "cannot read"),
        ("-1,2:-1,2", "one point"),
    ):
        assert main(["plot", str(tmp_path), "--section", words]) == 2
        assert cure in capsys.readouterr().err


@pytest.mark.long
def test_the_command_draws_a_site_in_each_format(solve):
    output = solve(SITE, 'solute.dye.initial="x < -300"', "time={end=1, step=1}").output
    (output / "map.svg").write_text("mine")
    brinkflow_command("plot", output, "--format", "pdf")
    usual = {"map", "section", "concentration-dye-map", "concentration-dye-section", "head", "mesh"}
    assert usual <= {path.stem for path in output.glob("*.pdf")} and not list(output.glob("*.png"))
    assert all(path.read_bytes().startswith(b"%PDF") for path in output.glob("*.pdf"))
    views = "--section", "-400,5400150:0,5400150", "--section", "-50,5400000:-50,5400300"
    done = brinkflow_command("plot", output, *views, "--region", "sand", "--format", "svg")
    assert "section-B.svg" in done.stderr and ".pdf" not in done.stderr
    assert "Head in sand, mean over the wet thickness" in (output / "map-sand.svg").read_text()
    solve(SITE)
    assert [path.name for path in output.iterdir() if path.suffix in (".pdf", ".svg")] == [
        "map.svg"
    ]


LAYER = """
units = { length = "m", time = "day" }
mesh = { rectangle = [[0, 0], [100, 40]], cells = [5, 2] }
boundary = { left.head = 10, right.head = 0 }
pathlines.river = { boundary = "left", count = 10, zones = [50] }

[region.sand]
where = 1
model = "darcy"
thickness = 5
hydraulic_conductivity = 1
porosity = 0.25
"""


def test_pathlines_and_zones_show_in_2d(solve, figures):
    """The water moves east at 0.4."""
    folder = Folder(solve(LAYER, "output.fields=['head']").output)
    stored = Stored(folder)
    maps.draw_maps(folder, stored, [], Options().with_labels(stored.labels))
    for name in ("head.png", "map.png"):
        assert {"zone of 50 days", "pathlines river, to right (100 %)"} <= texts_of(figures[name])
        axes = figures[name].axes[0]
        [lines] = [line for line in axes.lines if line.get_zorder() == 4]
        assert (abs(lines.get_xdata() - 100) < 1e-6).sum() == 10
        [zone] = [patch for patch in axes.patches if 0 < patch.get_facecolor()[3] < 1]
        assert zone.get_path().get_extents().intervalx == pytest.approx([0, 20], abs=0.5)
    with pytest.raises(InputError, match="in 2D"):
        site_views.draw_asked_views(folder, stored, [], Options(sections=[[[0, 0], [9, 9]]]))


VALLEY = """
units = { length = "m", time = "day" }
boundary = { sides.head = 8, lake_surface.head = 8, brook.head = 8 }
region.lake = { model = "brinkman", viscosity = 86400 }
region.sand = { model = "darcy", hydraulic_conductivity = 1, unconfined = true }

[site]
crs = "EPSG:32632"
outline = [[500000, 5300000], [500400, 5300300]]
size = 200
top = 10
layers = [{ name = "sand", bottom = 0 }]
lake.lake = { shore = [[500100, 5300100], [500200, 5300200]], level = 8, depth = 3, size = 100 }
zone.brook = { area = [[500300, 5299000], [500350, 5301000]], size = 200 }
"""


def test_a_site_at_rest_shows_its_lake_and_its_river(solve, figures):
    folder = Folder(solve(VALLEY).output)
    stored = Stored(folder)
    assert site_views.is_flat_site(stored)
    views = site_views.usual_views(folder, stored, Options().with_labels(stored.labels))
    views.draw_flow([None], {"A": site_views.sections_through(stored, None)[0]})
    words = texts_of(figures["map.png"])
    assert {"Water table", "lake\n8.00 m", "brook", "easting (m), in EPSG:32632"} <= words
    axes = figures["map.png"].axes[0]
    assert not contours_of(axes)
    waters = [p for p in axes.patches if p.get_facecolor() == to_rgba(WATER_COLOUR)]
    assert [patch.get_path().get_extents().bounds for patch in waters] == [
        pytest.approx(box)
        for box in ((500_300, 5_300_000, 50, 300), (500_100, 5_300_100, 100, 100))
    ]
    title = "Section A–A′, from (500000, 5300150) to (500400, 5300150)"
    assert {title, "brook"} <= texts_of(figures["section.png"])
