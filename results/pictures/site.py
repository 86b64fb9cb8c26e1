"""The picture of a site before it is solved: its cells in plan, and two upright sections."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps, rc_context
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from brinkflow.casefile.problem import Point, WellData
from brinkflow.core.arrays import Floats, Ints
from brinkflow.meshes.sites.columns import Columns
from brinkflow.results.pictures.lettering import set_style

#: What the file says of its maker, by which it is known again.
MAKER = "brinkflow check"
_WATER = "#7fb8e6"
_LAYERS = ("#ecd9a0", "#a98f78", "#e3a869", "#b7b7a4", "#c98b7f", "#cfd8a8", "#9a94ad", "#d9c2b0")
_LAND = LinearSegmentedColormap.from_list("land", ["#a9cc9c", "#eee8bc", "#c9a27e"])
_HALO = [withStroke(linewidth=2.5, foreground="white")]
#: The cells' edges are drawn while there are no more than so many.
_MOST_CELLS = 20_000
#: A section shows the wells and probes that are this near, as a share of its length.
_BESIDE = 0.03


@dataclass(frozen=True)
class _Section:
    """An upright plane through a point in plan, along a unit vector."""

    name: str
    through: Floats
    along: Floats

    def coordinates(self, points: Any) -> tuple[Floats, Floats]:
        """How far points (..., 2 or 3) lie along the plane, and to its left."""
        x, y = np.moveaxis(np.asarray(points)[..., :2] - self.through, -1, 0)
        return x * self.along[0] + y * self.along[1], y * self.along[0] - x * self.along[1]


def site_picture(
    columns: Columns, wells: Sequence[WellData], probes: Mapping[str, Point], unit: str | None
) -> bytes:
    """The picture as PNG. `unit` is that of lengths, if the case names one."""
    site, suffix = columns.site, f" ({unit})" if unit else ""
    marks = [(well.name, np.array(well.at), "o", "#c1121f") for well in wells]
    marks += [(name, np.array([at]), "^", "black") for name, at in probes.items()]
    with rc_context():
        set_style([*columns.region_names, *(z.name for z in site.zones), *(m[0] for m in marks)])
        width, height = np.ptp(columns.plan.points, axis=0)
        plan_height = float(np.clip(8.5 * height / width, 2.5, 8))
        figure = Figure(figsize=(10.5, plan_height + 5.5), layout="constrained")
        plan, *cuts = figure.subplots(3, height_ratios=[plan_height, 2.2, 2.2])
        _draw_plan(plan, columns, marks, suffix)
        for axes, section in zip(cuts, _sections(columns), strict=True):
            _draw_section(axes, plan, columns, section, marks, suffix)
        keys = [Patch(color=color) for color in _colors(columns)]
        figure.legend(keys, columns.region_names, loc="outside lower center", ncols=6)
        file = io.BytesIO()
        figure.savefig(file, format="png", dpi=120, metadata={"Software": MAKER})
    return file.getvalue()


def _colors(columns: Columns) -> list[str]:
    """Those of the regions."""
    layers = [_LAYERS[i % len(_LAYERS)] for i in range(len(columns.site.layers))]
    return layers + [_WATER] * len(columns.site.lakes)


def _label(axes: Any, text: str, at: Any, **style: Any) -> None:
    style = {"xytext": (5, 5), "textcoords": "offset points", "path_effects": _HALO} | style
    axes.annotate(text, at, **style)


def _draw_plan(axes: Any, columns: Columns, marks: list[Any], suffix: str) -> None:
    site, plan = columns.site, columns.plan
    corners: Any = plan.points[plan.triangles]
    top = np.full(len(corners), -np.inf)
    np.maximum.at(top, columns.triangle, columns.roof.mean(axis=1))
    on_land = plan.owner < 0
    if on_land.any():
        land = PolyCollection(corners[on_land], array=top[on_land], cmap=_LAND, edgecolors="face")
        axes.add_collection(land)
        axes.figure.colorbar(land, ax=axes, label=f"height of the land{suffix}", shrink=0.7)
    for index, feature in enumerate(site.features):
        number, own = index - len(site.lakes), corners[plan.owner == index]
        color = _WATER if number < 0 else colormaps["tab10"]((0, 4, 1, 6, 9, 8)[number % 6])
        axes.add_collection(PolyCollection(own, color=color, linewidths=0.5))
        _label(axes, feature.name, _middle(columns, index), style="italic")
    if len(corners) <= _MOST_CELLS:
        axes.triplot(*plan.points.T, plan.triangles, color="black", linewidth=0.3, alpha=0.45)
    for lake in site.lakes:  # the shore as it is given, beside that of the cells
        shore = lake.area.boundary
        rings = [np.array(ring.coords) for ring in getattr(shore, "geoms", [shore])]
        axes.add_collection(LineCollection(rings, color="#14508c", linewidths=0.9), autolim=False)
    for name, at, marker, color in marks:
        axes.plot(*at[:, :2].T, marker=marker, color=color, markeredgecolor="white", zorder=4)
        _label(axes, name, at[0, :2])
    axes.set(aspect="equal", xlabel=f"x{suffix}", ylabel=f"y{suffix}")
    axes.set_title(f"{len(corners):,} triangles in plan, and {len(columns.triangle):,} cells")
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.margins(0.04)


def _middle(columns: Columns, owner: int | None) -> Floats:
    """A point well within a lake or a zone; or, for None, within the site."""
    plan = columns.plan
    corners = plan.points[plan.triangles if owner is None else plan.triangles[plan.owner == owner]]
    centres, middle = (
        corners.mean(axis=1),
        (corners.min(axis=(0, 1)) + corners.max(axis=(0, 1))) / 2,
    )
    return centres[np.linalg.norm(centres - middle, axis=1).argmin()]


def _sections(columns: Columns) -> list[_Section]:
    """Two at right angles. They pass through the first well and the first lake, if any."""
    site = columns.site
    places = [np.array(at[0]) for at in site.wells if shapely.contains_xy(site.outline, *at[0])][:1]
    places.append(_middle(columns, 0 if site.features else None))
    along = places[-1] - places[0]
    if not (site.lakes and along.any()):
        along = np.array([1.0, 0.0])
    along = along / np.linalg.norm(along) * (1 if along[0] >= 0 else -1)
    return [_Section("A", places[0], along), _Section("B", places[0], along[::-1] * [-1, 1])]


def _cut(columns: Columns, section: _Section) -> tuple[Floats, Ints]:
    """The quadrilaterals in which a section cuts the cells, (n, 4, 2), and those cells' regions."""
    corners = columns.plan.triangles[columns.triangle]
    along, beside = (each[corners] for each in section.coordinates(columns.plan.points))
    is_left = beside > 0
    cell, start = np.nonzero(is_left != np.roll(is_left, -1, axis=1))  # two edges of each cut cell
    end = (start + 1) % 3
    share = beside[cell, start] / (beside[cell, start] - beside[cell, end])
    distance, roof, floor = (
        ((1 - share) * each[cell, start] + share * each[cell, end]).reshape(-1, 2)
        for each in (along, columns.roof, columns.floor)
    )
    outlines = np.stack([distance[:, [0, 1, 1, 0]], np.c_[roof, floor[:, ::-1]]], axis=2)
    return outlines, columns.region[cell[::2]]


