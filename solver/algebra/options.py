"""PETSc's options for the flow and transport solvers, and its failures as our errors.

PETSc has one global database of options. Ours are in it only while a solver is being set up.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from brinkflow.core.errors import InputError, SolveError, log
from brinkflow.core.parallel import Comm, shared_failure

#: The solvers' option prefixes.
FLOW = "flow_"
TRANSPORT = "transport_"
#: The prefix of a solver that only tries out an option.
_TRIAL = "trial_"
#: By MUMPS's error code INFOG(1): its meaning and the cure. {} stands for the options' prefix.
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
    """One solver's options in [solver.petsc], with its prefix. Any without one are the flow's."""
    found = {}
    for name, value in given.items():
        full_name = name if name.startswith((FLOW, TRANSPORT)) else FLOW + name
        if full_name.startswith(prefix):
            found[full_name] = value
    return found


@contextmanager
def petsc_options(
    prefix: str, defaults: Mapping[str, Any], given: Mapping[str, str]
) -> Iterator[None]:
    """Within the block, PETSc has a solver's default options, with the user's on top. Collective.

    A PETSc error in the block becomes a SolveError. A user's option that goes unused is reported.

    Args:
        defaults: By their names without the prefix.
        given: The table [solver.petsc].
    """
    users = prefixed(given, prefix)
    options = {prefix + name: value for name, value in defaults.items()} | users
    with _in_database(options):
        try:
            yield
            _report_unused(users, prefix)
        except PETSc.Error as error:
            cure = " Check [solver.petsc]." if users and prefix != FLOW else ""
            solve = prefix.removesuffix("_")
            message = f"PETSc failed in the {solve} solve: {_reason(error)}.{cure}"
            raise SolveError(shared_failure(message)) from None


def check_options(comm: Comm, given: Mapping[str, str]) -> None:
    """Refuse values that PETSc rejects without a matrix, such as an unknown type. Collective."""
    for name, value in given.items():
        # An option of a nested solver is tried without the prefixes that lead to that solver.
        start = max(name.rfind("ksp_"), name.rfind("pc_type"))
        if start < 0 or not name.endswith(("_type", "tol", "_max_it")):
            continue
        with _trial_solver(comm, name[start:], value) as solver:
            try:
                solver.setFromOptions()
            except PETSc.Error as error:
                message = shared_failure(f"PETSc refuses it: {_reason(error)}. Correct the value.")
                raise InputError(message, f"solver.petsc.{name}") from None


def check_converged(solver: Any, what: str, cure: str = "") -> None:
    """Raise SolveError if a KSP's last solve failed. `what` is "flow" or "transport"."""
    reason = solver.getConvergedReason()
    if reason >= 0:
        return
    _check_mumps(solver.getPC(), what)
    reasons = vars(PETSc.KSP.ConvergedReason)
    names = {value: name for name, value in reasons.items() if name.startswith("DIVERGED")}
    raise SolveError(
        f"the {what} solve did not converge: PETSc reports {names.get(reason, reason)} after "
        f"{solver.getIterationNumber()} iterations. {cure}".strip()
    )


@contextmanager
def _in_database(options: Mapping[str, Any]) -> Iterator[None]:
    """Within the block, PETSc's database has these options. The value "" makes one a flag."""
    database = PETSc.Options()
    for name, value in options.items():
        database[name] = None if value == "" else value
    try:
        yield
    finally:
        for name in options:
            database.delValue(name)


@contextmanager
def _trial_solver(comm: Any, name: str, value: str) -> Iterator[Any]:
    """A KSP without a matrix, whose `setFromOptions` would find this one option."""
    with _in_database({_TRIAL + name: value}):
        solver = PETSc.KSP().create(comm)
        solver.setOptionsPrefix(_TRIAL)
        try:
            yield solver
        finally:
            solver.destroy()


def _report_unused(options: Mapping[str, str], prefix: str) -> None:
    database = PETSc.Options()
    if not hasattr(database, "used"):  # an older petsc4py
        return
    for name, value in options.items():
        if database.used(name):
            continue
        if _is_krylov_option(name.removeprefix(prefix), value):
            log.debug("solver.petsc: a direct solver has no use for %s.", name)
        else:
            log.warning("solver.petsc: PETSc did not use %s. Check its spelling.", name)


def _is_krylov_option(name: str, value: str) -> bool:
    """Whether PETSc's default Krylov solver would have used an option."""
    with _trial_solver(PETSc.COMM_SELF, name, value) as solver:
        solver.setFromOptions()
        return name.startswith("ksp_") and PETSc.Options().used(_TRIAL + name)


def _reason(error: Exception) -> str:
    """The last line of a PETSc error, without the rank that starts it."""
    return str(error).strip().splitlines()[-1].partition("] ")[2].rstrip(".")


def _check_mumps(preconditioner: Any, what: str) -> None:
    """Raise an error that names the cure, if the preconditioner is MUMPS and has failed."""
    is_direct = preconditioner.getType() in ("lu", "cholesky")
    if not is_direct or preconditioner.getFactorSolverType() != "mumps":
        return
    factors = preconditioner.getFactorMatrix()
    code = factors.getMumpsInfog(1)
    if code >= 0:
        return
    known = (text for codes, text in _MUMPS_ERRORS.items() if code in codes)
    meaning = next(known, "look that up in its manual").format("" if what == "flow" else TRANSPORT)
    if what == "flow" and "coarser mesh" in meaning:
        meaning += ', or set solver.flow = "fieldsplit"'
    error = SolveError if "singular" in meaning else MumpsError
    raise error(
        f"MUMPS failed in the {what} solve, with INFOG(1) = {code} and "
        f"INFOG(2) = {factors.getMumpsInfog(2)}: {meaning}."
    )
