"""PETSc options: our defaults, the user's on top, and nothing left behind."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from brinkflow.core.errors import InputError, SolveError, log
from brinkflow.core.parallel import Comm, shared_failure

FLOW, TRANSPORT = "flow_", "transport_"
#: MUMPS's INFOG(1): what it means, and the cure. {} is the prefix of the solver's options.
_MUMPS_ERRORS = {
    (-5, -7, -13): "it ran out of memory. Use more machines or a coarser mesh",
    (-19,): "it needs more memory than {}mat_mumps_icntl_23 allows. Raise that, or remove it",
    (-8, -9, -11, -12, -14, -15, -17, -20): "its workspace in memory is too small. Raise "
    "{0}mat_mumps_icntl_14 in [solver.petsc], say to 200, and {0}mat_mumps_icntl_23 if it is set",
    (-6, -10): "the matrix is singular",
    (-51,): "the matrix is too large for its 32-bit indices. Use a coarser mesh",
}


class MumpsError(SolveError):
    """A failure whose cause lies with MUMPS, and not with the case's materials."""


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
                if _is_for_iterations(name, prefix, mine[name]):
                    log.debug("solver.petsc: a direct solver has no use for %s.", name)
                else:
                    log.warning("solver.petsc: PETSc did not use %s. Check its spelling.", name)
    except PETSc.Error as error:
        cure = " Check [solver.petsc]." if mine and prefix != FLOW else ""
        raise SolveError(
            shared_failure(f"PETSc failed in the {prefix[:-1]} solve: {_reason(error)}.{cure}")
        ) from None
    finally:
        for name in options:
            database.delValue(name)


def _is_for_iterations(name: str, prefix: str, value: str) -> bool:
    """Whether an iterative solver would have used an option."""
    database, key = PETSc.Options(), "trial_" + name.removeprefix(prefix)
    database[key] = value or None
    solver = PETSc.KSP().create(PETSc.COMM_SELF)
    solver.setOptionsPrefix("trial_")
    try:
        solver.setFromOptions()
        return key.startswith("trial_ksp_") and database.used(key)
    finally:
        database.delValue(key)
        solver.destroy()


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
            message = shared_failure(f"PETSc refuses it: {_reason(error)}. Correct the value.")
            raise InputError(message, f"solver.petsc.{name}") from None
        finally:
            database.delValue(key)
            solver.destroy()


def check_converged(solver: Any, what: str, cure: str = "") -> None:
    if (reason := solver.getConvergedReason()) < 0:
        _check_mumps(solver.getPC(), what)
        names = {
            value: name
            for name, value in vars(PETSc.KSP.ConvergedReason).items()
            if name.startswith("DIVERGED")
        }
        raise SolveError(
            f"the {what} solve did not converge: PETSc reports {names.get(reason, reason)} after "
            f"{solver.getIterationNumber()} iterations. {cure}".strip()
        )


def _check_mumps(preconditioner: Any, what: str) -> None:
    is_factor = preconditioner.getType() in ("lu", "cholesky")
    if not is_factor or preconditioner.getFactorSolverType() != "mumps":
        return
    code, detail = map(preconditioner.getFactorMatrix().getMumpsInfog, (1, 2))
    if code < 0:
        words = (words for codes, words in _MUMPS_ERRORS.items() if code in codes)
        meaning = next(words, "look that up in its manual")
        other = ', or set solver.flow = "fieldsplit"' * (what == "flow" and "mesh" in meaning)
        raise (SolveError if "singular" in meaning else MumpsError)(
            f"MUMPS failed in the {what} solve, with INFOG(1) = {code} and INFOG(2) = {detail}: "
            f"{meaning.format('' if what == 'flow' else TRANSPORT)}{other}."
        )
