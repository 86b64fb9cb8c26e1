"""The plans and sections in which a report shows the fields, and the lines that are drawn on them.

A view turns a frame's field into an image: an array with a row for each line of pixels, from the
bottom. It is NaN outside the mesh.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import shapely
from scipy.ndimage import distance_transform_edt

from brinkflow.casefile.pathlines import TIME
from brinkflow.core.arrays import Flags, Floats
from brinkflow.results.gis.columns import Columns, whole_maps
from brinkflow.results.gis.grid import Grid
from brinkflow.results.pictures.dry_ground import water_table_in
from brinkflow.results.pictures.footprints import footprint
from brinkflow.results.pictures.scene import MOST_LABELS, Scene
from brinkflow.results.pictures.stored import Plane, Stored, UprightSection
from brinkflow.results.report.wording import Wording, number, percent

#: The field that is the size of the velocity.
SPEED = "the speed"
#: A section's image has every so many of its `Pixels`; and a plan so many along its longer side.
_STRIDE = 2
_PLAN_PIXELS = 280
#: A set of lines that has more points is left out.
_MOST_POINTS = 12_000
_MOST_PATHLINES = 40
#: The room for a contour's label, as shares of a map's width.
_LABEL_SIZE = np.array([0.09, 0.04])
_PATHLINE_COLOURS = ("#4a148c", "#00695c", "#263238", "#1a49c4", "#8d4b00", "#827717")
_ZONE_COLOURS = ("#b3261e", "#d9730d", "#b58900")


@dataclass(frozen=True)
class Pen:
    """How a line is drawn, and its words in the legend, if it has any."""

    colour: str
    width: float = 1.0
    dash: str = "solid"
    words: str = ""


_OUTLINE = Pen("#30363d")
_CONTACT = Pen("#6e7781", 0.8)
_SHORE = Pen("#1565a8", 1.6, words="edge of open water")
_RIVER = Pen("#1565a8", 1.0, words="river or drain")
_SITE_ZONE = Pen("#6d4c21", 1.0, "dash")
_SCREEN = Pen("#c1121f", 4.0)
_TRACE = Pen("#1f2328", 1.0, "dashdot", "line of the section")


@dataclass(frozen=True)
class Image:
    """A field in one frame.

    Attributes:
        is_dry: Whether each pixel shows dry ground.
        pressure: An image whose contour at zero is the water table, if the view shows one.
    """

    values: Floats
    is_dry: Flags
    pressure: Floats | None = None


class View(ABC):
    """A plan or a section.

    Attributes:
        x, y: The centres of the columns and rows of its images.
        box: The lowest and the highest coordinates; shape (2, 2).
        stretch: The length of a unit along y, over that along x.
    """

    def __init__(
        self, x: Floats, y: Floats, box: Floats, stretch: float, labels: list[str]
    ) -> None:
        self.x, self.y, self.box, self.stretch = x, y, box, stretch
        self._labels = labels
        self._pixel = np.ptp(box, axis=0) / [len(x), len(y)]
        self._lines: list[dict[str, Any]] = []
        self._pathlines: list[dict[str, Any]] = []
        self._texts: list[dict[str, Any]] = []

    @abstractmethod
    def images(self, name: str, frames: Sequence[int]) -> list[Image]:
        """A field, or SPEED, in these frames."""

    @abstractmethod
    def _shows(self, name: str) -> str:
        """What the view shows of this field; "" if that needs no words."""

    def title(self, name: str) -> str:
        """The words above the view, which also tell whether it is stretched."""
        axis, factor = max(
            ("upward", self.stretch), ("sideways", 1 / self.stretch), key=lambda each: each[1]
        )
        stretch = f"Stretched {axis} {number(factor, 2)} times" * (factor > 1.01)
        return ". ".join(filter(None, [self._shows(name), stretch]))

    def labels_along(self, lines: dict[str, Floats]) -> list[dict[str, Any]]:
        """Texts, each at a place on its line (points, 2) that covers no other, if it has one."""
        sides = np.ptp(self.box, axis=0) * [1, self.stretch]
        size = _LABEL_SIZE * max(sides[0], 1.6 * sides[1]) / [1, self.stretch]
        taken = [(each["x"], each["y"]) for each in self._texts]
        texts = []
        for text, line in lines.items():
            tried = line[(len(line) * np.array([0.5, 0.3, 0.7, 0.15, 0.85])).astype(int)]
            is_free = ((tried - self.box[0] > size / 2) & (self.box[1] - tried > size / 2)).all(1)
            is_free &= (abs(tried[:, None] - np.reshape(taken, (-1, 2))) > size).any(2).all(1)
            if is_free.any():
                [x], [y] = self.coordinates(tried[is_free][:1])
                taken.append((x, y))
                texts.append({"text": text, "x": x, "y": y, "kind": "level"})
        return texts

    def as_json(self) -> dict[str, Any]:
        """All that is the same in each frame."""
        return {
            "x": [float(self.x[0]), float(np.ptp(self.x) / max(len(self.x) - 1, 1)), len(self.x)],
            "y": [float(self.y[0]), float(np.ptp(self.y) / max(len(self.y) - 1, 1)), len(self.y)],
            "box": self.box.T.tolist(),
            "stretch": self.stretch,
            "labels": self._labels,
            "lines": self._lines,
            "pathlines": self._pathlines,
            "texts": self._texts,
        }

    def line(self, parts: Iterable[Floats], pen: Pen) -> list[dict[str, Any]]:
        """Lines of shape (points, 2) as one, with gaps between them and no more points or digits
        than show. The list is empty if there are none, or too many."""
        in_pixels = [(part - self.box[0]) / self._pixel for part in parts if len(part) > 1]
        simple = shapely.simplify(
            [shapely.LineString(each) for each in in_pixels], 0.15, preserve_topology=False
        )
        points, part = shapely.get_coordinates(simple, return_index=True)
        if not 0 < len(points) <= _MOST_POINTS:
            return []
        gaps = np.flatnonzero(np.diff(part)) + 1
        x, y = self.coordinates(np.insert(self.box[0] + points * self._pixel, gaps, np.nan, axis=0))
        return [{"x": x, "y": y, **vars(pen)}]

    def coordinates(self, points: Floats) -> list[list[float | None]]:
        """The x and the y of some points, to a tenth of a pixel. NaN becomes None."""
        decimals = [1 - math.floor(math.log10(size)) for size in self._pixel]
        return [
            [None if math.isnan(value) else round(value, count) for value in along]
            for along, count in zip(points.T.tolist(), decimals, strict=True)
        ]

    def _write(self, text: str, at: Any, kind: str) -> None:
        """`kind` is "well" or "probe" for the name of a mark, "area" or "end" for words alone."""
        [x], [y] = self.coordinates(np.array([at], float))
        self._texts.append({"text": text, "x": x, "y": y, "kind": kind})

    def _draw_marks(self, marks: dict[str, Any]) -> None:
        for kind in ("wells", "probes"):
            for name, points in marks.get(kind, {}).items():
                ends = np.array(points, float)[:, :2]
                if np.ptp(ends, axis=0).any():
                    self._lines += self.line([ends], _SCREEN)
                self._write(name, ends[ends[:, 1].argmax()], kind.removesuffix("s"))

    def _draw_pathlines(self, stored: Stored, words: Wording) -> None:
        """Draw some of the lines, in a colour for each place where they end; and their zones."""
        colours = cycle(_PATHLINE_COLOURS)
        for group in stored.pathlines[:3]:
            ends = np.array(group.ends)
            shares = {end: float(group.weights[ends == end].sum()) for end in set(group.ends)}
            for end in sorted(shares, key=lambda end: (-shares[end], end))[:4]:
                own = np.flatnonzero(ends == end)
                count = 1 + len(own) * _MOST_PATHLINES // len(ends)
                shown = np.random.default_rng(0).permutation(own)[:count]
                where = f"{'from' if group.is_backward else 'to'} {end}"
                label = (
                    f"pathlines {'under way' if end == TIME else where} ({percent(shares[end])})"
                )
                pen = Pen(next(colours), 0.7, words=label)
                self._pathlines += self.line((group.lines[i][:, :2] for i in shown), pen)
            for (age, area), colour in zip(group.zones.items(), _ZONE_COLOURS * 2, strict=False):
                pen = Pen(colour, 2.0, words=f"within {words.exactly(age, 'duration')}")
                self._pathlines += self.line(_rings(area), pen)


class Cut(View):
    """Results in 2D, or a plane section of those in 3D."""

    def __init__(self, stored: Stored, plane: Plane, words: Wording, letter: str = "") -> None:
        self._plane = plane
        self._scene = scene = Scene(plane, may_widen=False)
        self._title = (
            f"Section {letter}–{letter}′" if letter else plane.place and f"Section{plane.place}"
        )
        axes = [f"distance from {letter}", "height"] if letter else plane.axes
        labels = [words.label(axis, "length") for axis in axes]
        x, y = scene.centres(_STRIDE)
        super().__init__(x, y, plane.box, scene.stretch, labels)
        self._cell = scene.pixels.cell[::_STRIDE, ::_STRIDE]
        self._draw_outlines()
        self._name_regions(stored)
        if plane is stored:
            self._draw_pathlines(stored, words)
        self._draw_marks(plane.marks)

    def _shows(self, name: str) -> str:
        return self._title

    def images(self, name: str, frames: Sequence[int]) -> list[Image]:
        return [self._image(name, frame) for frame in frames]

    def _image(self, name: str, frame: int) -> Image:
        plane, pixels = self._plane, self._scene.pixels
        if name == SPEED:
            at_nodes = np.linalg.norm(plane.field("velocity", frame), axis=1)
        else:
            at_nodes = plane.field(name, frame)
        is_inside = self._cell >= 0
        # Between its nodes a quadratic may pass its bounds a little.
        values = pixels.image(at_nodes, _STRIDE).clip(at_nodes.min(), at_nodes.max())
        values[~is_inside] = np.nan
        table = water_table_in(plane, frame)
        if table is None:
            return Image(values, np.zeros(values.shape, bool))
        shows = is_inside & table.shows[self._cell]
        pressure = np.where(shows, pixels.image(table.pressure, _STRIDE), np.nan)
        return Image(values, self._scene.dry_pixels(table, _STRIDE), pressure)

    def _draw_outlines(self) -> None:
        plane, pixels = self._plane, self._scene.pixels
        left, right = pixels.sides.T
        on_shore = plane.brinkman[left] != plane.brinkman[right]
        on_contact = (plane.region[left] != plane.region[right]) & ~on_shore
        for chosen, pen in ((on_contact, _CONTACT), (left == right, _OUTLINE), (on_shore, _SHORE)):
            if chosen.any():
                merged = shapely.line_merge(shapely.multilinestrings(pixels.edges[chosen]))
                self._lines += self.line(
                    map(shapely.get_coordinates, shapely.get_parts(merged)), pen
                )

    def _name_regions(self, stored: Stored) -> None:
        """Write each region's name where it has most room, away from the wells and probes."""
        region = np.where(self._cell >= 0, self._plane.region[self._cell], 0)
        for points in (each for kind in self._plane.marks.values() for each in kind.values()):
            for x, y in np.array(points)[:, :2]:
                region[abs(self.y - y).argmin(), abs(self.x - x).argmin()] = 0
        for number_, each in enumerate(stored.regions if 1 < len(stored.regions) <= 12 else (), 1):
            # Words are wider than they are high.
            room = distance_transform_edt(np.pad(region == number_, 1), (1, 0.3))[1:-1, 1:-1]
            if room.max() >= 3:
                rows, columns = np.nonzero(room >= 0.95 * room.max())
                middle = np.lexsort((rows, columns))[len(rows) // 2]
                self._write(each["name"], (self.x[columns[middle]], self.y[rows[middle]]), "area")


class Plan(View):
    """Results in 3D, seen from above. `sections` are drawn as lines, by their letters."""

    def __init__(self, stored: Stored, words: Wording, sections: dict[str, UprightSection]) -> None:
        self._stored = stored
        self._drains = bool(stored.unconfined.any())
        box = stored.box[:, :2]
        shorter, longer = sorted(np.ptp(box, axis=0))
        pixel = float(np.clip(shorter / 20, longer / (4 * _PLAN_PIXELS), longer / _PLAN_PIXELS))
        columns, rows = np.maximum(np.ceil(np.ptp(box, axis=0) / pixel - 1e-6), 2).astype(int)
        self._grid = grid = Grid(box[0, 0], box[1, 1], pixel, int(rows), int(columns))
        aspect = float(np.ptp(box[:, 1]) / np.ptp(box[:, 0]))
        stretch = float(np.clip(aspect, 0.15, 2)) / aspect
        labels = [words.label(axis, "length") for axis in "xy"]
        super().__init__(grid.x, grid.y[::-1], box, stretch, labels)
        self._draw_site()
        self._draw_pathlines(stored, words)
        for letter, section in sections.items():
            self._lines += self.line([section.ends], _TRACE)
            for text, share in ((letter, 0.02), (f"{letter}′", 0.98)):
                self._write(text, np.array([1 - share, share]) @ section.ends, "end")
        self._draw_marks(
            {
                kind: {name: [np.mean(points, axis=0)] for name, points in by_name.items()}
                for kind, by_name in stored.marks.items()
            }
        )

    def _shows(self, name: str) -> str:
        if name == "head" and self._drains:
            return "From above: the water table"
        measure = "highest" if name in self._stored.solutes else "mean"
        return f"From above: the {measure} value over the {'wet ' * self._drains}thickness"

    def images(self, name: str, frames: Sequence[int]) -> list[Image]:
        def of_frame(lines: Columns, frame: int) -> Floats:
            if name == "head" and self._drains:
                return lines.water_table(frame)
            # A mean would hide a plume in one layer.
            return (lines.greatest if name in self._stored.solutes else lines.mean)(name, frame)

        def of_rows(lines: Columns) -> list[Floats]:
            return [1.0 * lines.is_covered(), *(of_frame(lines, frame) for frame in frames)]

        covered, *found = whole_maps(self._stored, self._grid, None, of_rows)[:, ::-1]
        return [Image(values, (covered > 0) & np.isnan(values)) for values in found]

    def _draw_site(self) -> None:
        stored = self._stored
        cell, triangles = stored.top
        self._lines += self.line(_rings(footprint(triangles)), _OUTLINE)
        areas = [
            (stored.regions[n - 1]["name"], footprint(triangles[stored.region[cell] == n]), _SHORE)
            for n in np.unique(stored.region[cell][stored.brinkman[cell]]).tolist()
        ]
        lakes = shapely.union_all([area for _, area, _ in areas])
        for zone in stored.solution.header.site_zones:
            area = shapely.from_wkt(zone["area"]).difference(lakes)
            areas.append((zone["name"], area, _RIVER if zone["is_water"] else _SITE_ZONE))
        for name, area, pen in areas:
            self._lines += self.line(_rings(area), pen)
            if not area.is_empty and len(areas) <= MOST_LABELS:
                self._write(name, area.point_on_surface().coords[0], "area")


def _rings(area: Any) -> list[Floats]:
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(area))]
