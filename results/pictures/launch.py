"""Draws a run's pictures in a child process, since VTK crashes where graphics libraries lack."""

import json
import os
import shlex
import subprocess
import sys
from collections.abc import Hashable
from contextlib import closing
from enum import IntEnum
from pathlib import Path

from brinkflow.casefile.cache import file_state
from brinkflow.core.errors import BrinkflowError, InputError, log
from brinkflow.results.folder import HDF5, MANIFEST, UNFINISHED, XDMF, Folder
from brinkflow.results.pictures.options import Options
from brinkflow.results.rerun import Origin, Rerun

#: The child's program. It skips the package's `__init__`, so it starts neither MPI nor DOLFINx.
_CHILD = """
import gc, importlib.util, sys
gc.set_threshold(100_000)
sys.modules["brinkflow"] = importlib.util.module_from_spec(importlib.util.find_spec("brinkflow"))
from brinkflow.results.pictures.draw import main
main()
"""
#: How the child starts a line of its output that users should read.
WARNING = "warning: "


class Status(IntEnum):
    """The child's exit status after a failure."""

    NO_GRAPHICS = 1
    BAD_INPUT = 2
    CANNOT_WRITE = 3
    LIBRARY_FAILED = 4


_CURES: dict[int, str] = {
    Status.NO_GRAPHICS: (
        "pyvista needs graphics libraries; on Debian or Ubuntu: apt-get install libegl1 "
        "libegl-mesa0 libgl1-mesa-dri; with conda: conda install mesalib."
    ),
    Status.CANNOT_WRITE: "Make room in the folder, or make it writable.",
    Status.LIBRARY_FAILED: (
        "Renew the libraries that draw: pip install --upgrade pyvista matplotlib pillow."
    ),
}


def draw_pictures(path: Path, options: Options) -> list[str]:
    """Draw the pictures into a run's folder, and return their names. Called by one rank."""
    _finish_replacing(path)
    for name in (XDMF, HDF5):
        if not (path / name).is_file():
            raise InputError(f"it has no {name}. Give the output folder of a run.", file=str(path))
    earlier = _pictures_in(path)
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
    last_line = child.stderr.strip().rpartition("\n")[2]
    if child.returncode == Status.BAD_INPUT:
        raise InputError(last_line)
    if child.returncode:
        cure = _CURES.get(child.returncode, _CURES[Status.NO_GRAPHICS])
        raise BrinkflowError(
            f"some pictures could not be drawn ({last_line or 'the renderer crashed'}). The "
            f"results are not affected. {cure} Then: brinkflow plot {shlex.quote(str(path))}"
        )
    return [name for name, state in _pictures_in(path).items() if state != earlier.get(name)]


def _pictures_in(path: Path) -> dict[str, Hashable]:
    """The state of each picture's file, which changes if it is drawn again."""
    names = Folder(path).pictures() if os.access(path / MANIFEST, os.R_OK) else []
    return {name: file_state(path / name) for name in names if (path / name).exists()}


def _environment() -> dict[str, str]:
    """The child's environment. Under conda it points EGL to the Mesa that came with it."""
    drivers = Path(sys.base_prefix, "share", "glvnd", "egl_vendor.d")
    has_mesa = Path(sys.base_prefix, "conda-meta").is_dir() and drivers.is_dir()
    own = {"__EGL_VENDOR_LIBRARY_DIRS": str(drivers)} if has_mesa else {}
    return own | dict(os.environ, HDF5_USE_FILE_LOCKING="FALSE", PYTHONIOENCODING="utf-8")


def _finish_replacing(path: Path) -> None:
    """Put a later run that has finished in place of the old results; warn of one that has not."""
    if not (path / UNFINISHED / XDMF).exists():
        return
    folder = Folder(path)
    stage = folder.noted("rerun")
    if stage == "finished":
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