def _draw_section(
    axes: Any, plan: Any, columns: Columns, section: _Section, marks: list[Any], suffix: str
) -> None:
    """Draw a section, and its trace on the `plan`."""
    outlines, region = _cut(columns, section)
    first, last = outlines[..., 0].min(), outlines[..., 0].max()
    outlines[..., 0] -= first
    colors = np.array(_colors(columns))[region]
    edges = (0, 0, 0, 0.4) if len(outlines) <= _MOST_CELLS else "face"
    axes.add_collection(PolyCollection(list(outlines), facecolors=colors, edgecolors=edges, lw=0.3))
    for name, at, marker, color in marks:
        along, beside = section.coordinates(at)
        if abs(beside).min() <= _BESIDE * (last - first):
            axes.plot(along - first, at[:, 2], marker=marker, color=color, markersize=4, lw=2)
            _label(axes, name, (along[0] - first, at[0, 2]))
    names = section.name, f"{section.name}′"
    axes.set(xlabel=f"distance from {names[0]} toward {names[1]}{suffix}", ylabel=f"z{suffix}")
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.margins(0.01, 0.05)
    axes.autoscale_view()

    ends = section.through + np.outer([first, last], section.along)
    plan.plot(*ends.T, color="black", linestyle="--", linewidth=0.8)
    for name, end in zip(names, ends, strict=True):
        _label(plan, name, end, weight="bold", xytext=(2, 2))
