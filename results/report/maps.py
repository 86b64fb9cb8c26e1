"""The report's maps: which fields and frames are shown, in which views, and on what scale.

`page.js` gets each image as whole numbers: 0 outside the mesh, 1 for dry ground, and from 2 on the
steps of its scale. So it can colour a pixel, and also tell its value.
"""

import base64
import json
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.ticker import MaxNLocator

from brinkflow.core.arrays import Floats
from brinkflow.results.gis import contours
from brinkflow.results.gis.grid import why_no_plan
from brinkflow.results.naming import qualified
from brinkflow.results.pictures.choices import Plume, Scale, most_unlike
from brinkflow.results.pictures.site_views import sections_through
from brinkflow.results.pictures.stored import Section, Stored
from brinkflow.results.report.answers import places_of
from brinkflow.results.report.charts import MOST_SOLUTES
from brinkflow.results.report.subject import Solute, Subject
from brinkflow.results.report.views import SPEED, Cut, Image, Pen, Plan, View
from brinkflow.results.report.wording import listed, number

#: The bytes for the frames of all maps; and the most frames of one, by the mesh's dimension.
_BYTES = 3_000_000
_MOST_FRAMES = {2: 60, 3: 24}
#: The steps of a scale, and the numbers that stand before them.
_STEPS = 1000
_OUTSIDE, _DRY, _FIRST_STEP = range(3)
#: About the most values, of all frames together, by which they are compared.
_MOST_SAMPLES = 2_000_000

_SOLUTE_COLOURS = ("#fffdf5", "#ffe9a3", "#fdb45c", "#f27e4b", "#d9506b", "#9c4796")
_HEAD_COLOURS = ("#5fb0a8", "#a5d4b4", "#d7ebc6", "#fbfbe6")
_SPEED_COLOURS = ("#f7fbff", "#c6dbef", "#7db8da", "#3787c0", "#1c5a9e")
_LIMIT = Pen("#1f2328", 1.8, "dot", "the limit")
_WATER_TABLE = Pen("#0077e6", 2.0, words="water table")
_CONTOUR = Pen("#1d4f5c", 0.7)


@dataclass(frozen=True)
class _Field:
    """What one figure shows.

    Attributes:
        name: As `View.images` takes it.
        frames: All that hold it.
        plume: A solute's course; None for a field of the flow.
    """

    name: str
    title: str
    label: str
    frames: list[int]
    views: list[View]
    solute: Solute | None = None
    plume: Plume | None = None


