"""The process's surroundings: threads, memory, the DOLFINx in use, and the launcher."""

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

_DOLFINX, _WHEEL = "0.11", "dolfinx_solver"
_NEEDS = f"brinkflow: error: Brinkflow needs DOLFINx {_DOLFINX} with petsc4py"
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


def start_mpi() -> None:
    """Before the first import of NumPy, PETSc or DOLFINx, which must find this MPI loaded."""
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
        _start_petsc()  # which takes all ranks, though only some may go on to run a case


def _mpich_origin() -> str:
    """Where an MPICH that came with the Python packages is from. Empty for a site's own MPI."""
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
    """Imports make no garbage, and looking for it takes a fifth of their time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@contextmanager
def loading_solver() -> Iterator[None]:
    """Around the imports of the modules that need DOLFINx. It is loaded and checked first."""
    with importing():
        _start_petsc()
        version = _imported("dolfinx").__version__
        if version.split(".")[:2] != _DOLFINX.split("."):
            raise SystemExit(f"{_NEEDS}, and this is DOLFINx {version}. {_CURE}")
        yield


def _start_petsc() -> None:
    """It takes over some signals, and what a program handles or ignores is put back."""
    if importlib.util.find_spec(_WHEEL):
        _imported(_WHEEL)  # it refuses a PETSc that is not its own
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    _imported("petsc4py.PETSc")
    for number, handler in handlers.items():
        is_chosen = callable(handler) or handler == signal.SIG_IGN
        if is_chosen and threading.current_thread() is threading.main_thread():
            signal.signal(number, handler)


def _imported(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise SystemExit(f"{_NEEDS}, and cannot import it: {error}. {_CURE}") from None


def keep_freed_memory() -> None:
    """By default glibc gives freed arrays back at once, and each page is then faulted in anew.
    That costs a run a tenth of its time. The setting holds for the whole process."""
    if platform.libc_ver()[0] == "glibc" and not any(k.startswith("MALLOC_") for k in os.environ):
        trim_threshold, mmap_threshold, mallopt = -1, -3, ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 2**28)
        mallopt(mmap_threshold, 2**25)


def check_petsc(needs_mumps: bool) -> None:
    """Refuse a PETSc that cannot solve the case."""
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
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    origin = _mpich_origin()
    return f"{name} {'.'.join(map(str, version))}{origin and ' from '}{origin}"


def versions() -> str:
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
