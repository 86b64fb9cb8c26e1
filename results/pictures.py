"""A run's pictures. They are drawn in a child process, since without graphics libraries VTK
crashes instead of raising."""

import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

from brinkflow.casefile.errors import BrinkflowError, InputError
from brinkflow.results.folder import HDF5, HISTORY, XDMF, Folder

#: A child with these variables would try to join its parent's MPI job.
_LAUNCHER_VARIABLES = ("PMI", "OMPI_", "HYDRA_", "HYDI_", "SLURM_", "MV2_", "MPI_LOCAL", "I_MPI_")
_GRAPHICS = (
    "pyvista needs graphics libraries; on Debian or Ubuntu: apt-get install libegl1 libegl-mesa0 "
    "libgl1-mesa-dri."
)
#: By the child's exit status.
_CURES = {
    3: "Make room in the folder, or make it writable.",
    4: "Renew the libraries that draw: pip install --upgrade pyvista matplotlib pillow.",
}


def draw_pictures(path: Path) -> list[str]:
    """Draw the pictures into a run's folder, and return their names. Called by one rank."""
    for name in (XDMF, HDF5):
        if not (path / name).is_file():
            raise InputError(f"it has no {name}. Give the output folder of a run.", file=str(path))
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__, str(path.absolute())],
        env=environment | {"HDF5_USE_FILE_LOCKING": "FALSE"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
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


def _draw(folder: Folder) -> None:
    from brinkflow.results.charts import draw_history

    if (folder.path / HISTORY).exists():
        draw_history(folder)  # first, as it needs no graphics library

    from brinkflow.results.maps import draw_maps

    draw_maps(folder)


if __name__ == "__main__":
    signal.signal(signal.SIGSEGV, signal.SIG_DFL)  # or PETSc would call a crash an MPI_Abort
    try:
        _draw(Folder(Path(sys.argv[1])))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except Exception as error:
        print(f"{type(error).__name__}: {error}".replace("\n", " "), file=sys.stderr)
        sys.exit(1 if "libGL" in str(error) else 3 if isinstance(error, OSError) else 4)
