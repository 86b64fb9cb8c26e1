"""The indicators for results of the flow."""

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import reduce
from brinkflow.forms import spaces
from brinkflow.solver.flow.data import Condition
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.flow.stage import STEADY
from brinkflow.solver.indicators.goal import Goal, Indicator, Place
from brinkflow.solver.indicators.hidden import cells_with
from brinkflow.solver.indicators.jumps import Jumps
from brinkflow.solver.indicators.marking import shares


class FlowIndicators:
    """Follows a flow through a run, and then gives indicators of shape (cells,). Collective.

    An error of the velocity times one of the pressure, times an area, is a power. So the product
    weighs tight ground against open water rightly, with no need of the materials.

    Attributes:
        circulation: The greatest `Flow.circulation` so far.
    """

    def __init__(self, solver: FlowSolver, jumps: Jumps) -> None:
        self._solver = solver
        self._mesh = solver.sampler.mesh
        self._jumps = jumps
        #: That of one of each cell's faces.
        self._area = jumps.per_cell(self._mesh.area) / np.diff(self._mesh.start)
        self._flow: Flow | None = None
        self._time = 0.0
        #: The jumps of u and of p, shape (2, cells): the latest, and their integrals over time.
        self._latest = np.zeros((2, len(self._area)))
        self._integrals = np.zeros((2, len(self._area)))
        self.circulation = 0.0

    def add(self, time: float, flow: Flow) -> None:
        """Take in the flow at the start, or after a step."""
        if flow is not self._flow:
            self._flow = flow
            self._latest = np.array([self._jumps(flow.velocity), self._jumps(flow.pressure)])
            circulation = flow.circulation(self._mesh, self._solver.sampler.elements)
            self.circulation = max(self.circulation, circulation)
        self._integrals += (time - self._time) * self._latest
        self._time = time

    def roughness(self) -> float:
        """The velocity's jumps over its size, both in the mean over the mesh."""
        mesh = self._mesh
        total = reduce(mesh.comm, self._typical[0] @ self._jumps.per_cell(mesh.volume))
        size = self.circulation * np.ptp(mesh.box, axis=0).max()
        return float(total / size) if size else 0.0

    def plain(self) -> Floats:
        """For a result whose adjoint is taken to be like the flow itself."""
        velocity, pressure = self._typical
        power = self._area * velocity * pressure
        # A flow that shears between walls has no pressure to speak of.
        shear = self._area * velocity**2 * (self._mesh.primal.pool >= 0)
        return shares(self._mesh.comm, power) + shares(self._mesh.comm, shear)

    def weighted(self, goal: Goal, subcells: Ints) -> Indicator | None:
        """For a result that is taken in these subcells; None if it has no adjoint.

        The flow's equations are their own adjoint, but for inertia and free boundaries. That of a
        pressure is the flow from a source at its place. That of a boundary's flux is the flow from
        a unit pressure there.
        """
        solver, mesh, flow = self._solver, self._mesh, self._flow
        assert flow is not None
        source = np.zeros(mesh.count)
        raised = np.zeros(mesh.count, bool)
        if goal.place is Place.BOUNDARY:
            raised[subcells] = flow.data.condition[subcells] == Condition.PRESSURE
            if solver.problem.has_free_boundaries or not reduce(mesh.comm, raised.sum()):
                return None
        else:
            source[subcells] = 1 / reduce(mesh.comm, mesh.volume[subcells].sum())
            # A piece that is closed must lose as much as it gains.
            gain = mesh.per_piece(mesh.everywhere, source * mesh.volume)
            volume = mesh.per_piece(mesh.everywhere, mesh.volume)
            source -= (flow.data.floating * gain / volume)[mesh.piece]
        forcing, gamma_dt = solver.forcings.first, STEADY
        if solver.problem.flow_varies:  # one stage then stands for the adjoint's whole past
            forcing, gamma_dt = solver.forcings.at([self._time]), self._time / 2
        try:
            velocity_dofs, pressure = solver.response(forcing, gamma_dt, source, raised)
        except SolveError:  # the linearised flow of free boundaries may be singular
            return None
        elements = solver.sampler.elements
        velocity = spaces.flux_components(spaces.piola(mesh.x), elements, velocity_dofs)
        of_velocity, of_pressure = self._typical
        cells = self._area * (
            of_velocity * self._jumps(pressure[:, None]) + of_pressure * self._jumps(velocity)
        )
        if goal.place is Place.WELL:
            # The flow and its adjoint are both singular there, and the well's radius makes up for
            # what the mesh misses of that.
            return Indicator(cells * ~cells_with(mesh, subcells))
        return Indicator(cells, float(reduce(mesh.comm, cells.sum())))

    @property
    def _typical(self) -> Floats:
        """The jumps at the end, and their mean over the run, count alike."""
        return (self._latest + self._integrals / self._time) / 2 if self._time else self._latest
