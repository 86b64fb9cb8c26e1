"""A chart for each profile."""

from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from brinkflow.casefile.outputs import FLOW_FIELDS, flux_heading
from brinkflow.core.arrays import Floats
from brinkflow.core.tensors import AXES
from brinkflow.results.folder import PROFILES, Folder
from brinkflow.results.pictures.charts import NOISE, Curves, add_legend, stacked_panels
from brinkflow.results.pictures.choices import asked_frames, most_unlike
from brinkflow.results.pictures.lettering import save
from brinkflow.results.pictures.options import Options
from brinkflow.results.pictures.stored import Stored
from brinkflow.results.tables import read_profiles

_MOST_TIMES = 6
#: The columns that say where and when a row is, and so get no panel.
_COORDINATES = ("time", "distance", *AXES, "area")


def tables_in(folder: Folder) -> dict[str, Curves]:
    """Each profile's columns, by their headings; none if the folder has no profiles."""
    path = folder.path / PROFILES
    return read_profiles(path) if path.exists() else {}


def draw_profiles(
    folder: Folder,
    tables: dict[str, Curves],
    stored: Stored,
    solutes_left_out: Collection[str],
    options: Options,
) -> None:
    """Draw each profile, with a panel for each column that shows something."""
    ranges = _flow_ranges(stored) if tables else {}
    unwanted = {*_COORDINATES, *solutes_left_out, *map(flux_heading, solutes_left_out)}
    taken = set[str]()
    for name, table in tables.items():
        columns = _by_frame(table)
        wanted = {heading: columns[heading] for heading in columns if heading not in unwanted}
        if panels := _worth_a_panel(wanted, ranges):
            file = f"{_file_name(name, taken)}.{options.format}"
            save(folder, file, _chart(name, columns, panels, options))


def _chart(name: str, columns: Curves, panels: Curves, options: Options) -> Figure:
    """One profile's figure. Its `columns`, and the `panels` among them, are (frames, points)."""
    labels = [options.label(heading.replace("_", " "), _kind(heading)) for heading in panels]
    figure, grid = stacked_panels(f"Profile {name}", labels, 1.9)
    times = columns["time"][:, 0]
    distance = columns["distance"][-1]
    is_surface = np.isfinite(columns.get("area", np.nan)).any()
    style = {"marker": ".", "markersize": 3, "linestyle": ""} if is_surface else {}
    gaps = np.flatnonzero(np.diff(distance) == 0) + 1  # between the pieces of a curve
    for axes, (heading, values) in zip(grid, panels.items(), strict=True):
        changes = np.nan_to_num(values - values[-1])
        varies = abs(changes).max() > NOISE * np.nanmax(abs(values))
        frames = [-1]
        if varies:
            frames = asked_frames(times, options) or most_unlike(changes, _MOST_TIMES)
        colours = colormaps["viridis"](np.linspace(0.85, 0, len(frames) + 1)[1:])
        for frame, colour in zip(frames, colours, strict=True):
            x = np.insert(distance, gaps, np.nan)
            y = np.insert(values[frame], gaps, np.nan)
            axes.plot(x, y, color=colour, label=options.when(times[frame]), **style)
        if heading.endswith(("normal_velocity", "solute_flux", "shear_stress")):
            _cut_off_spikes(axes, values[frames])
        if varies:
            add_legend(axes, fontsize=8)
    start = ", ".join(f"{columns[axis][-1, 0]:.7g}" for axis in AXES if axis in columns)
    along = "distance along its longest axis" if is_surface else f"distance from ({start})"
    grid[-1].set_xlabel(options.label(along, "length"))
    return figure


def _file_name(profile: str, taken: set[str]) -> str:
    """A name that any file system takes, and that differs from those `taken`, to which it adds."""
    word = "".join(letter if f"a{letter}".isidentifier() else "_" for letter in profile)[:60]
    while word.lower() in taken:
        word += "_"
    taken.add(word.lower())
    return f"profile-{word}"


def _kind(heading: str) -> str:
    """What a column holds, as `Options.label` calls it."""
    if heading.startswith("velocity_") or heading == "normal_velocity":
        return "speed"
    is_solute = heading not in FLOW_FIELDS and not heading.endswith(("solute_flux", "shear_stress"))
    return "concentration" if is_solute else heading


def _by_frame(table: Curves) -> Curves:
    """The columns with shape (frames, points), for the frames with as many points as the last."""
    _, frame, counts = np.unique(table["time"], return_inverse=True, return_counts=True)
    kept = counts[frame] == counts[-1]
    return {name: values[kept].reshape(-1, counts[-1]) for name, values in table.items()}


def _flow_ranges(stored: Stored) -> dict[str, float]:
    """The range over the whole mesh of each of the flow's fields that is stored, at the end."""
    ranges = {}
    for name in FLOW_FIELDS:
        if frames := stored.frames_with(name):
            ranges[name] = float(np.ptp(stored.field(name, frames[-1])))
    return ranges


def _worth_a_panel(columns: Curves, ranges: dict[str, float]) -> Curves:
    """The columns that are not empty, and not a mere trace of what the field is elsewhere.

    The normal velocity stands for the velocity's components, and the head for the pressure.
    """
    finite = {name: values[np.isfinite(values)] for name, values in columns.items()}
    sizes = {name: float(abs(values).max(initial=0)) for name, values in finite.items()}
    speed = max(sizes[name] for name in sizes if name.startswith("velocity_"))
    fastest = max(speed, ranges.get("velocity", 0))
    is_on_faces = len(finite.get("normal_velocity", ())) > 0

    # The size that each column must exceed.
    floors = {flux_heading(name): 1e-13 * fastest * sizes[name] for name in sizes}
    floors["shear_stress"] = 1e-13 * sizes["pressure"]
    floors["normal_velocity"] = 1e-12 * fastest
    for name in sizes:
        if name.startswith("velocity_"):
            floors[name] = np.inf if is_on_faces else max(1e-13 * fastest, 1e-3 * speed)
        elif name in FLOW_FIELDS and sizes[name]:
            least_range = max(1e-11 * sizes[name], 1e-4 * ranges.get(name, 0))
            floors[name] = 0 if np.ptp(finite[name]) > least_range else np.inf
    if "head" in sizes:
        floors["pressure"] = np.inf
    return {name: values for name, values in columns.items() if sizes[name] > floors.get(name, 0)}


def _cut_off_spikes(axes: Any, values: Floats) -> None:
    """Narrow the y axis if a spike, as at a corner, would take its whole range."""
    lows, highs = np.nanpercentile(values, (3, 97), axis=1)
    low = lows.min()
    high = highs.max()
    span = high - low
    if abs(high) / 100 < 6 * span < np.nanmax(values) - np.nanmin(values):
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(low - span, bottom), min(high + span, top))
        axes.set_ylabel(f"{axes.get_ylabel()}\n(spikes cut off)")
