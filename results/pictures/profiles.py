"""A chart for each profile."""

from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib import colormaps

from brinkflow.casefile.answers import FLOW_FIELDS, flux_heading
from brinkflow.core.arrays import Floats
from brinkflow.core.tensors import AXES
from brinkflow.results.folder import PROFILES, Folder
from brinkflow.results.pictures.charts import NOISE, Curves, add_legend, column_of
from brinkflow.results.pictures.choices import most_unlike, nearest
from brinkflow.results.pictures.lettering import save
from brinkflow.results.pictures.options import Options
from brinkflow.results.pictures.stored import Stored
from brinkflow.results.tables import read_profiles

_MOST_TIMES = 6
_PLACES = ("time", "distance", *AXES, "area")


def tables_in(folder: Folder) -> dict[str, Curves]:
    return read_profiles(folder.path / PROFILES)


def draw_profiles(
    folder: Folder,
    tables: dict[str, Curves],
    stored: Stored,
    left_out: Collection[str],
    options: Options,
) -> None:
    """`left_out` names solutes."""
    scales = _scales(stored) if tables else {}
    unwanted, taken = {*_PLACES, *left_out, *map(flux_heading, left_out)}, set[str]()
    for name, table in tables.items():
        columns = _by_frame(table)
        panels = _telling({k: v for k, v in columns.items() if k not in unwanted}, scales)
        if not panels:
            continue
        labels = [options.label(k.replace("_", " "), _kind(k)) for k in panels]
        figure, column = column_of(f"Profile {name}", labels, 1.9)
        times, distance = columns["time"][:, 0], columns["distance"][-1]
        is_surface = np.isfinite(columns.get("area", np.nan)).any()
        style = {"marker": ".", "markersize": 3, "linestyle": ""} if is_surface else {}
        gaps = np.flatnonzero(np.diff(distance) == 0) + 1  # between the pieces of a curve
        for axes, (heading, values) in zip(column, panels.items(), strict=True):
            changes = np.nan_to_num(values - values[-1])
            varies = abs(changes).max() > NOISE * np.nanmax(abs(values))
            frames = (
                (nearest(times, options) or most_unlike(changes, _MOST_TIMES)) if varies else [-1]
            )
            colours = colormaps["viridis"](np.linspace(0.85, 0, len(frames) + 1)[1:])
            for frame, colour in zip(frames, colours, strict=True):
                x, y = (np.insert(each, gaps, np.nan) for each in (distance, values[frame]))
                axes.plot(x, y, color=colour, label=options.when(times[frame]), **style)
            if heading.endswith(("normal_velocity", "solute_flux", "shear_stress")):
                _fit(axes, values[frames])
            if varies:
                add_legend(axes, fontsize=8)
        start = ", ".join(f"{columns[axis][-1, 0]:.7g}" for axis in AXES if axis in columns)
        along = "distance along its longest axis" if is_surface else f"distance from ({start})"
        column[-1].set_xlabel(options.label(along, "length"))
        word = "".join(each if f"a{each}".isidentifier() else "_" for each in name)[:60]
        while word.lower() in taken:
            word += "_"
        taken.add(word.lower())
        save(folder, f"profile-{word}.png", figure)


def _kind(heading: str) -> str:
    """What a column holds, as `Options.label` calls it."""
    if heading.startswith("velocity_") or heading == "normal_velocity":
        return "speed"
    is_solute = heading not in FLOW_FIELDS and not heading.endswith(("solute_flux", "shear_stress"))
    return "concentration" if is_solute else heading


def _by_frame(table: Curves) -> Curves:
    """Shape (frames, points), for those frames that have as many points as the last."""
    _, frame, counts = np.unique(table["time"], return_inverse=True, return_counts=True)
    kept = counts[frame] == counts[-1]
    return {name: values[kept].reshape(-1, counts[-1]) for name, values in table.items()}


def _scales(stored: Stored) -> dict[str, float]:
    """The range of each of the flow's fields at the end, if the frames hold it."""
    frames = {name: stored.frames_with(name) for name in FLOW_FIELDS}
    return {n: float(np.ptp(stored.field(n, each[-1]))) for n, each in frames.items() if each}


def _telling(columns: Curves, scales: dict[str, float]) -> Curves:
    """Those worth a panel: not empty, and not a mere trace of what the field is elsewhere."""
    known = {name: values[np.isfinite(values)] for name, values in columns.items()}
    sizes = {name: float(abs(values).max(initial=0)) for name, values in known.items()}
    speed = max(sizes[name] for name in sizes if name.startswith("velocity_"))
    fastest = max(speed, scales.get("velocity", 0))
    is_on_faces = bool(len(known.get("normal_velocity", ())))
    floors = {flux_heading(name): 1e-13 * fastest * sizes[name] for name in sizes}
    floors |= {"shear_stress": 1e-13 * sizes["pressure"], "normal_velocity": 1e-12 * fastest}
    for name in sizes:
        if name.startswith("velocity_"):
            floors[name] = np.inf if is_on_faces else max(1e-13 * fastest, 1e-3 * speed)
        elif name in FLOW_FIELDS and sizes[name]:
            least = max(1e-11 * sizes[name], 1e-4 * scales.get(name, 0))
            floors[name] = 0 if np.ptp(known[name]) > least else np.inf
    if "head" in sizes:
        floors["pressure"] = np.inf
    return {name: values for name, values in columns.items() if sizes[name] > floors.get(name, 0)}


def _fit(axes: Any, values: Floats) -> None:
    """A corner's spike would take the whole range."""
    lows, highs = np.nanpercentile(values, (3, 97), axis=1)
    low, high = lows.min(), highs.max()
    if abs(high) / 100 < 6 * (span := high - low) < np.nanmax(values) - np.nanmin(values):
        axes.set_ylim(max(low - span, axes.get_ylim()[0]), min(high + span, axes.get_ylim()[1]))
        axes.set_ylabel(f"{axes.get_ylabel()}\n(spikes cut off)")
