"""What Python users get of a solution."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import ArrayLike

from brinkflow.casefile.outputs import FLOW_FIELDS, SATURATION, UNNAMED
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, brief
from brinkflow.core.parallel import collective
from brinkflow.results.frames import Frames
from brinkflow.results.functions import function_of, spaces_on
from brinkflow.results.naming import name_in_case
from brinkflow.results.pathline_files import StoredPathlines
from brinkflow.results.point_values import REGION, sample_frame


@dataclass(frozen=True, eq=False)
class Result:
    """A solution: its summary, its tables, and its fields. Making it is collective.

    `velocity` and the other fields are those at the end, as discontinuous Lagrange functions on the
    split mesh. Any rank may ask for one by itself. A result of `open_result` has only the fields
    that `output.fields` stored, and the others are None.

    Attributes:
        summary: The content of `summary.json`, the same on every rank.
        output: The folder of the results; None if nothing was written.
        frames: Where the fields are kept. It is not part of the public interface.
        history: The numbers of `history.csv`, by their headings; empty if there is none.
        profiles: The numbers of `profiles.csv`, for each profile. An empty cell is NaN.
        pathlines: Those of each `[pathlines.NAME]`, by that name; the same on every rank.
    """

    summary: dict[str, Any]
    output: Path | None
    frames: Frames = field(repr=False)
    history: dict[str, Floats] = field(repr=False)
    profiles: dict[str, dict[str, Floats]] = field(repr=False)
    pathlines: dict[str, StoredPathlines] = field(default_factory=dict, repr=False)
    _functions: dict[str, fem.Function] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        # To make the spaces is collective. That can wait for their first use only on one rank,
        # and with a communicator that the user cannot free in the meantime.
        comm = self.frames.mesh.comm
        if comm.size > 1 or comm not in (MPI.COMM_WORLD, MPI.COMM_SELF):
            spaces_on(self.frames.mesh, self.frames.elements.degree)

    @property
    def times(self) -> Floats:
        """The time of each frame. A steady result has one frame, at t = 0."""
        return np.array(self.frames.times, float)

    @property
    def velocity(self) -> fem.Function:
        return self._function("velocity")

    @property
    def pressure(self) -> fem.Function:
        return self._function("pressure")

    @property
    def region(self) -> fem.Function:
        """1 in the case's first region, 2 in the next, and so on."""
        return self._function(REGION)

    @property
    def head(self) -> fem.Function | None:
        """The hydraulic head; None without gravity."""
        return self._function("head")

    @property
    def saturation(self) -> fem.Function | None:
        """Each cell's wet share; None without unconfined ground."""
        return None if SATURATION in self.summary.get("solutes", {}) else self._function(SATURATION)

    @property
    def concentration(self) -> fem.Function | None:
        """None if only the flow was solved, or if the case names its solutes."""
        return self._function(UNNAMED[0])

    @property
    def diffusive_flux(self) -> fem.Function | None:
        """None if only the flow was solved, or if the case names its solutes."""
        return self._function(UNNAMED[1])

    @cached_property
    def solutes(self) -> dict[str, fem.Function]:
        """Each solute's concentration, by the solute's name."""
        of_flow = FLOW_FIELDS if self.saturation is None else (*FLOW_FIELDS, SATURATION)
        return {
            name_in_case(name): self._function(name)
            for name, coefficients in self.frames.last.fields.items()
            if name not in of_flow and coefficients.shape[1] == 1
        }

    def sample(self, points: ArrayLike, time: float | None = None) -> dict[str, Floats]:
        """Each field of a frame, with a row for each point, and NaN outside the mesh. Collective.

        On an edge or a vertex a value is the mean of the subcells that touch it, as a probe's is,
        and `region` is the first of theirs. Each rank gets the values at the points that it gave.

        Args:
            points: Shape (n, dim), or one point.
            time: The frame nearest to this time is sampled; by default the last.

        Raises:
            InputError: If the frame is to be read from a folder that no longer holds it.
        """
        frame = self.frames.read(self._nearest_frame(time))
        return sample_frame(self.frames.mesh, self.frames.elements, frame, points)

    def _nearest_frame(self, time: float | None) -> int:
        """The index of the frame nearest to `time`; of two as near, the first. Collective."""
        comm = self.frames.mesh.comm
        times = self.times
        with collective(comm):
            if time is not None and (not isinstance(time, Real) or math.isnan(time)):
                raise InputError(
                    f"cannot read {brief(time)}. Give one number, such as one of result.times.",
                    "time",
                )
        wanted = times[-1] if time is None else np.clip(float(time), times[0], times[-1])
        index = int(abs(times - wanted).argmin())
        if len(set(comm.allgather(index))) > 1:
            raise InputError("the ranks ask for different frames. Give all the same time.", "time")
        return index

    def _function(self, name: str) -> Any:
        """A field of the last frame as a function; None if the frame lacks it."""
        frames = self.frames
        if name != REGION and name not in frames.last.fields:
            return None
        if name not in self._functions:
            self._functions[name] = function_of(frames.mesh, frames.elements, frames.last, name)
        return self._functions[name]
