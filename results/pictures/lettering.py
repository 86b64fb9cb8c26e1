"""The pictures' fonts, numbers and files."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from brinkflow.results.folder import Folder
from brinkflow.results.naming import qualified

FONT = "DejaVu Sans"
#: The least resolution. A figure may ask for more.
_DPI = 130


def set_style(names: Iterable[str] = ()) -> list[str]:
    """Choose fonts for the characters of these names. Returns the characters that none has."""
    families = [FONT]
    lacking = _lacking(font_manager.findfont(FONT), set("".join(names)))
    # Matplotlib's own list may be older than a font.
    paths = sorted(font_manager.findSystemFonts()) if lacking else []
    for path in sorted(paths, key=lambda path: ("Regular" not in path, "Sans" not in path)):
        if not lacking:
            break
        with suppress(OSError, RuntimeError, NotImplementedError):
            still_lacking = _lacking(path, lacking)
            if still_lacking != lacking:
                font_manager.fontManager.addfont(path)
                families.append(FT2Font(path).family_name)
                lacking = still_lacking
    # Names are text, even with a $ in them.
    rcParams.update({"text.parse_math": False, "font.size": 10, "font.family": families})
    rcParams["pdf.fonttype"] = 42  # TrueType, whose text can be searched and edited
    return sorted(lacking)


def lacking_font(characters: list[str]) -> str:
    """The warning about the characters that `set_style` found in no font."""
    return (
        f"No font here has the characters {' '.join(characters)}, so the pictures show boxes for "
        "them. Install one that does; on Debian or Ubuntu: apt-get install fonts-noto."
    )


def _lacking(path: str, characters: set[str]) -> set[str]:
    """The visible characters, among these, that a font file lacks."""
    font = FT2Font(path)
    return {char for char in characters if char.strip() and not font.get_char_index(ord(char))}


def plain_powers(axis: Any) -> None:
    """Label a logarithmic axis in plain numbers, since mathematical text is off."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def plain_coordinates(axes: Any) -> None:
    """Write map coordinates in full, without the offset that Matplotlib would take out."""
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        if 1e4 <= max(abs(low), abs(high)) < 1e8 and high - low >= 1:
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.10g}"))


def picture_name(kind: str, solute: str | None, ending: str) -> str:
    """The file name of a picture. `solute` is the name of a solute's field, if it shows one."""
    of_solute = qualified("-{}", solute) if solute else ""
    return f"{kind}{of_solute}.{ending}"


def save(folder: Folder, name: str, figure: Figure) -> None:
    """Write a figure, without its white margins, in the format that its name ends with."""
    kind = name.rpartition(".")[2]
    dpi = max(_DPI, figure.dpi)
    # With bbox_inches="tight", Matplotlib would lay out and draw the figure twice.
    figure.set_dpi(dpi)
    renderer = FigureCanvasAgg(figure).get_renderer()
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    figure.set_layout_engine(None)
    box = figure.get_tightbbox(renderer).padded(0.1)
    folder.claim([name])
    with folder.replacing(name) as draft:
        more: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
        figure.savefig(draft, format=kind, dpi=dpi, bbox_inches=box, **more)