def maps(subject: Subject) -> tuple[list[dict[str, Any]], list[dict[str, Any]], str]:
    """The figures and their views, as JSON holds them; and a sentence on what is left out."""
    fields = _fields(subject)
    views = list(dict.fromkeys(view for field in fields for view in field.views))
    figures = {}
    room = _BYTES
    # What a figure with few frames leaves over goes to the others.
    for done, field in enumerate(sorted(fields, key=lambda field: len(field.frames))):
        figure = _figure(subject, field, room // (len(fields) - done))
        figure["views"] = [views.index(view) for view in field.views]
        room -= len(json.dumps(figure))
        figures[field.name] = figure
    left_out = [solute.name for solute in subject.solutes if solute.field not in figures]
    note = f"There is no map of {listed(left_out)}." if left_out else ""
    return [figures[field.name] for field in fields], [view.as_json() for view in views], note


def _fields(subject: Subject) -> list[_Field]:
    words, stored = subject.words, subject.stored.with_joined_heads()
    in_2d: list[View] = [Cut(stored, stored, words)] if stored.dim == 2 else []
    fields: list[_Field] = []
    for solute in [each for each in subject.solutes if each.field in stored.solutes][:MOST_SOLUTES]:
        plume = stored.plume(solute.field)
        views = in_2d or _views_in_3d(
            subject, stored, _middle_of(stored, plume), "BCDEFG"[len(fields)]
        )
        title = f"Concentration{qualified(' of {}', solute.field)}"
        label = words.label("concentration", "concentration")
        fields.append(
            _Field(solute.field, title, label, plume.frames.tolist(), views, solute, plume)
        )
    if name := stored.potential:
        views = in_2d or _views_in_3d(subject, stored, None, "A")
        label = words.label(name, name)
        fields.append(_Field(name, name.capitalize(), label, stored.frames_with(name), views))
    if in_2d and (frames := stored.frames_with("velocity")):
        label = words.label("speed", "speed")
        fields.append(
            _Field(SPEED, "Speed of the water (in ground, the Darcy flux)", label, frames, in_2d)
        )
    return fields


def _views_in_3d(
    subject: Subject, stored: Stored, middle: Floats | None, letter: str
) -> list[View]:
    """A plan, and a section through the `middle` of a plume. Where z is not up, or nothing tells
    wet ground from dry, there are two sections across the axes."""
    words = subject.words
    if why_no_plan(stored) or (stored.unconfined.any() and not stored.potential):
        through = stored.box.mean(axis=0) if middle is None else middle
        step = 10 ** np.floor(np.log10(np.ptp(stored.box, axis=0) / 30))
        through = (through / step).round() * step + 0.0
        sections = (Section(stored, axis, through[axis]) for axis in (2, 1))
        return [Cut(stored, section, words) for section in sections if len(section.cells)]
    section = sections_through(stored, middle)[0]
    return [Plan(stored, words, {letter: section}), Cut(stored, section, words, letter)]


def _middle_of(stored: Stored, plume: Plume) -> Floats:
    """The centre of a plume, in the last frame in which it stands out."""
    ranges = plume.highs - plume.lows
    frame = plume.frames[np.flatnonzero(ranges >= 0.05 * ranges.max())[-1]]
    c = stored.field(plume.name, frame)[stored.cells].mean(axis=1)
    weights = stored.volumes() * (((c - np.median(c)) / (ranges.max() or 1)) ** 2 + 1e-30)
    return np.asarray(weights @ stored.nodes[stored.cells[:, :4]].mean(axis=1) / weights.sum())


def _figure(subject: Subject, field: _Field, room: int) -> dict[str, Any]:
    """A figure with as many frames as fit in about so many bytes: those that differ most."""
    times = np.array(subject.stored.times)[field.frames]
    scale = _solute_scale(subject, field)
    first = _first_shown(subject, field, scale)
    samples = _samples(subject, field, scale)

    def choose(count: int) -> list[int]:
        if len(times) <= count:
            return list(range(len(times)))
        return sorted({first, *most_unlike(samples, max(count - 1, 1), [first, -1, 0])})

    chosen = choose(_MOST_FRAMES[subject.stored.dim])
    by_view = [view.images(field.name, [field.frames[i] for i in chosen]) for view in field.views]
    colouring = _Colouring(field, [image for images in by_view for image in images], scale)
    frames = {
        i: [colouring.frame(view, image) for view, image in zip(field.views, images, strict=True)]
        for i, *images in zip(chosen, *by_view, strict=True)
    }
    sizes = {i: len(json.dumps(frame)) for i, frame in frames.items()}
    count = len(chosen)
    while count > 3 and (size := sum(sizes[i] for i in chosen)) > room:
        count = max(count * room // size, 3)
        chosen = [i for i in choose(count) if i in frames]

    precision = float(np.diff(times[chosen]).min(initial=subject.end))
    is_timeless = len(field.frames) == 1 and not (field.solute and subject.end)
    left_out = len(times) - len(chosen)
    return {
        "title": field.title,
        "note": f"Of {len(times):,} stored times, it has those that differ most." * bool(left_out),
        "titles": [view.title(field.name) for view in field.views],
        "times": ["" if is_timeless else subject.words.when(t, precision) for t in times[chosen]],
        "hasPathlines": field.solute is None,
        "first": chosen.index(first),
        "frames": [frames[i] for i in chosen],
        **colouring.as_json(),
    }


def _solute_scale(subject: Subject, field: _Field) -> Scale | None:
    """Logarithmic for a plume that fades, or that is far above its limit."""
    if not (field.plume and field.solute):
        return None
    low, high = float(field.plume.lows.min()), float(field.plume.highs.max())
    scale, limit = field.plume.scale(subject.words.options), field.solute.limit
    if limit and 30 * limit < high and low < limit / 10:
        return Scale(field.label, "", limit / 100, high, is_log=True)
    if scale.is_log and not scale.background:
        return Scale(field.label, "", min(scale.low, (limit or high) / 10), high, is_log=True)
    return Scale.linear(field.label, "", [low, high] if low or high else [0, limit or 1])


def _first_shown(subject: Subject, field: _Field, scale: Scale | None) -> int:
    """The index of the frame that shows before the slider is moved, and that is printed. For a
    solute with a limit, it is the one nearest to the peak at the foremost place."""
    if not (scale and field.plume and field.solute):
        return len(field.frames) - 1
    for place in places_of(subject, field.solute) if field.solute.limit else ():
        if place.is_reached and "peak_time" in place.findings:
            return int(abs(field.plume.times - place.findings["peak_time"]).argmin())
    return field.plume.chosen(scale, 1)[0] if len(field.frames) > 1 else 0


def _samples(subject: Subject, field: _Field, scale: Scale | None) -> Floats:
    """Numbers by which to tell how much frames differ; shape (frames, samples).

    They are the field at some nodes. The time counts a little too, so no long gap is left.
    """
    stored = subject.stored
    count = int(np.clip(_MOST_SAMPLES // len(field.frames), 100, 4000))
    if scale and field.plume:
        rows = scale.shares(field.plume.samples[:, :count])
    else:
        some = np.random.default_rng(0).integers(len(stored.nodes), size=count)
        name = "velocity" if field.name == SPEED else field.name
        rows = np.array([stored.field(name, frame)[some].ravel() for frame in field.frames])
    rows = rows - rows[-1]
    rows /= np.linalg.norm(rows, axis=1).max() or 1
    return np.column_stack([rows, np.array(stored.times)[field.frames] / (subject.end or 1)])


class _Colouring:
    """The scale and the contours that all images of a figure share.

    Args:
        scale: A solute's. That of the flow is found from the images.
    """

    def __init__(self, field: _Field, images: Sequence[Image], scale: Scale | None) -> None:
        self._field = field
        self._limit = field.solute.limit if field.solute else None
        self._levels: Floats = np.zeros(0)
        self._colours: Sequence[str] = _SOLUTE_COLOURS
        #: The values that the steps span, and those that the colours do.
        self._steps = self._shown = scale or Scale.linear("", "", [0])
        if scale:
            return
        wet = [image.values[~image.is_dry & np.isfinite(image.values)] for image in images]
        if not any(map(len, wet)):
            return
        least = min(float(each.min()) for each in wet if len(each))
        greatest = max(float(each.max()) for each in wet if len(each))
        some = np.concatenate([each[:: len(images)] for each in wet])
        low, slow, high = np.percentile(some, (0.5, 25, 99.5)).tolist()
        if field.name == SPEED:
            self._colours = _SPEED_COLOURS
            self._steps = Scale.linear("", "", [0, greatest or 1])
            self._shown = Scale.linear("", "", [0, high or greatest or 1])
            if 0 < 30 * slow < high:  # as in ground beside open water
                low = max(low, 1e-8 * high)
                self._steps = self._shown = Scale("", "", low, greatest, is_log=True)
            return
        # The tip of a well's cone would take most of the colours.
        self._colours = _HEAD_COLOURS
        self._steps = Scale.linear("", "", [least, greatest])
        is_flat = high - low <= 1e-9 * max(abs(low), abs(high))
        self._shown = self._steps if is_flat else Scale.linear("", "", [low, high])
        self._levels = contours.even_levels([np.array([low, low, high, high])])

    def frame(self, view: View, image: Image) -> dict[str, Any]:
        """One image, with its contours and its water table."""
        # A solute shows in dry ground too, which it passes.
        is_blank = image.is_dry & (np.isnan(image.values) | (self._field.solute is None))
        values = np.where(is_blank, np.nan, image.values)
        lines = []
        if image.pressure is not None:
            lines += view.line(_contour(view, image.pressure, 0), _WATER_TABLE)
        if self._limit is not None:
            lines += view.line(_contour(view, values, self._limit), _LIMIT)
        settled = contours.settled(values, self._levels)
        by_level = {level: _contour(view, settled, level) for level in self._levels.tolist()}
        lines += view.line([line for each in by_level.values() for line in each], _CONTOUR)
        longest = {level: max(found, key=len) for level, found in by_level.items() if found}
        texts = view.labels_along(
            {number(level, 10): line for level, line in longest.items() if len(line) > 40}
        )

        steps = _FIRST_STEP + np.rint(_STEPS * self._steps.shares(values))
        codes = np.where(is_blank, _DRY, np.nan_to_num(steps, nan=_OUTSIDE))
        return {
            "image": packed(codes),
            "lines": lines,
            "texts": texts,
            "hasDry": bool(is_blank.any()),
        }

    def as_json(self) -> dict[str, Any]:
        """The scale. Its "range" is the steps between which the colours run."""
        steps, shown = self._steps, self._shown
        ends = np.array([shown.low, shown.high])
        ticks: Floats
        if shown.is_log:
            powers = np.arange(math.ceil(math.log10(shown.low)), math.log10(shown.high) + 1e-9)
            ticks = 10.0 ** powers[:: -(1 + len(powers) // 5)]
        else:
            ticks = np.array(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(*ends))
            margin = 1e-6 * np.ptp(ends)
            ticks = ticks[(ends[0] - margin <= ticks) & (ticks <= ends[1] + margin)]
            ticks[abs(ticks) < margin] = 0
        has_limit = self._limit is not None and shown.low < self._limit < shown.high
        return {
            "label": self._field.label,
            "colours": self._colours,
            "scale": {"low": steps.low, "high": steps.high, "isLog": steps.is_log, "steps": _STEPS},
            "range": (_STEPS * steps.shares(ends)).tolist(),
            "ticks": [
                (share, number(tick, 10))
                for share, tick in zip(shown.shares(ticks).tolist(), ticks.tolist(), strict=True)
            ],
            "limitAt": float(shown.shares(np.array(self._limit))) if has_limit else None,
        }


def _contour(view: View, values: Floats, level: float) -> list[Floats]:
    """The lines on which an image has this value; each of shape (points, 2)."""
    if min(values.shape) < 2:
        return []
    generator = contour_generator(view.x, view.y, values, line_type="Separate")
    return [np.asarray(line) for line in generator.lines(level)]


def packed(codes: Floats) -> str:
    """An image of whole numbers as text. Each is less the one before it, in 16 bits; then all low
    bytes come before all high ones. That makes smooth images small under zlib."""
    changes = np.diff(codes.astype(np.int16).ravel(), prepend=np.int16(0)).astype("<i2")
    planes = changes.view(np.uint8).reshape(-1, 2).T
    return base64.b64encode(zlib.compress(planes.tobytes())).decode()
