"""Maps of the fields. In 3D they show three sections, through the plume if there is one."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from brinkflow.casefile.arrays import Floats
from brinkflow.results.charts import STYLE, save
from brinkflow.results.folder import Folder
from brinkflow.results.isosurface import draw_isosurface
from brinkflow.results.names import picture_name
from brinkflow.results.scene import Scene
from brinkflow.results.stored import Section, Stored

_MOST_PANELS, _MOST_FLOWS, _MOST_FILM_FRAMES = 6, 4, 50


def _limits(values: Any) -> tuple[float, float]:
    low, high = float(np.min(values)), float(np.max(values))
    spread = max(abs(low), abs(high)) or 1.0
    return (low, high) if high - low > 1e-9 * spread else (low - spread / 10, high + spread / 10)


@STYLE
def draw_maps(folder: Folder) -> None:
    stored = Stored(folder)
    scenes = _scenes(folder, stored, next(iter(stored.solutes), ""))
    _draw_mesh(folder, scenes, stored.regions)

    _draw_flow(folder, scenes, stored)
    for index, solute in enumerate(stored.solutes):
        if index and len(stored.axes) == 3:
            scenes = _scenes(folder, stored, solute)
        _draw_concentration(folder, scenes, solute, stored.times)


def _scenes(folder: Folder, stored: Stored, solute: str) -> list[Scene]:
    """In 3D, those through a solute's plume, whose isosurface is drawn too."""
    if len(stored.axes) == 2:
        return [Scene(stored)]
    frame, focus = _plume(stored, solute)
    draw_isosurface(folder, stored, solute, frame)
    longer = int(np.ptp(stored.nodes[:, 0]) < np.ptp(stored.nodes[:, 1]))
    planes = (Section(stored, axis, focus[axis]) for axis in (1 - longer, 2, longer))
    return [Scene(plane) for plane in planes if len(plane.cells)]


def _plume(stored: Stored, solute: str) -> tuple[int, Floats]:
    """The last frame in which the concentration still varies well, and the middle of its plume.

    Without one, the last frame and the middle of the mesh.
    """
    frame, centres = -1, stored.nodes[stored.cells[:, :4]].mean(axis=1)
    weight = stored.volumes()
    if solute:
        frames = _nearest_frames(stored.times, 12)
        spreads = np.array([np.ptp(stored.field(solute, index)) for index in frames])
        if spreads.max() > 0:
            frame = frames[np.flatnonzero(spreads > 0.05 * spreads.max())[-1]]
            c = stored.field(solute, frame)[stored.cells].mean(axis=1)
            usual = np.quantile(c, 0.5, weights=weight, method="inverted_cdf")
            weight *= (c - usual) ** 2 + 1e-30 * spreads.max() ** 2
    unit = 10 ** np.floor(np.log10(np.ptp(stored.nodes, axis=0) / 30))
    return frame, (weight @ centres / weight.sum() / unit).round() * unit + 0.0


def _figure(scenes: list[Scene]) -> tuple[Figure, list[Any]]:
    """With a panel for each scene, one under the other."""
    if len(scenes) == 1:
        return scenes[0].figure()
    heights = [min(7.5 * scene.shape, 3.5) for scene in scenes]
    width = max(height / scene.shape for height, scene in zip(heights, scenes, strict=True))
    figure = Figure((width + 2.5, sum(heights) + 0.8 * len(scenes)), layout="constrained")
    return figure, list(figure.subplots(len(scenes), height_ratios=heights))


def _draw_mesh(folder: Folder, scenes: list[Scene], regions: list[dict[str, str]]) -> None:
    palette = np.concatenate(
        [colormaps[name](np.arange(n)) for name, n in (("Pastel1", 9), ("Set3", 12))]
    )
    palette = palette[(np.arange(len(regions)) + 1) % len(palette)]
    figure, grid = _figure(scenes)
    for scene, axes in zip(scenes, grid, strict=True):
        limits = 0.5, len(palette) + 0.5
        image = scene.render(scene.plane.region, ListedColormap(palette), limits, edges=True)
        scene.show(axes, image, "Subcells and regions" + scene.plane.place)
    handles = [
        Patch(color=colour, label=f" {region['name']}\n ({region['model'].capitalize()})")
        for region, colour in zip(regions[:12], palette, strict=False)
    ]
    figure.legend(handles=handles, loc="outside right center")
    save(folder, "mesh.png", figure)


