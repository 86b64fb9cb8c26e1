"""The pictures' fonts, numbers and files."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.ticker import FuncFormatter, NullFormatter
from PIL import Image, ImageOps

from brinkflow.casefile.answers import UNNAMED
from brinkflow.results.folder import Folder

FONT = "DejaVu Sans"


def set_style(names: Iterable[str] = ()) -> list[str]:
    """Add this machine's fonts as far as the names need. Returns the characters that none has."""
    families, lacking = [FONT], _lacking(font_manager.findfont(FONT), set("".join(names)))
    # Matplotlib's own list may be older than a font.
    paths = sorted(font_manager.findSystemFonts() if lacking else [])
    for path in sorted(paths, key=lambda path: ("Regular" not in path, "Sans" not in path)):
        with suppress(OSError, RuntimeError, NotImplementedError):
            if lacking and (left := _lacking(path, lacking)) != lacking:
                font_manager.fontManager.addfont(path)
                families, lacking = [*families, FT2Font(path).family_name], left
    # Names are text, even with a $ in them.
    rcParams.update({"text.parse_math": False, "font.size": 10, "font.family": families})
    return sorted(lacking)


def lacking_font(characters: list[str]) -> str:
    return (
        f"No font here has the characters {' '.join(characters)}, so the pictures show boxes for "
        "them. Install one that does; on Debian or Ubuntu: apt-get install fonts-noto."
    )


def _lacking(path: str, characters: set[str]) -> set[str]:
    font = FT2Font(path)
    return {each for each in characters if each.strip() and not font.get_char_index(ord(each))}


def plain_powers(axis: Any) -> None:
    """Labels for a logarithmic axis, since mathematical text is off."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def picture_name(kind: str, solute: str, ending: str = "png") -> str:
    """`solute` is the name of its field; "" for none."""
    return f"{kind}.{ending}" if solute in ("", UNNAMED[0]) else f"{kind}-{solute}.{ending}"


def drawn(figure: Figure, dpi: int) -> Any:
    """Its pixels; shape (rows, columns, 3)."""
    figure.set_dpi(dpi)
    (canvas := FigureCanvasAgg(figure)).draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def save(folder: Folder, name: str, figure: Figure) -> None:
    """Without its white margins. Matplotlib's own way to that draws all twice."""
    image = Image.fromarray(drawn(figure, 130))
    image = ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), 12, "white")
    folder.claim([name])
    with folder.replacing(name) as draft:
        image.save(draft, "PNG", compress_level=3)
