"""Starting MPI, PETSc and DOLFINx in the right order, and refusing a build that cannot work.

This module is imported first of all, so it imports those libraries and NumPy only within functions.
"""

import ctypes
import gc
import importlib
import importlib.util
import os
import platform
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from brinkflow.core.errors import BrinkflowError, InputError
from brinkflow.version import VERSION

_DOLFINX_VERSION = "0.11"
#: The module of "the wheel": the `binary` extra, which brings its own DOLFINx, PETSc and MPICH.
_WHEEL = "dolfinx_solver"
_NEEDS = f"brinkflow: error: Brinkflow needs DOLFINx {_DOLFINX_VERSION} with petsc4py"
_CURE = (
    "Load such a build, or get one: in a clone, ./run.sh; with conda, environment.yml; with pip "
    'alone, on x86-64 Linux and in a new environment, pip install ".[binary]"'
)
#: Variables in which launchers tell each process how many they started.
_LAUNCHER_SIZES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)
#: Parameters of glibc's `mallopt`, as <malloc.h> numbers them.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def start_mpi() -> None:
    """Initialise MPI, with the environment variables that it and BLAS need. Collective.

    Call this before NumPy, PETSc or DOLFINx is imported: they must find this MPI already loaded.
    """
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # ranks with threaded BLAS fight over the cores
    os.environ.setdefault("UCX_DEBUG_SIGNO", "0")  # or UCX takes SIGHUP, even under nohup
    if "OMPI_COMM_WORLD_SIZE" in os.environ and "PMIX_RANK" in os.environ and _mpich_origin():
        # MPICH would abort as it starts, with no word of the cause.
        print(
            "brinkflow: error: the launcher is Open MPI's, and the MPI in use is MPICH. Use the "
            f"launcher that came with it: {Path(sys.executable).with_name('mpirun')}",
            file=sys.stderr,
        )
        raise SystemExit(2)
    if importlib.util.find_spec(_WHEEL) and "UCX_TLS" not in os.environ:
        os.environ["UCX_TLS"] = "self,sm,tcp"
        os.environ.setdefault("UCX_MEM_EVENTS", "no")  # slow to start, and only RDMA needs them
    if _imported("mpi4py.MPI").COMM_WORLD.size > 1:
        # Starting PETSc is collective over all ranks, and later only some may run a case.
        _start_petsc()


def _mpich_origin() -> str:
    """The source of the MPICH in use: "the wheel" or "conda-forge". Empty for any other MPI."""
    if importlib.util.find_spec(_WHEEL):
        return "the wheel"
    bindings = importlib.util.find_spec("mpi4py")
    if not (bindings and Path(str(bindings.origin)).is_relative_to(sys.base_prefix)):
        return ""
    # conda-forge also has empty packages of that name, which stand for the site's MPICH.
    records = Path(sys.base_prefix, "conda-meta").glob("mpich-[0-9]*.json")
    return "conda-forge" if any("external" not in record.name for record in records) else ""


@contextmanager
def importing() -> Iterator[None]:
    """Pause the garbage collector. Imports make no garbage, and it takes a fifth of their time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def loading_solver() -> Iterator[None]:
    """A context for importing modules that need DOLFINx. It first loads and checks DOLFINx."""
    with importing():
        _start_petsc()
        version = _imported("dolfinx").__version__
        if version.split(".")[:2] != _DOLFINX_VERSION.split("."):
            raise SystemExit(f"{_NEEDS}, and this is DOLFINx {version}. {_CURE}")
        yield


def _start_petsc() -> None:
    """Initialise PETSc. It takes over some signals, so put the program's own handlers back."""
    if importlib.util.find_spec(_WHEEL):
        _imported(_WHEEL)  # first, since it refuses to load after a PETSc that is not its own
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    _imported("petsc4py.PETSc")
    for number, handler in handlers.items():
        is_set_by_program = callable(handler) or handler == signal.SIG_IGN
        if is_set_by_program and threading.current_thread() is threading.main_thread():
            signal.signal(number, handler)


def _imported(name: str) -> ModuleType:
    """A module that Brinkflow cannot do without. If it is missing, exit and name the cure."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise SystemExit(f"{_NEEDS}, and cannot import it: {error}. {_CURE}") from None


def keep_freed_memory() -> None:
    """Make glibc keep freed memory for reuse, in the whole process.

    By default it returns large arrays to the system at once, and each page of the next array then
    costs a page fault. That takes a tenth of a run's time. A user's `MALLOC_*` variables prevail.
    """
    is_set_by_user = any(name.startswith("MALLOC_") for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not is_set_by_user:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 2**28)
        mallopt(_M_MMAP_THRESHOLD, 2**25)


def check_petsc(needs_mumps: bool) -> None:
    """Refuse a PETSc that is not real and double precision, or that lacks a needed MUMPS."""
    with loading_solver():
        import numpy as np
        from petsc4py import PETSc

    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        raise BrinkflowError(
            f"this PETSc is built for {scalar.name}, and Brinkflow needs one for real numbers in "
            f"double precision. {_CURE}"
        )
    if needs_mumps and not PETSc.Sys.hasExternalPackage("mumps"):
        raise BrinkflowError(
            "the direct solver needs a PETSc with MUMPS, and this has none; solver.flow = "
            f'"fieldsplit" needs none. {_CURE}'
        )


def _mpi_name() -> str:
    """Such as "MPICH 4.3.0 from conda-forge". docs/slurm.sh looks for the word "from"."""
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    library = f"{name} {'.'.join(map(str, version))}"
    origin = _mpich_origin()
    return f"{library} from {origin}" if origin else library


def versions() -> str:
    """The line that `brinkflow --version` prints."""
    with loading_solver():
        import dolfinx
        from petsc4py import PETSc

    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    return f"brinkflow {VERSION} (DOLFINx {dolfinx.__version__}, PETSc {petsc}, MPI: {_mpi_name()})"


def check_launcher() -> None:
    """Refuse to be one of N serial copies, which a launcher from another MPI would start."""
    from mpi4py import MPI

    for name in _LAUNCHER_SIZES:
        started = os.environ.get(name, "")
        if MPI.COMM_WORLD.size == 1 and started.isdigit() and int(started) > 1:
            raise InputError(
                f"the launcher started {started} processes, but each is alone: the launcher does "
                f"not belong to the MPI in use, {_mpi_name()}. Use that MPI's own mpirun (after "
                "run.sh, .venv/bin/mpirun), or the matching option of srun: --mpi=pmi2 for MPICH. "
                "If separate runs are meant, unset this variable.",
                name,
            )
