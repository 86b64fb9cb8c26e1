"""PETSc options: our defaults, the user's on top, and nothing left behind."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from brinkflow.casefile.errors import InputError, SolveError, log
from brinkflow.meshes.parallel import Comm

FLOW, TRANSPORT = "flow_", "transport_"


def prefixed(given: Mapping[str, str], prefix: str) -> dict[str, str]:
    """The options of [solver.petsc] for one solver. Those without a prefix are the flow's."""
    named = {k if k.startswith((FLOW, TRANSPORT)) else FLOW + k: v for k, v in given.items()}
    return {name: value for name, value in named.items() if name.startswith(prefix)}


@contextmanager
def petsc_options(
    prefix: str, defaults: Mapping[str, Any], given: Mapping[str, str]
) -> Iterator[None]:
    """Set options for a block, whose PETSc errors become ours."""
    database, mine = PETSc.Options(), prefixed(given, prefix)
    options = {prefix + name: value for name, value in defaults.items()} | mine
    for name, value in options.items():
        database[name] = value if value != "" else None
    try:
        yield
        for name in mine:
            if hasattr(database, "used") and not database.used(name):
                log.warning("solver.petsc: PETSc did not use %s. Check its spelling.", name)
    except PETSc.Error as error:
        cure = " Check [solver.petsc]." if mine and prefix != FLOW else ""
        raise SolveError(
            f"PETSc failed in the {prefix[:-1]} solve: {_reason(error)}.{cure}"
        ) from None
    finally:
        for name in options:
            database.delValue(name)


def _reason(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].partition("] ")[2].rstrip(".")


def check_options(comm: Comm, given: Mapping[str, str]) -> None:
    """Refuse the options that PETSc rejects without a matrix, such as an unknown type."""
    database = PETSc.Options()
    for name, value in given.items():
        last = name.rfind("ksp_"), name.rfind("pc_type")
        if max(last) < 0:
            continue
        key = "trial_" + name[max(last) :]
        database[key] = value if value != "" else None
        solver = PETSc.KSP().create(comm)
        solver.setOptionsPrefix("trial_")
        try:
            if name.endswith(("_type", "tol", "_max_it")):
                solver.setFromOptions()
        except PETSc.Error as error:
            raise InputError(
                f"PETSc refuses it: {_reason(error)}. Correct the value.", f"solver.petsc.{name}"
            ) from None
        finally:
            database.delValue(key)
            solver.destroy()


def check_converged(solver: Any, what: str, cure: str = "") -> None:
    if (reason := solver.getConvergedReason()) < 0:
        names = {
            value: name
            for name, value in vars(PETSc.KSP.ConvergedReason).items()
            if name.startswith("DIVERGED")
        }
        raise SolveError(
            f"the {what} solve did not converge: PETSc reports {names.get(reason, reason)} after "
            f"{solver.getIterationNumber()} iterations. {cure}".strip()
        )
