"""The script that opens a run's results in ParaView."""

from pathlib import Path

from brinkflow.casefile.answers import field_names
from brinkflow.casefile.problem import Problem


def script(problem: Problem) -> str:
    numbers = [number for number, region in enumerate(problem.regions, 1) if region.brinkman]
    has_interface = 0 < len(numbers) < len(problem.regions)
    template = Path(__file__).with_name("paraview_view.template").read_text(encoding="utf-8")
    template = template.replace("@IN_3D@", str(problem.dim == 3))
    solutes = [c for c, _ in field_names(problem) if c in problem.fields]
    template = template.replace("@FIELDS@", ascii(list(problem.fields)))
    template = template.replace("@SOLUTES@", ascii(solutes))
    return template.replace("@BRINKMAN_REGIONS@", str(numbers if has_interface else []))
