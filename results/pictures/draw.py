"""The child process that draws. Its arguments are a folder, and the options as JSON."""

import json
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from brinkflow.core.errors import InputError, suggest
from brinkflow.results.folder import Folder
from brinkflow.results.naming import name_in_case
from brinkflow.results.pictures.launch import WARNING, Status
from brinkflow.results.pictures.options import Options


def draw(folder: Folder, options: Options) -> None:
    """Draw the maps and sections that the options ask for; without any, all usual pictures."""
    # The libraries that draw are imported here, so that `main` gives a failed import its status.
    from brinkflow.results.pictures import charts, lettering, profiles
    from brinkflow.results.pictures.stored import Stored
    from brinkflow.results.stored_solution import refusing_damage

    stored = Stored(folder)
    options = options.with_labels(stored.labels)
    with refusing_damage(folder.path):
        options = replace(options, limits=charts.limits_in(folder))
        history = charts.history_in(folder)
        tables = profiles.tables_in(folder)
    known = list(dict.fromkeys([*stored.solutes, *charts.solutes_in(history)]))
    solutes = _asked_solutes(options.solutes, known)
    _check_times(options, stored.times[-1])
    texts = [
        *(column.heading for column in history),
        *tables,
        *known,
        *(region["name"] for region in stored.regions),
        *(name for by_name in stored.marks.values() for name in by_name),
        *(name for group in stored.pathlines for name in (group.name, *set(group.ends))),
        options.unit,
        *options.units.values(),
    ]
    if lacking := lettering.set_style(texts):
        print(WARNING + lettering.lacking_font(lacking))
    stored_solutes = [name for name in solutes if name in stored.solutes]
    if options.regions or options.sections:
        from brinkflow.results.pictures.site_views import draw_asked_views

        draw_asked_views(folder, stored, stored_solutes, options)
        return
    charts.draw_history(folder, history, solutes, options)
    profiles.draw_profiles(folder, tables, stored, set(known) - set(solutes), options)

    from brinkflow.results.pictures.maps import draw_maps  # last, as it needs VTK

    draw_maps(folder, stored, stored_solutes, options)


def _asked_solutes(asked: Sequence[str], known: list[str]) -> list[str]:
    """The fields of the solutes that `--solute` names; without that option, all that are known."""
    fields = {name: field for field in known for name in (field, name_in_case(field))}
    for name in asked:
        if name not in fields:
            cure = suggest(name, known) if known else "They have none: leave this out."
            raise InputError(f"the results have no solute '{name}'. {cure}", "--solute")
    return [fields[name] for name in asked] or known


def _check_times(options: Options, end: float) -> None:
    latest = max(options.times, default=0)
    if latest * options.unit_length > 1.001 * end:
        as_time = replace(options, start="").when(end)
        raise InputError(
            f"{latest:g} is after the last frame, at {as_time}. Give times up to that.", "--times"
        )


def main() -> None:
    """Draw, and exit with a `Status`. The last line of standard error tells what failed."""
    try:
        draw(Folder(Path(sys.argv[1])), Options(**json.loads(sys.argv[2])))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(Status.BAD_INPUT)
    except Exception as error:
        print(f"{type(error).__name__}: {error}".replace("\n", " "), file=sys.stderr)
        if "libGL" in str(error):
            sys.exit(Status.NO_GRAPHICS)
        sys.exit(Status.CANNOT_WRITE if isinstance(error, OSError) else Status.LIBRARY_FAILED)
    sys.stdout.flush()
    os._exit(0)  # to take the figures and VTK apart would cost a tenth of the time
