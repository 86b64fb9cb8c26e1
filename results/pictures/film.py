"""An animation of a plume. Its axes are drawn once, and each frame only sets the map's pixels."""

import numpy as np
from matplotlib import font_manager
from matplotlib.colors import to_rgb
from PIL import Image, ImageDraw, ImageFont

from brinkflow.results.folder import Folder
from brinkflow.results.pictures.choices import Scale
from brinkflow.results.pictures.lettering import FONT, drawn, picture_name
from brinkflow.results.pictures.options import Options
from brinkflow.results.pictures.pixels import interpolated
from brinkflow.results.pictures.scene import INTERFACE, WELL, Scene, stacked

#: The palette holds so many of the scale's colours, then greys, then those of lines and marks.
_COLOURS, _GREYS = 200, 48
#: Stands in for the map, and so shows where nothing else covers it.
_VACANT = (120, 121, 123)
_HEADING, _MILLISECONDS = 26, 5000


def draw_film(
    folder: Folder,
    scenes: list[Scene],
    solute: str,
    times: dict[int, float],
    scale: Scale,
    options: Options,
) -> None:
    """`times` are those of its frames, by their numbers."""
    figure, grid = stacked(scenes)
    for scene, axes in zip(scenes, grid, strict=True):
        scene.show(axes, scene.filled(np.tile(_VACANT, (len(scene.plane.cells), 1))), "", False)
    scale.add_bar(figure, grid)
    whole = drawn(figure, 80)

    greys = np.linspace(255, 0, _GREYS).repeat(3).reshape(-1, 3)
    lines = 255 * np.array([to_rgb(INTERFACE), to_rgb(WELL)])
    palette = np.vstack([scale.palette(_COLOURS), greys, lines]).astype(np.uint8).tobytes()
    (model := Image.new("P", (1, 1))).putpalette(palette)
    still = np.array(Image.fromarray(whole).quantize(palette=model, dither=Image.Dither.NONE))
    still[(whole == 255).all(axis=2)] = _COLOURS

    rows, columns = np.nonzero((whole == _VACANT).all(axis=2))
    centres, stencils = np.array([columns + 0.5, len(whole) - rows - 0.5]).T, []
    for scene, axes in zip(scenes, grid, strict=True):
        shares = (centres - axes.bbox.min) / axes.bbox.size
        own = np.flatnonzero((abs(shares - 0.5) < 0.51).all(axis=1))
        i, j = (shares[own].clip(0, 1 - 1e-9) * scene.pixels.cell.shape[::-1]).astype(int).T
        stencils.append((rows[own] * still.shape[1] + columns[own], scene.pixels.stencil((j, i))))

    font, stills = ImageFont.truetype(font_manager.findfont(FONT), 15), []
    for frame, time in times.items():
        for scene, (places, stencil) in zip(scenes, stencils, strict=True):
            shares = scale.shares(interpolated(scene.plane.field(solute, frame), *stencil))
            still.put(places, ((_COLOURS - 0.01) * shares).astype(np.uint8))
        heading = Image.new("L", (still.shape[1], _HEADING))
        middle = grid[0].bbox.intervalx.mean(), _HEADING - 4
        ImageDraw.Draw(heading).text(middle, options.when(time), 255, font, "mb")
        top = (_COLOURS + np.array(heading) / 255 * (_GREYS - 1)).astype(np.uint8)
        stills.append(Image.fromarray(np.vstack([top, still])))
        stills[-1].putpalette(palette)

    # Half by the time and half alike, so that a short event is seen.
    spans = np.diff(list(times.values()))
    waits = (_MILLISECONDS / 2 * (spans / spans.sum() + 1 / len(spans))).clip(20).round()
    folder.claim([name := picture_name("concentration", solute, "gif")])
    with folder.replacing(name) as draft:
        more = {"append_images": stills[1:], "duration": [*waits.tolist(), 1000], "loop": 0}
        stills[0].save(draft, "GIF", save_all=True, optimize=False, **more)
