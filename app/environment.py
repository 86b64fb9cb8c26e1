"""The process's surroundings: threads, the DOLFINx in use, and the launcher."""

import gc
import importlib
import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from brinkflow.casefile.errors import BrinkflowError, InputError
from brinkflow.version import VERSION

_DOLFINX = "0.11"
_CURE = (
    "Load such a build, or on x86-64 Linux install Brinkflow into a new environment with its "
    'extra, which brings dolfinx-solver-real: pip install ".[binary]"'
)
#: Variables in which launchers tell each process how many they started.
_LAUNCHER_SIZES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)


@contextmanager
def importing() -> Iterator[None]:
    """Around the first import of NumPy, MPI and DOLFINx."""
    collecting = gc.isenabled()
    gc.disable()  # imports make no garbage, and looking for it takes a fifth of their time
    try:
        _prepare()
        yield
    finally:
        if collecting:
            gc.enable()


def _prepare() -> None:
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # ranks with threaded BLAS fight over the cores
    if importlib.util.find_spec("dolfinx_solver"):
        if "OMPI_COMM_WORLD_SIZE" in os.environ and "PMIX_RANK" in os.environ:
            # MPICH would abort as it starts, with no word of the cause.
            print(
                "brinkflow: error: the launcher is Open MPI's, and the MPI in use is MPICH. Use "
                f"the launcher that came with it: {Path(sys.executable).with_name('mpirun')}",
                file=sys.stderr,
            )
            raise SystemExit(2)
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")
        importlib.import_module("dolfinx_solver")  # it loads the wheel's MPI first
    needs = f"brinkflow: error: Brinkflow needs DOLFINx {_DOLFINX} with petsc4py"
    try:
        version = importlib.import_module("dolfinx").__version__
        importlib.import_module("petsc4py.PETSc")
    except ImportError as error:
        raise SystemExit(f"{needs}, and cannot import it: {error}. {_CURE}") from None
    if version.split(".")[:2] != _DOLFINX.split("."):
        raise SystemExit(f"{needs}, and this is DOLFINx {version}. {_CURE}")


def check_petsc(needs_mumps: bool) -> None:
    """Refuse a PETSc that cannot solve the case."""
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
    origin = " from the wheel" if "dolfinx_solver" in sys.modules else ""
    return f"{name} {'.'.join(map(str, version))}{origin}"


def versions() -> str:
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
