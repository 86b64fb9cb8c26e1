"""The compiled forms of one kind of primal cell, with their coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm
from brinkflow.forms.compiler import CompiledForm, compile_form
from brinkflow.forms.elements import Elements
from brinkflow.forms.symbols import NamedForm
from brinkflow.solver.algebra.kernels import Kernels
from brinkflow.solver.flow.jump_penalty import JumpPenalty
from brinkflow.solver.flow.membranes import Membranes
from brinkflow.solver.sampling.layers import Layers


class FormCache:
    """Compiles each form once for a solver. Even finding a form in the compiler's cache on disk
    takes as long as assembling it on a small mesh. Collective."""

    def __init__(self, comm: Comm, elements: Elements) -> None:
        self._comm = comm
        self._elements = elements
        self._forms: dict[Callable[[Elements], NamedForm], CompiledForm] = {}

    def compiled(self, write: Callable[[Elements], NamedForm]) -> CompiledForm:
        if write not in self._forms:
            self._forms[write] = compile_form(self._comm, write, self._elements)
        return self._forms[write]

    @cached_property
    def kernels(self) -> Kernels:
        return Kernels(self._comm)


@dataclass(frozen=True)
class BilinearTerm:
    """A bilinear form a(w, v), compiled twice: as a matrix, and as its action on a given w."""

    matrix: CompiledForm
    action: CompiledForm


@dataclass(frozen=True)
class InertiaForms:
    """The residual of the inertia and its Jacobian: on a subcell with its primal face, and on a
    dual face."""

    residual: CompiledForm
    dual_residual: CompiledForm
    jacobian: CompiledForm
    dual_jacobian: CompiledForm


@dataclass(frozen=True)
class CellForms:
    """The equations of one kind of cell: Darcy's, or Brinkman's with or without further terms.

    Attributes:
        symmetric_part: The model's linear, symmetric terms. Their matrix has only its blocks on
            and above the diagonal.
        coefficients: Gives the forms' coefficients by name, with a row for each of some subcells.
        layers: The resistance or the drag of cells that hold thin layers, as matrices.
            `coefficients` has zeros in those cells.
        is_unconfined: Whether the cells have a water table. They then have the coefficient
            "lateral_resistance" too; see `unconfined_cells.py`.
        has_rotation: Whether the stress is symmetric, so that the rotation ω is an unknown.
        open_boundary: The unsymmetric term that this stress needs on a pressure boundary.
        axes: For thin cells, the axes along which the forms are integrated; (cells, dim, dim).
        jump_penalty: For thin cells, their stabilisation. The coefficient "penalty" scales it.
        membranes: For cells that hold the pressure's jump across one; see `membrane_cells.py`.
    """

    kernels: Kernels
    is_brinkman: bool
    symmetric_part: BilinearTerm
    coefficients: Callable[[Ints], dict[str, Floats]]
    layers: Layers | None = None
    inertia: InertiaForms | None = None
    is_unconfined: bool = False
    has_rotation: bool = False
    open_boundary: BilinearTerm | None = None
    axes: Floats | None = None
    jump_penalty: JumpPenalty | None = None
    membranes: Membranes | None = None
