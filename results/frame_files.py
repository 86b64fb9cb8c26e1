"""The frames on disk: a file for each new field, and the two files that list them all."""

from collections.abc import Mapping

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.forms.elements import Elements
from brinkflow.results import xdmf
from brinkflow.results.folder import GROUND, MESH, Folder
from brinkflow.results.observers import Observation
from brinkflow.results.parts import Index
from brinkflow.results.slabs import Slabs
from brinkflow.results.solutes import solute_names
from brinkflow.results.solution import Solution
from brinkflow.solver.flow.flow import Flow

#: The fewest frames for which the lists get room at a time.
_LEAST_ROOM = 16


class FrameFiles:
    """Writes frames into a folder. `add` is collective, and the lists are for rank 0 to write.

    Args:
        frames: Those that the folder has already.

    Attributes:
        solution: The writer of the fields' files.
        index: That of `solution.h5`, which links to them.
        listed: On rank 0, how many of the frames `solution.xdmf` lists.
    """

    def __init__(
        self,
        folder: Folder,
        problem: Problem,
        slabs: Slabs,
        elements: Elements,
        frames: list[xdmf.Frame],
    ) -> None:
        self.frames = frames
        self.listed = 0
        self.solution = Solution(folder, slabs, elements)
        self.index = Index(folder, problem)
        vectors = {"velocity", *(names.diffusive_flux for names in solute_names(problem))}
        self._document = xdmf.Document(folder, vectors, self.solution.grid_size)
        self._fields = problem.fields
        self._is_unconfined = problem.is_unconfined
        self._flow_varies = problem.flow_varies
        self._times_asked = (problem.schedule and problem.schedule.frames) or ()
        numbers = [int(frame.flow.rpartition("/")[2]) for frame in frames if frame.flow]
        self._flows_written = max(numbers, default=-1) + 1
        #: The latest frame's flow, if it is known, and its group.
        self._flow: Flow | None = None
        self._flow_group = frames[-1].flow if frames else ""

    def reuse_flow(self, flow: Flow) -> None:
        """Take this flow for that of the latest frame, so that it is not written again."""
        self._flow = flow

    def is_written(self, flow: Flow) -> bool:
        return flow is self._flow

    def add(self, observation: Observation, durable: bool) -> None:
        """Write a frame's fields. `durable` waits until they are on the disk."""
        frame = observation.frame
        assert frame is not None
        if not self.is_written(observation.flow):
            self._flow = observation.flow
            group = f"/flow/{self._flows_written}"
            fields, bounds = self._flow.fields(), self._flow.field_bounds()
            self._flow_group = self._write(group, fields, bounds, durable)
            if self._flow_group:
                self._flows_written += 1
        fields = frame.concentrations | observation.diffusive_fluxes(self._fields)
        solute_group = self._write(f"/solute/{len(self.frames)}", fields, frame.bounds, durable)
        self.frames.append(
            xdmf.Frame(
                observation.time, self._flow_group, solute_group, self._fields, self._is_unconfined
            )
        )

    def list_all(self) -> None:
        """Write both lists anew, with no room for more frames."""
        self.index.write(self._groups())
        self._document.write(self.frames)
        self.listed = len(self.frames)

    def list_latest(self) -> None:
        """Add the latest frame to both lists.

        A list that is full is written anew, with room for as many frames again, or for all that the
        case asks for. So the cost of a frame does not grow with their number.
        """
        frame = self.frames[-1]
        count = len(self.frames)
        room = max(count, _LEAST_ROOM)
        if not self.index.linked >= {MESH, frame.flow, frame.solute} - {""}:
            coming = []
            if frame.flow and self._flow_varies:
                coming += [f"/flow/{self._flows_written + n}" for n in range(room)]
            if frame.solute:
                coming += [f"/solute/{count + n}" for n in range(room)]
            self.index.write(self._groups(), coming)
        if not self._document.add(frame):
            asked = sum(time > frame.time for time in self._times_asked)
            self._document.write(self.frames, max(asked, _LEAST_ROOM) if asked else room)
        self.listed = count

    def _write(
        self,
        group: str,
        fields: Mapping[str, Floats],
        bounds: Mapping[str, tuple[float, float]],
        durable: bool,
    ) -> str:
        """Write those fields that the case asks for. Returns the group, or "" if there are none."""
        wanted = {name: field for name, field in fields.items() if name in self._fields}
        if not wanted:
            return ""
        self.solution.write(group, self.solution.at_nodes(wanted, bounds), durable)
        return group

    def _groups(self) -> list[str]:
        groups = (group for frame in self.frames for group in (frame.flow, frame.solute))
        return [MESH, GROUND, *dict.fromkeys(filter(None, groups))]
