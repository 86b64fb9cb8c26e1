"""The child process that draws: its arguments are a folder, and the options as JSON."""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path

from brinkflow.core.errors import InputError, suggest
from brinkflow.results.folder import PROFILES, Folder
from brinkflow.results.pictures.launch import WARNING
from brinkflow.results.pictures.options import Options


def draw(folder: Folder, options: Options) -> None:
    """Imports wait until here, so that a failed one has its exit status."""
    from brinkflow.results.pictures import charts, lettering, profiles
    from brinkflow.results.pictures.stored import Stored
    from brinkflow.results.stored_solution import refusing_damage

    stored = Stored(folder)
    options = options.with_labels(stored.labels)
    with refusing_damage(folder.path):
        history = charts.history_in(folder)
        tables = profiles.tables_in(folder) if (folder.path / PROFILES).exists() else {}
    known = list(dict.fromkeys([*stored.solutes, *charts.solutes_among(history)]))
    asked = [
        "concentration" if name == "c" and name not in known else name for name in options.solutes
    ]
    for name in set(asked) - set(known):
        cure = suggest(name, known) if known else "They have none: leave this out."
        raise InputError(f"the results have no solute '{name}'. {cure}", "--solute")
    if (latest := max(options.times, default=0)) * options.length > 1.001 * stored.times[-1]:
        last = replace(options, start="").when(stored.times[-1])
        raise InputError(
            f"{latest:g} is after the last frame, at {last}. Give times up to that.",
            "--times",
        )
    names = [
        *history,
        *tables,
        *known,
        *(region["name"] for region in stored.regions),
        options.unit,
        *options.units.values(),
    ]
    if lacking := lettering.set_style(
        [*names, *(n for each in stored.marks.values() for n in each)]
    ):
        print(WARNING + lettering.lacking_font(lacking))
    charts.draw_history(folder, history, asked or known, options)
    profiles.draw_profiles(folder, tables, stored, set(known) - set(asked or known), options)

    from brinkflow.results.pictures.maps import draw_maps  # last, as it needs VTK

    draw_maps(folder, stored, [name for name in asked or known if name in stored.solutes], options)


def main() -> None:
    try:
        draw(Folder(Path(sys.argv[1])), Options(**json.loads(sys.argv[2])))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except Exception as error:
        print(f"{type(error).__name__}: {error}".replace("\n", " "), file=sys.stderr)
        sys.exit(1 if "libGL" in str(error) else 3 if isinstance(error, OSError) else 4)
    sys.stdout.flush()
    os._exit(0)  # to take the figures and VTK apart would cost a tenth of the time
