"""The files of an export, in the output folder's `gis/`. For rank 0; it loads no GDAL.

They are in the output folder's manifest, and go with their run, as its pictures do.
"""

import sqlite3
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path

from brinkflow.core.errors import log
from brinkflow.results.folder import Folder

GIS = "gis"
GEOPACKAGE = f"{GIS}/results.gpkg"
#: The layers that an export writes. Users may save styles and layers of their own beside them.
LAYERS = ("contours", "pathlines", "zones", "wells")
#: The endings of the files in which a GIS keeps a raster's statistics and overviews. It would go on
#: showing them for a new raster of that name.
_CACHES = (".aux.xml", ".ovr")


def exported(folder: Folder) -> list[str]:
    """The names of the files that earlier exports have written."""
    return folder.owned_in(GIS)


def is_in_use(geopackage: Path) -> bool:
    """Whether some program has changes to this file that are not in it yet."""
    return any(Path(f"{geopackage}{ending}").exists() for ending in ("-wal", "-journal"))


def has_users_layers(geopackage: Path) -> bool:
    """Whether the file holds more than an export has put there."""
    address = f"{geopackage.absolute().as_uri()}?mode=ro&immutable=1"
    try:
        with closing(sqlite3.connect(address, uri=True)) as database:
            layers = database.execute("SELECT table_name FROM gpkg_contents").fetchall()
    except sqlite3.DatabaseError:  # it is missing, or damaged
        return False
    return any(name not in LAYERS for (name,) in layers)


def remove_caches(folder: Folder, names: Iterable[str]) -> None:
    """Delete what a GIS has derived from the rasters among these files."""
    for name in names:
        for ending in _CACHES if name.endswith(".tif") else ():
            (folder.path / f"{name}{ending}").unlink(missing_ok=True)


def remove_export(folder: Folder) -> None:
    """Delete the export of results that are being replaced, but none of a user's work."""
    names = exported(folder)
    if not names:
        return
    path = folder.path / GEOPACKAGE
    if GEOPACKAGE in names and (is_in_use(path) or has_users_layers(path)):
        names.remove(GEOPACKAGE)
        log.warning(
            "'%s' is open or has layers of yours, so it stays, with the earlier run's results. "
            "`brinkflow export` renews those.",
            path,
        )
    remove_caches(folder, names)
    folder.remove(names)
    with suppress(OSError):  # it stays if it holds anything
        (folder.path / GIS).rmdir()
