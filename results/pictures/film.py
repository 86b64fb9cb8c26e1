"""An animation of a plume. Its axes are drawn once, and each frame only sets the map's pixels."""

from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from PIL import Image, ImageDraw, ImageFont

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.results.folder import Folder
from brinkflow.results.pictures.choices import Colours, Scale
from brinkflow.results.pictures.dry_ground import (
    WATER_TABLE_COLOUR,
    dried,
    water_table_in,
)
from brinkflow.results.pictures.lettering import FONT, picture_name
from brinkflow.results.pictures.options import Options
from brinkflow.results.pictures.pixels import interpolated
from brinkflow.results.pictures.scene import INTERFACE_COLOUR, WELL_COLOUR, Scene, stacked_scenes

#: The GIF's palette holds so many of the scale's colours, then so many greys from white to black,
#: and then the colours of the interface, the wells and the water table. If there is a water table,
#: the last of the scale's places go to its colours in dry ground.
_SCALE_COLOURS = 200
_DRY_COLOURS = 40
_GREYS = 48
_WHITE = _SCALE_COLOURS
_LINE_COLOURS = (INTERFACE_COLOUR, WELL_COLOUR, WATER_TABLE_COLOUR)
_WATER_TABLE = _WHITE + _GREYS + _LINE_COLOURS.index(WATER_TABLE_COLOUR)
#: The maps are first drawn in this colour. The pixels that keep it are those that nothing covers.
_PLACEHOLDER = (120, 121, 123)
_DPI = 80
#: The height of the strip that tells the time, in pixels.
_HEADING_HEIGHT = 26
_TOTAL_MILLISECONDS = 5000


def draw_film(
    folder: Folder,
    scenes: list[Scene],
    solute: str,
    times: dict[int, float],
    scale: Scale,
    options: Options,
) -> None:
    """Draw a solute's GIF. `times` has the time of each frame to show, by the frame's index."""
    backdrop, grid = _draw_backdrop(scenes, scale)
    wet_colours = _SCALE_COLOURS - _DRY_COLOURS * scenes[0].plane.has_water_table
    palette = _palette(scale, wet_colours)
    canvas = _quantized(backdrop, palette)
    rows, columns = np.nonzero((abs(backdrop - np.array(_PLACEHOLDER)) <= 1).all(axis=2))
    centres = np.column_stack([columns + 0.5, len(backdrop) - rows - 0.5])
    maps = []
    for scene, axes in zip(scenes, grid, strict=True):
        inside, pixels = _pixels_at(centres, scene, axes)
        places = rows[inside], columns[inside]
        maps.append((scene, places, scene.pixels.cell[pixels], scene.pixels.stencil(pixels)))

    font = ImageFont.truetype(font_manager.findfont(FONT), 15)
    middle = grid[0].bbox.intervalx.mean(), _HEADING_HEIGHT - 4
    images = []
    for frame, time in times.items():
        for scene, places, cells, stencil in maps:
            shares = scale.shares(interpolated(scene.plane.field(solute, frame), *stencil))
            indices = (wet_colours - 0.01) * shares
            if table := water_table_in(scene.plane, frame):
                is_above = interpolated(table.pressure, *stencil) < 0
                is_dry = is_above & table.drains[cells]
                indices[is_dry] = wet_colours + (_DRY_COLOURS - 0.01) * shares[is_dry]
                indices[_on_line(canvas.shape, places, is_above, table.shows[cells])] = _WATER_TABLE
            canvas[places] = indices.astype(np.uint8)
        ink = Image.new("L", (canvas.shape[1], _HEADING_HEIGHT))
        ImageDraw.Draw(ink).text(middle, options.when(time), 255, font, "mb")
        heading = (_WHITE + np.array(ink) / 255 * (_GREYS - 1)).astype(np.uint8)
        image = Image.fromarray(np.vstack([heading, canvas]))
        image.putpalette(palette)
        images.append(image)

    name = picture_name("concentration", solute, "gif")
    folder.claim([name])
    with folder.replacing(name) as draft:
        images[0].save(
            draft,
            "GIF",
            save_all=True,
            optimize=False,
            append_images=images[1:],
            duration=_durations(list(times.values())),
            loop=0,
        )


def _draw_backdrop(scenes: list[Scene], scale: Scale) -> tuple[Colours, list[Any]]:
    """The image of all that the frames share, and each scene's axes in it."""
    figure, grid = stacked_scenes(scenes)
    for scene, axes in zip(scenes, grid, strict=True):
        blank = scene.cell_image(np.tile(_PLACEHOLDER, (len(scene.plane.cells), 1)))
        scene.show(axes, blank, "", with_names=False)
    scale.add_bar(figure, grid)
    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3], grid


def _on_line(
    shape: tuple[int, int], places: tuple[Ints, Ints], is_above: Flags, shows: Flags
) -> Flags:
    """Which places in an image have a neighbour on the other side of the water table."""
    side = np.zeros(shape, np.int8)
    side[places] = np.where(is_above, 1, -1) * shows
    neighbours = [np.roll(side, step, axis)[places] for step in (-1, 1) for axis in (0, 1)]
    return (side[places] * np.array(neighbours) < 0).any(axis=0)


def _palette(scale: Scale, wet_colours: int) -> bytes:
    count = _SCALE_COLOURS - wet_colours
    dry = dried(scale.palette(count), np.linspace(0, 1, count))
    greys = np.linspace(255, 0, _GREYS).repeat(3).reshape(-1, 3)
    lines = 255 * np.array([to_rgb(colour) for colour in _LINE_COLOURS])
    return np.vstack([scale.palette(wet_colours), dry, greys, lines]).astype(np.uint8).tobytes()


def _quantized(image: Colours, palette: bytes) -> Any:
    """Each pixel's index in the palette."""
    model = Image.new("P", (1, 1))
    model.putpalette(palette)
    indices = np.array(Image.fromarray(image).quantize(palette=model, dither=Image.Dither.NONE))
    indices[(image == 255).all(axis=2)] = _WHITE  # Pillow may choose a near grey
    return indices


def _pixels_at(centres: Floats, scene: Scene, axes: Any) -> tuple[Ints, tuple[Ints, Ints]]:
    """Which of these points of the figure lie in the axes, and the scene's pixels there."""
    shares = (centres - axes.bbox.min) / axes.bbox.size
    inside = np.flatnonzero((abs(shares - 0.5) < 0.51).all(axis=1))
    column, row = (shares[inside].clip(0, 1 - 1e-9) * scene.pixels.cell.shape[::-1]).astype(int).T
    return inside, (row, column)


def _durations(times: list[float]) -> list[float]:
    """The milliseconds for which each frame shows.

    Half of the total is shared out by the time between frames, and half evenly, so that a short
    event is seen. The last frame stays for a second.
    """
    spans = np.diff(times)
    shares = (spans / spans.sum() + 1 / len(spans)) / 2
    return [*(_TOTAL_MILLISECONDS * shares).clip(20).round().tolist(), 1000]
