"""Maps of the fields. In 3D they show sections, through the plume if there is one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.patches import Patch

from brinkflow.core.arrays import Flags, Floats
from brinkflow.results.folder import Folder
from brinkflow.results.pictures import site_views
from brinkflow.results.pictures.choices import Plume, Scale, asked_frames, most_unlike
from brinkflow.results.pictures.dry_ground import SAND, dried, legend_handles, water_table_in
from brinkflow.results.pictures.film import draw_film
from brinkflow.results.pictures.lettering import picture_name, save
from brinkflow.results.pictures.limit_line import draw_limit
from brinkflow.results.pictures.options import Options
from brinkflow.results.pictures.pathlines import draw_pathlines, draw_zones
from brinkflow.results.pictures.scene import Scene, stacked_scenes
from brinkflow.results.pictures.stored import Section, Stored, TopView, at_nodes

#: The most times in one picture: of a plume, of a plume in a flat scene, and of the flow.
_MOST_PANELS = 6
_MOST_FLAT_PANELS = 4
_MOST_FLOW_PANELS = 4
_MOST_FILM_FRAMES = 50
#: A mesh with more edges is shown by its regions alone.
_MOST_EDGES = 150_000
_OPEN_WATER_COLOUR = (205, 226, 245)


class _Panel(NamedTuple):
    """One map in a picture."""

    scene: Scene
    frame: int


class _Layer(NamedTuple):
    """A colour scale, for the region with this number or for all.

    Attributes:
        tints_dry_ground: Whether the field shows above the water table, as a solute does.
    """

    scale: Scale
    region: int | None = None
    tints_dry_ground: bool = False


def draw_maps(folder: Folder, stored: Stored, solutes: list[str], options: Options) -> None:
    """Draw the mesh, the conductivity, the flow and these solutes. A site also gets its map and its
    section, and all 3D results get isosurfaces."""
    plumes = [stored.plume(name) for name in solutes]
    is_flat = site_views.is_flat_site(stored)
    site = site_views.usual_views(folder, stored, options)
    first_middle = _draw_in_3d(folder, stored, next(iter(plumes), None), options)
    upright = site_views.sections_through(stored, None) if is_flat or site else []
    scenes = list(map(Scene, upright)) if is_flat else _along_axes(stored, first_middle)

    of_materials = [Scene(TopView(stored)), scenes[0]] if is_flat else scenes
    _draw_mesh(folder, of_materials, stored.regions, options)
    _draw_conductivity(folder, of_materials, stored.has_gravity, options)
    maps = _FieldMaps(folder, stored, options)
    maps.draw_speed(scenes)
    maps.draw_potential(scenes, "pressure")
    maps.draw_potential(scenes, "head")
    if site:
        site.draw_flow([None], {"A": upright[0]} if upright else {})

    for index, plume in enumerate(plumes):
        middle = _draw_in_3d(folder, stored, plume, options) if index else first_middle
        upright = site_views.sections_through(stored, middle) if is_flat or site else []
        if is_flat:
            scenes = list(map(Scene, upright))
        elif index and stored.dim == 3:
            scenes = _along_axes(stored, middle)
        maps.draw_plume(scenes, plume)
        if site:
            site.draw_plume(plume, [None], {"B": upright[0]} if upright else {})


def _draw_in_3d(folder: Folder, stored: Stored, plume: Plume | None, options: Options) -> Floats:
    """Draw the isosurfaces, and return the point that sections should pass through.

    That is the middle of the plume, in the last frame in which it stands out. Without a plume it is
    the middle of the mesh, as it is in 2D, which has no isosurfaces.
    """
    if stored.dim == 2:
        return stored.box.mean(axis=0)
    from brinkflow.results.pictures.isosurface import draw_isosurface

    weights = stored.volumes()
    if plume:
        ranges = plume.highs - plume.lows
        stands_out = np.flatnonzero(ranges >= 0.05 * ranges.max())
        frame = plume.frames[(asked_frames(plume.times, options) or stands_out)[-1]]
        c = stored.field(plume.name, frame)[stored.cells].mean(axis=1)
        median = np.quantile(c, 0.5, weights=weights, method="inverted_cdf")
        weights *= ((c - median) / (ranges.max() or 1)) ** 2 + 1e-30
        draw_isosurface(folder, stored, plume.name, frame, options)
    elif flows := stored.frames_with("velocity"):
        draw_isosurface(folder, stored, None, flows[-1], options)
    return weights @ stored.nodes[stored.cells[:, :4]].mean(axis=1) / weights.sum()


def _along_axes(stored: Stored, middle: Floats) -> list[Scene]:
    """Three sections across the axes, through a round point near this one; in 2D, the plane."""
    if stored.dim == 2:
        return [Scene(stored)]
    size = np.ptp(stored.box, axis=0)
    round_step = 10 ** np.floor(np.log10(size / 30))
    middle = (middle / round_step).round() * round_step + 0.0
    shorter, longer = (0, 1) if size[0] < size[1] else (1, 0)
    sections = (Section(stored, axis, middle[axis]) for axis in (shorter, 2, longer))
    return [Scene(section) for section in sections if len(section.cells)]


def _draw_mesh(
    folder: Folder, scenes: list[Scene], regions: list[dict[str, str]], options: Options
) -> None:
    palette = np.concatenate(
        [colormaps[name](np.arange(n))[:, :3] for name, n in (("Pastel1", 9), ("Set3", 12))]
    )
    palette = palette[(np.arange(len(regions)) + 1) % len(palette)]
    widened = {int(number) for scene in scenes for number in scene.pixels.widened}
    palette[[number - 1 for number in widened]] **= 4  # darker
    figure, grid = stacked_scenes(scenes)
    for scene, axes in zip(scenes, grid, strict=True):
        edges = len(scene.pixels.edges)
        if edges <= _MOST_EDGES:
            is_within_thin = scene.pixels.is_thin[scene.plane.region[scene.pixels.sides]].all(
                axis=1
            )
            opacity = min(0.5, 60 / np.sqrt(edges))
            scene.draw_edges(axes, ~is_within_thin, (0, 0, 0, opacity), 0.4)
        image = scene.cell_image(255 * palette[scene.plane.region - 1])
        scene.show(axes, image, "Subcells and regions" if edges <= _MOST_EDGES else "Regions")
    handles = []
    for number, region in enumerate(regions[:12], 1):
        model = region["model"].capitalize()
        if number in widened:
            model += ", widened"
        handles.append(Patch(color=palette[number - 1], label=f" {region['name']}\n ({model})"))
    figure.legend(handles=handles, loc="outside right center")
    save(folder, f"mesh.{options.format}", figure)


def _draw_conductivity(
    folder: Folder, scenes: list[Scene], is_hydraulic: bool, options: Options
) -> None:
    """Draw the conductivity, if it varies."""
    values = np.concatenate([scene.plane.conductivity for scene in scenes])
    values = values[np.isfinite(values)]
    if not len(values) or values.max() < 1.001 * values.min():
        return
    title = "hydraulic conductivity" if is_hydraulic else "conductivity"
    label = options.label(title, "speed") if is_hydraulic else title
    low = float(values.min())
    high = float(values.max())
    scale = Scale(label, "copper", low, high, is_log=high > 30 * low)
    figure, grid = stacked_scenes(scenes)
    for scene, axes in zip(scenes, grid, strict=True):
        conductivity = scene.plane.conductivity
        colours = scale.colours(np.nan_to_num(conductivity, nan=low))
        colours[np.isnan(conductivity)] = _OPEN_WATER_COLOUR
        scene.show(axes, scene.cell_image(colours), title.capitalize())
    scale.add_bar(figure, grid)
    save(folder, f"conductivity.{options.format}", figure)


class _FieldMaps:
    """Maps of the frames' fields. A picture shows one frame in all scenes, or several in one."""

    def __init__(self, folder: Folder, stored: Stored, options: Options) -> None:
        self._folder = folder
        self._stored = stored
        self._options = options

    def draw_speed(self, scenes: list[Scene]) -> None:
        frames = self._stored.frames_with("velocity")
        if not frames:
            return
        panels = _panels(scenes, self._flow_frames(scenes[0], "velocity", frames))
        speeds = [
            np.linalg.norm(scene.plane.field("velocity", frame), axis=1) for scene, frame in panels
        ]
        if len(frames) > 1:
            title = None
        elif any(speed.any() for speed in speeds):
            title = "Speed and streamlines"
        else:
            title = "The water is at rest"
        layer = _Layer(self._speed_scale(np.concatenate(speeds)[_wet_nodes(panels)]))
        self._draw(
            f"speed.{self._options.format}", title, panels, speeds, [layer], with_streamlines=True
        )

    def draw_potential(self, scenes: list[Scene], name: str) -> None:
        """Draw the "pressure" or the "head"."""
        frames = self._stored.frames_with(name)
        if not frames:
            return
        panels = _panels(scenes, self._flow_frames(scenes[0], name, frames))
        values = [scene.plane.field(name, frame) for scene, frame in panels]
        layers = self._layers_by_region(name, panels, values)
        title = None if len(frames) > 1 else name.capitalize()
        file = f"{name}.{self._options.format}"
        self._draw(file, title, panels, values, layers, with_pathlines=self._stored.dim == 2)

    def draw_plume(self, scenes: list[Scene], plume: Plume) -> None:
        """Draw a concentration at some times, and its animation."""
        scale = plume.scale(self._options)
        count = _MOST_PANELS if scenes[0].aspect >= 0.3 else _MOST_FLAT_PANELS
        chosen = asked_frames(plume.times, self._options) or plume.chosen(scale, count)
        panels = _panels(scenes, plume.frames[chosen].tolist())
        values = [scene.plane.field(plume.name, frame) for scene, frame in panels]
        title = None if len(self._stored.times) > 1 else plume.name
        file = picture_name("concentration", plume.name, self._options.format)
        layers = [_Layer(scale, tints_dry_ground=True)]
        self._draw(file, title, panels, values, layers, limit=self._options.limits.get(plume.name))
        if len(plume.frames) > 1:
            frames = plume.frames
            if len(frames) > _MOST_FILM_FRAMES:
                frames = frames[plume.chosen(scale, _MOST_FILM_FRAMES, with_blank=True)]
            times = {frame: self._stored.times[frame] for frame in frames.tolist()}
            draw_film(self._folder, scenes, plume.name, times, scale, self._options)

    def _draw(
        self,
        file: str,
        title: str | None,
        panels: list[_Panel],
        values: list[Floats],
        layers: Sequence[_Layer],
        with_streamlines: bool = False,
        with_pathlines: bool = False,
        limit: float | None = None,
    ) -> None:
        """Draw a picture of each panel's nodal values. Without a title, each shows its time."""
        scenes = list(dict.fromkeys(panel.scene for panel in panels))
        has_one_scene = len(scenes) == 1
        figure, grid = scenes[0].figure(len(panels)) if has_one_scene else stacked_scenes(scenes)
        tables = [water_table_in(scene.plane, frame) for scene, frame in panels]
        of_pathlines = []
        of_limit = []
        for (scene, frame), shown, table, axes in zip(panels, values, tables, grid, strict=True):
            if with_streamlines:
                scene.draw_streamlines(axes, frame, table)
            masked_scales = [
                (scale, None if region is None else scene.plane.region == region)
                for scale, region, _ in layers
            ]
            stride = 2 if len(panels) > 4 and scene.aspect >= 0.7 else 1
            image = scene.nodal_image(shown, masked_scales, stride)
            if table:
                is_dry = scene.dry_pixels(table, stride)
                if layers[0].tints_dry_ground:
                    shares = layers[0].scale.shares(scene.pixels.image(shown, stride)[is_dry])
                    image[is_dry] = dried(image[is_dry], shares)
                else:
                    image[is_dry] = SAND
                scene.draw_water_table(axes, table)
            if with_pathlines:
                groups = self._stored.pathlines
                of_pathlines = draw_zones(axes, groups, self._options, opacity=0.35)
                of_pathlines += draw_pathlines(axes, groups, on_dark=True)
            if limit is not None:
                at_pixels = np.where(scene.pixels.cell >= 0, scene.pixels.image(shown), np.nan)
                x, y = scene.centres(1)
                of_limit = draw_limit(axes, x, y, at_pixels, limit)
            heading = title or self._options.when(self._stored.times[frame])
            scene.show(axes, image, heading, with_names=not has_one_scene or axes is grid[0])
            if has_one_scene:
                axes.label_outer()
        for layer in reversed(layers):
            layer.scale.add_bar(figure, grid)
        if handles := (legend_handles() if any(tables) else []) + of_pathlines + of_limit:
            figure.legend(handles=handles, loc="outside lower center", ncols=3)
        save(self._folder, file, figure)

    def _flow_frames(self, scene: Scene, name: str, frames: list[int]) -> list[int]:
        """The frames to show of a field of the flow: those asked for, or those that differ most."""
        if asked := asked_frames(np.array(self._stored.times)[frames], self._options):
            return [frames[index] for index in asked]
        # At most 200 frames are compared, the last among them, at 10,000 nodes.
        frames = frames[:: -(1 + len(frames) // 200)][::-1]
        stride = 1 + len(scene.plane.nodes) // 10_000
        rows = np.array([scene.plane.field(name, frame)[::stride] for frame in frames])
        if name == "velocity":  # so that slow ground counts as much as open water
            rows /= np.linalg.norm(rows, axis=2, keepdims=True).max(axis=0).clip(1e-300)
        else:
            rows -= rows[-1]
        return [frames[i] for i in most_unlike(rows.reshape(len(frames), -1), _MOST_FLOW_PANELS)]

    def _speed_scale(self, speeds: Floats) -> Scale:
        """The speed's scale. It is logarithmic if much is slow, as ground is beside open water.

        It ends at a percentile, since a spike at a corner would take the whole range.
        """
        label = self._options.label("speed", "speed")
        if speeds.any():
            low, slow, high = np.percentile(speeds[speeds > 0], (2, 25, 99.8))
            if 30 * slow < high:
                return Scale(label, "viridis", max(low, 1e-8 * high), high, is_log=True)
        return Scale.linear(label, "viridis", [0, np.percentile(speeds, 99.8)])

    def _layers_by_region(
        self, name: str, panels: list[_Panel], values: list[Floats]
    ) -> list[_Layer]:
        """One scale for all regions, and one each for the two largest whose range that hides."""
        scenes = [panel.scene for panel in panels]
        is_wet = _wet_nodes(panels)
        every = np.concatenate(values)[is_wet]
        region = np.concatenate([at_nodes(scene.plane, scene.plane.region) for scene in scenes])
        region = region[is_wet]
        limits = np.percentile(every, (0.2, 99.8))
        noise = 1e-9 * abs(every).max()
        layers = [_Layer(Scale.linear(self._options.label(name, name), "cividis", limits))]

        shown = [
            scene.plane.region[scene.pixels.cell[scene.pixels.cell >= 0]] for scene in scenes[:3]
        ]
        areas = np.bincount(np.concatenate(shown))
        large_regions = np.argsort(-areas)[: (areas > areas.sum() / 50).sum()]
        spare_colormaps = ["RdPu_r", "GnBu_r"]
        for number in large_regions[np.isin(large_regions, region)].tolist():
            own_limits = np.percentile(every[region == number], (2, 98))
            if spare_colormaps and noise < np.ptp(own_limits) < np.ptp(limits) / 8:
                words = f"{name} in {self._stored.regions[number - 1]['name']}"
                label = self._options.label(words, name)
                layers.append(
                    _Layer(Scale.linear(label, spare_colormaps.pop(), own_limits), number)
                )
        return layers


def _wet_nodes(panels: list[_Panel]) -> Flags:
    """Which nodes set a scale of the flow, panel after panel: the wet ones, or all if none is."""
    are_dry = []
    for scene, frame in panels:
        table = water_table_in(scene.plane, frame)
        are_dry.append(
            table.dry_nodes(scene.plane) if table else np.zeros(len(scene.plane.nodes), bool)
        )
    is_dry = np.concatenate(are_dry)
    return ~is_dry | is_dry.all()


def _panels(scenes: list[Scene], frames: list[int]) -> list[_Panel]:
    """Several frames in the first scene, or one frame in every scene."""
    if len(frames) > 1:
        return [_Panel(scenes[0], frame) for frame in frames]
    return [_Panel(scene, frames[0]) for scene in scenes]
