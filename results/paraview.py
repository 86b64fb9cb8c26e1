"""The script that opens a run's results in ParaView."""

from pathlib import Path

from brinkflow.casefile.outputs import field_names
from brinkflow.casefile.problem import Problem


def script(problem: Problem) -> str:
    """The text of `paraview_view.py`: the template, with each @NAME@ filled in."""
    brinkman = [number for number, region in enumerate(problem.regions, 1) if region.brinkman]
    has_interface = 0 < len(brinkman) < len(problem.regions)
    unconfined = [number for number, region in enumerate(problem.regions, 1) if region.unconfined]
    values = {
        "BRINKMAN_REGIONS": brinkman if has_interface else [],
        "UNCONFINED_REGIONS": unconfined if "pressure" in problem.fields else [],
        "IN_3D": problem.dim == 3,
        "SOLUTES": [name for name, _ in field_names(problem) if name in problem.fields],
        "FIELDS": list(problem.fields),
        "HAS_PATHLINES": bool(problem.pathlines),
    }
    text = Path(__file__).with_name("paraview_view.template").read_text(encoding="utf-8")
    for name, value in values.items():
        text = text.replace(f"@{name}@", ascii(value))
    return text
