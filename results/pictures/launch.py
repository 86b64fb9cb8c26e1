"""A run's pictures. They are drawn in a child process, since without graphics libraries VTK
crashes instead of raising."""

import json
import os
import shlex
import subprocess
import sys
from contextlib import closing
from pathlib import Path

from brinkflow.core.errors import BrinkflowError, InputError, log
from brinkflow.results.folder import HDF5, UNFINISHED, XDMF, Folder
from brinkflow.results.pictures.options import Options
from brinkflow.results.rerun import Origin, Rerun

#: The package is entered without its `__init__`, so the child starts neither MPI nor DOLFINx.
_CHILD = """
import gc, importlib.util, sys
gc.set_threshold(100_000)
sys.modules["brinkflow"] = importlib.util.module_from_spec(importlib.util.find_spec("brinkflow"))
from brinkflow.results.pictures.draw import main
main()
"""
_GRAPHICS = (
    "pyvista needs graphics libraries; on Debian or Ubuntu: apt-get install libegl1 libegl-mesa0 "
    "libgl1-mesa-dri; with conda: conda install mesalib."
)
#: How the child starts a line of its output that users should read.
WARNING = "warning: "
#: By the child's exit status.
_CURES = {
    3: "Make room in the folder, or make it writable.",
    4: "Renew the libraries that draw: pip install --upgrade pyvista matplotlib pillow.",
}


def draw_pictures(path: Path, options: Options) -> list[str]:
    """Draw the pictures into a run's folder, and return their names. Called by one rank."""
    _settle(path)
    for name in (XDMF, HDF5):
        if not (path / name).is_file():
            raise InputError(f"it has no {name}. Give the output folder of a run.", file=str(path))
    child = subprocess.run(
        [sys.executable, "-P", "-c", _CHILD, str(path.absolute()), json.dumps(vars(options))],
        env=_environment(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    for line in child.stdout.splitlines():
        if line.startswith(WARNING):
            log.warning("%s", line.removeprefix(WARNING))
    last_words = child.stderr.strip().rpartition("\n")[2]
    if child.returncode == 2:
        raise InputError(last_words)
    if child.returncode:
        cure = _CURES.get(child.returncode, _GRAPHICS)
        raise BrinkflowError(
            f"some pictures could not be drawn ({last_words or 'the renderer crashed'}). The "
            f"results are not affected. {cure} Then: brinkflow plot {shlex.quote(str(path))}"
        )
    return [name for name in Folder(path).pictures() if (path / name).exists()]


def _environment() -> dict[str, str]:
    """In a conda environment, EGL does not by itself find the Mesa that came with it."""
    drivers = Path(sys.base_prefix, "share", "glvnd", "egl_vendor.d")
    has_mesa = Path(sys.base_prefix, "conda-meta").is_dir() and drivers.is_dir()
    own = {"__EGL_VENDOR_LIBRARY_DIRS": str(drivers)} if has_mesa else {}
    return own | dict(os.environ, HDF5_USE_FILE_LOCKING="FALSE", PYTHONIOENCODING="utf-8")


def _settle(path: Path) -> None:
    """Draw the latest results that are finished, and tell of a later run."""
    if not (path / UNFINISHED / XDMF).exists():
        return
    folder = Folder(path)
    if (stage := folder.noted("rerun")) == "finished":
        folder.lock()
        try:
            with closing(Rerun(folder, Origin())) as rerun:
                rerun.recover()
        finally:
            folder.unlock()
    elif stage == "started":
        log.warning(
            "These are the finished results. For the later run, which has not finished: "
            "brinkflow plot %s",
            shlex.quote(str(path / UNFINISHED)),
        )
