"""The loads on the primal cells in one solve."""

from collections.abc import Mapping
from dataclasses import dataclass

from brinkflow.core.arrays import Floats
from brinkflow.solver.flow.robin import RobinTerm
from brinkflow.solver.flow.unconfined_storage import UnconfinedStorage
from brinkflow.solver.flow.water_table import PseudoStep, Smoothing, WaterTable


@dataclass(frozen=True)
class WaterTableTerms:
    """What the water table adds to the equations of one solve. Arrays are by subcell.

    Attributes:
        start, rate: Storage takes up water at rate × (`UnconfinedStorage.extra_water` - start). In
            an implicit stage the rate is 1 / γΔt, and in a steady flow zero.
        pseudo_steps: That of the smoothing, and one that holds initial heads; where there are any.
    """

    table: WaterTable
    storage: UnconfinedStorage
    smoothing: Smoothing
    start: Floats
    rate: Floats
    pseudo_steps: tuple[PseudoStep, ...]


@dataclass(frozen=True)
class Loads:
    """The terms of the cells' equations that differ from one solve to the next. Arrays have a row
    for each subcell of this rank, and None stands for zeros.

    Attributes:
        force, source: The load vectors (f, v) and -(f, q).
        offset: What a Darcy cell adds to the pressure unknowns of its faces; see
            `HydrostaticReference.offset`.
        robin_terms: Storage, leakage and conductance. They act in Darcy cells only.
        inertia: The coefficients of the forms in `forms.inertia` by name, but for "solution".
        weight_pressure: The largest pressure difference that the solutes' weight, or a `force` on
            open water, makes across a subcell of any rank. It is a scale for errors.
        datum: What the pressure that is solved for lacks of the whole one, in the scalar basis.
        subtracted_jump: The moments of the jump that the datum has across a membrane, for each
            subcell that holds one.
        water_table: The terms of unconfined ground.
    """

    force: Floats | None = None
    source: Floats | None = None
    offset: Floats | None = None
    robin_terms: tuple[RobinTerm, ...] = ()
    inertia: Mapping[str, Floats] | None = None
    weight_pressure: float = 0.0
    datum: Floats | None = None
    subtracted_jump: Floats | None = None
    water_table: WaterTableTerms | None = None

    @property
    def has_thresholds(self) -> bool:
        """Whether there is a water table, or a condition of `seepage.py`."""
        return bool(self.water_table) or any(term.outflow is not None for term in self.robin_terms)
