"""Maps of the fields. In 3D they show three sections, through the plume if there is one."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.patches import Patch

from brinkflow.core.arrays import Floats
from brinkflow.results.folder import Folder
from brinkflow.results.pictures.choices import Plume, Scale, most_unlike, nearest
from brinkflow.results.pictures.film import draw_film
from brinkflow.results.pictures.lettering import picture_name, save
from brinkflow.results.pictures.options import Options
from brinkflow.results.pictures.scene import Scene, stacked
from brinkflow.results.pictures.stored import Section, Stored

_MOST_PANELS, _MOST_FLOWS, _MOST_FILM_FRAMES, _MOST_EDGES = 6, 4, 50, 150_000


def draw_maps(folder: Folder, stored: Stored, solutes: list[str], options: Options) -> None:
    plumes = [stored.plume(name) for name in solutes]
    scenes = _scenes(folder, stored, next(iter(plumes), None), options)
    _draw_mesh(folder, scenes, stored.regions)
    _draw_conductivity(folder, scenes, stored.has_gravity, options)
    maps = _Maps(folder, stored, options)
    maps.draw_flow(scenes)
    for index, plume in enumerate(plumes):
        if index and len(stored.axes) == 3:
            scenes = _scenes(folder, stored, plume, options)
        maps.draw_plume(scenes, plume)


def _scenes(folder: Folder, stored: Stored, plume: Plume | None, options: Options) -> list[Scene]:
    """In 3D, those through the middle of a plume, whose isosurface is drawn too: in the last frame
    in which it is plain. Without one, through the middle of the mesh."""
    if len(stored.axes) == 2:
        return [Scene(stored)]
    from brinkflow.results.pictures.isosurface import draw_isosurface

    centres, weight = stored.nodes[stored.cells[:, :4]].mean(axis=1), stored.volumes()
    if plume:
        spreads = plume.highs - plume.lows
        plain = nearest(plume.times, options) or np.flatnonzero(spreads >= 0.05 * spreads.max())
        c = stored.field(plume.name, frame := plume.frames[plain[-1]])[stored.cells].mean(axis=1)
        usual = np.quantile(c, 0.5, weights=weight, method="inverted_cdf")
        weight *= ((c - usual) / (spreads.max() or 1)) ** 2 + 1e-30
        draw_isosurface(folder, stored, plume.name, frame, options)
    elif flows := stored.frames_with("velocity"):
        draw_isosurface(folder, stored, "", flows[-1], options)
    unit = 10 ** np.floor(np.log10(np.ptp(stored.nodes, axis=0) / 30))
    focus = (weight @ centres / weight.sum() / unit).round() * unit + 0.0
    longer = int(np.ptp(stored.nodes[:, 0]) < np.ptp(stored.nodes[:, 1]))
    planes = (Section(stored, axis, focus[axis]) for axis in (1 - longer, 2, longer))
    return [Scene(plane) for plane in planes if len(plane.cells)]


def _draw_mesh(folder: Folder, scenes: list[Scene], regions: list[dict[str, str]]) -> None:
    palette = np.concatenate(
        [colormaps[name](np.arange(n))[:, :3] for name, n in (("Pastel1", 9), ("Set3", 12))]
    )
    palette = palette[(np.arange(len(regions)) + 1) % len(palette)]
    widened = {int(number) for scene in scenes for number in scene.pixels.widened}
    palette[[number - 1 for number in widened]] **= 4  # darker
    figure, grid = stacked(scenes)
    for scene, axes in zip(scenes, grid, strict=True):
        if (edges := len(scene.pixels.edges)) <= _MOST_EDGES:
            is_free = ~scene.pixels.is_thin[scene.plane.region[scene.pixels.sides]].all(axis=1)
            scene.trace(axes, is_free, (0, 0, 0, min(0.5, 60 / np.sqrt(edges))), 0.4)
        image = scene.filled(255 * palette[scene.plane.region - 1])
        scene.show(axes, image, "Subcells and regions" if edges <= _MOST_EDGES else "Regions")
    handles = []
    for number, region in enumerate(regions[:12], 1):
        model = region["model"].capitalize() + ", widened" * (number in widened)
        handles.append(Patch(color=palette[number - 1], label=f" {region['name']}\n ({model})"))
    figure.legend(handles=handles, loc="outside right center")
    save(folder, "mesh.png", figure)


def _draw_conductivity(
    folder: Folder, scenes: list[Scene], is_hydraulic: bool, options: Options
) -> None:
    """If it varies."""
    every = np.concatenate([scene.plane.conductivity for scene in scenes])
    if not len(every := every[np.isfinite(every)]) or every.max() < 1.001 * every.min():
        return
    label = "hydraulic " * is_hydraulic + "conductivity"
    low, high = float(every.min()), float(every.max())
    scale = Scale(
        options.label(label, "speed" * is_hydraulic), "copper", low, high, high > 30 * low
    )
    figure, grid = stacked(scenes)
    for scene, axes in zip(scenes, grid, strict=True):
        shares = scale.shares(scene.plane.conductivity)
        colours = scale.palette()[(255.99 * np.nan_to_num(shares)).astype(int)]
        colours[np.isnan(shares)] = 205, 226, 245  # open water
        scene.show(axes, scene.filled(colours), label.capitalize())
    scale.add_bar(figure, grid)
    save(folder, "conductivity.png", figure)


class _Maps:
    """Those of the frames' fields: one frame in all scenes, or several in the first scene."""

    def __init__(self, folder: Folder, stored: Stored, options: Options) -> None:
        self._folder, self._stored, self._options = folder, stored, options

    def draw_flow(self, scenes: list[Scene]) -> None:
        for name in ("velocity", "pressure", "head"):
            if not (frames := self._stored.frames_with(name)):
                continue
            in_time, panels = (
                len(frames) > 1,
                self._panels(scenes, self._flows(scenes[0], name, frames)),
            )
            values = [scene.plane.field(name, frame) for scene, frame in panels]
            if name == "velocity":
                values = [np.linalg.norm(velocity, axis=1) for velocity in values]
                title = (
                    "Speed and streamlines" if any(map(np.any, values)) else "The water is at rest"
                )
                scales: list[tuple[Scale, int | None]] = [
                    (self._speed_scale(np.concatenate(values)), None)
                ]
                self._draw("speed.png", "" if in_time else title, panels, values, scales)
            else:
                scales = self._by_region(name, [scene for scene, _ in panels], values)
                self._draw(
                    f"{name}.png", "" if in_time else name.capitalize(), panels, values, scales
                )

    def draw_plume(self, scenes: list[Scene], plume: Plume) -> None:
        scale, in_time = plume.scale(self._options), len(self._stored.times) > 1
        count = _MOST_PANELS if scenes[0].shape >= 0.3 else 4
        chosen = nearest(plume.times, self._options) or plume.chosen(scale, count)
        panels = self._panels(scenes, plume.frames[chosen].tolist())
        values = [scene.plane.field(plume.name, frame) for scene, frame in panels]
        name = picture_name("concentration", plume.name)
        self._draw(name, "" if in_time else plume.name, panels, values, [(scale, None)])
        if len(plume.frames) > 1:
            frames = plume.frames
            if len(frames) > _MOST_FILM_FRAMES:
                frames = frames[plume.chosen(scale, _MOST_FILM_FRAMES, with_blank=True)]
            times = {frame: self._stored.times[frame] for frame in frames.tolist()}
            draw_film(self._folder, scenes, plume.name, times, scale, self._options)

    @staticmethod
    def _panels(scenes: list[Scene], frames: list[int]) -> list[tuple[Scene, int]]:
        return [(scene, i) for scene in scenes[: 1 if len(frames) > 1 else None] for i in frames]

    def _draw(
        self,
        name: str,
        title: str,
        panels: list[tuple[Scene, int]],
        values: list[Floats],
        scales: Sequence[tuple[Scale, int | None]],
    ) -> None:
        """Without a title, each panel has its time. A scale may serve one region, by number."""
        scenes = list(dict.fromkeys(scene for scene, _ in panels))
        figure, grid = stacked(scenes) if len(scenes) > 1 else scenes[0].figure(len(panels))
        for (scene, frame), shown, axes in zip(panels, values, grid, strict=True):
            layers = [(s, None if n is None else scene.plane.region == n) for s, n in scales]
            heading = title or self._options.when(self._stored.times[frame])
            if name == "speed.png":
                scene.streamlines(axes, frame)
            scene.show(
                axes,
                scene.painted(shown, layers, 1 + (len(panels) > 4 and scene.shape >= 0.7)),
                heading,
                len(scenes) > 1 or axes is grid[0],
            )
            if len(scenes) == 1:
                axes.label_outer()
        for scale, _ in reversed(scales):
            scale.add_bar(figure, grid)
        save(self._folder, name, figure)

    def _flows(self, scene: Scene, name: str, frames: list[int]) -> list[int]:
        """Those asked for, or those that differ most. Slow ground counts as much as open water."""
        if asked := nearest(np.array(self._stored.times)[frames], self._options):
            return [frames[index] for index in asked]
        frames = frames[:: -(1 + len(frames) // 200)][::-1]
        stride = 1 + len(scene.plane.nodes) // 10000
        rows = np.array([scene.plane.field(name, frame)[::stride] for frame in frames])
        if name == "velocity":
            rows /= np.linalg.norm(rows, axis=2, keepdims=True).max(axis=0).clip(1e-300)
        else:
            rows -= rows[-1]
        return [frames[i] for i in most_unlike(rows.reshape(len(frames), -1), _MOST_FLOWS)]

    def _speed_scale(self, speeds: Floats) -> Scale:
        """Logarithmic for open water beside ground. A corner's spike would take the whole range."""
        label = self._options.label("speed", "speed")
        if speeds.any():
            low, slow, high = np.percentile(speeds[speeds > 0], (2, 25, 99.8))
            if 30 * slow < high:
                return Scale(label, "viridis", max(low, 1e-8 * high), high, is_log=True)
        return Scale.linear(label, "viridis", [0, np.percentile(speeds, 99.8)])

    def _by_region(
        self, name: str, scenes: list[Scene], values: list[Floats]
    ) -> list[tuple[Scale, int | None]]:
        """One for all; and one each for the two largest regions whose range that would hide."""
        every = np.concatenate(
            [v[s.plane.cells].ravel() for s, v in zip(scenes, values, strict=True)]
        )
        region = np.concatenate([s.plane.region.repeat(len(s.plane.cells.T)) for s in scenes])
        seen = np.concatenate(
            [s.plane.region[s.pixels.cell[s.pixels.cell >= 0]] for s in scenes[:3]]
        )
        limits, noise = np.percentile(every, (0.2, 99.8)), 1e-9 * abs(every).max()
        label = self._options.label(name, name)
        scales: list[tuple[Scale, int | None]] = [(Scale.linear(label, "cividis", limits), None)]
        areas, colours = np.bincount(seen), ["RdPu_r", "GnBu_r"]
        for number in np.argsort(-areas)[: (areas > areas.sum() / 50).sum()].tolist():
            own = np.percentile(every[region == number], (2, 98))
            if colours and noise < np.ptp(own) < np.ptp(limits) / 8:
                words = f"{name} in {self._stored.regions[number - 1]['name']}"
                label = self._options.label(words, name)
                scales.append((Scale.linear(label, colours.pop(), own), number))
        return scales