def _draw_flow(folder: Folder, scenes: list[Scene], stored: Stored) -> None:
    """A steady flow in all scenes, or the first scene in the flows that differ most."""
    frames = _unlike_flows(scenes[0], stored.flows)
    in_time = len(frames) > 1
    panels = [(scene, frame) for scene in scenes[: 1 if in_time else None] for frame in frames]

    def fields(name: str) -> list[Floats]:
        return [scene.plane.field(name, frame) for scene, frame in panels]

    speeds = [np.linalg.norm(velocity, axis=1) for velocity in fields("velocity")]
    every, label = np.concatenate(speeds), "speed"
    every = every[every > 0] if every.any() else every
    if 0 < 30 * np.percentile(every, 25) < every.max():  # open water beside ground
        floor = max(np.percentile(every, 2), 1e-8 * every.max())
        speeds, label = [np.log10(np.maximum(speed, floor)) for speed in speeds], "log10 of speed"
    maps = [("speed", speeds, "viridis", "Speed and streamlines", label)]
    for name in ("pressure", "head")[: 1 + stored.has_head]:
        maps.append((name, fields(name), "cividis", name.capitalize(), name))
    for name, values, colours, title, words in maps:
        # A corner's spike would take the whole range.
        limits = _limits(np.percentile(np.concatenate(values), (0.2, 99.8)))
        figure, grid = scenes[0].figure(len(panels)) if in_time else _figure(scenes)
        for (scene, frame), shown, axes in zip(panels, values, grid, strict=True):
            heading = f"t = {stored.times[frame]:.4g}" if in_time else title
            scene.show(axes, scene.render(shown, colours, limits), heading + scene.plane.place)
            if name == "speed":
                scene.streamlines(axes, frame)
            if in_time:
                axes.label_outer()
        figure.colorbar(
            ScalarMappable(Normalize(*limits), colours), ax=grid, label=words, extend="both"
        )
        save(folder, f"{name}.png", figure)


def _unlike_flows(scene: Scene, frames: list[int]) -> list[int]:
    """The last, and then each time the one farthest from those taken. Even spacing could meet a
    tide always at the same phase."""
    frames = frames[:: -(1 + len(frames) // _MOST_FILM_FRAMES)]
    stride = 1 + len(scene.plane.nodes) // 10000
    flows = np.array([scene.plane.field("velocity", i)[::stride] for i in frames])
    flows = (flows / np.linalg.norm(flows, axis=2, keepdims=True).max(axis=0).clip(1e-300)).reshape(
        len(frames), -1
    )
    taken, gaps = list[int](), np.full(len(frames), np.inf)
    while len(taken) < _MOST_FLOWS and gaps.max() > 1e-6 * np.linalg.norm(flows):
        taken.append(frames[index := int(gaps.argmax())])
        gaps = np.minimum(gaps, np.linalg.norm(flows - flows[index], axis=1))
    return sorted(taken)


def _nearest_frames(times: list[float], count: int) -> list[int]:
    if len(times) <= count:
        return list(range(len(times)))
    wanted = np.linspace(times[0], times[-1], count)
    return sorted({int(abs(np.array(times) - time).argmin()) for time in wanted})


def _draw_concentration(
    folder: Folder, scenes: list[Scene], solute: str, times: list[float]
) -> None:
    """The first scene at some times, and a film of all. A steady state has neither a time nor a
    film."""
    first = scenes[0]
    panels = _nearest_frames(times, _MOST_PANELS if first.shape >= 0.3 else 4)
    film = sorted({*_nearest_frames(times, _MOST_FILM_FRAMES), *panels})
    limits = _limits(
        [np.percentile(s.plane.field(solute, i), (0, 100)) for s in scenes for i in film]
    )
    images = {
        i: [s.render(s.plane.field(solute, i), "viridis", limits) for s in scenes] for i in film
    }

    scale = ScalarMappable(Normalize(*limits), "viridis")
    figure, grid = first.figure(len(panels))
    for axes, index in zip(grid, panels, strict=True):
        when = f"t = {times[index]:.4g}" if len(times) > 1 else solute
        first.show(axes, images[index][0], when + first.plane.place)
        axes.label_outer()
    figure.colorbar(scale, ax=grid, label=solute)
    save(folder, picture_name("concentration", solute), figure)
    if len(times) == 1:
        return

    figure, grid = _figure(scenes)
    figure.set_dpi(80)
    canvas = FigureCanvasAgg(figure)
    shown = [
        s.show(axes, image, "") for s, axes, image in zip(scenes, grid, images[0], strict=True)
    ]
    figure.colorbar(scale, ax=grid, label=solute)
    stills = []
    for index in film:
        for scene, picture, image in zip(scenes, shown, images[index], strict=True):
            picture.set_data(image)
            picture.axes.set_title(f"t = {times[index]:.4g}{scene.plane.place}")
        canvas.draw()
        figure.set_layout_engine("none")
        stills.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB").quantize())
    waits = np.diff([times[index] for index in film]) / (times[-1] or 1) * 5000
    folder.claim([name := picture_name("concentration", solute, "gif")])
    with folder.replacing(name) as draft:
        durations = [*np.maximum(waits, 20).round().tolist(), 1000]
        stills[0].save(
            draft, "GIF", save_all=True, append_images=stills[1:], duration=durations, loop=0
        )
