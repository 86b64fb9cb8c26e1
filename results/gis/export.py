"""`brinkflow export`: a finished run's maps, for a GIS. For one process.

All files are written under other names first. So an export that fails leaves the earlier one whole.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from rasterio.errors import RasterioError

from brinkflow.casefile.crs import MeshSystem
from brinkflow.casefile.formats.gdal import loaded
from brinkflow.core.errors import BrinkflowError, InputError, brief, log, naming
from brinkflow.results.finished_run import FinishedRun
from brinkflow.results.folder import MANIFEST, Folder, locked_for_reading
from brinkflow.results.gis import features, files
from brinkflow.results.gis.grid import Grid, round_down, why_no_plan
from brinkflow.results.gis.rasters import Raster, rasters_of, write_rasters
from brinkflow.results.pathline_files import StoredPathlines, read_pathlines
from brinkflow.results.stored_cells import StoredCells

#: By default the mesh's longer side has at least so many pixels.
_DEFAULT_PIXELS = 400
#: The most pixels in one band, which must fit in memory; and in all bands of all files.
MOST_PIXELS = 25_000_000
MOST_VALUES = 2_000_000_000


def export(path: Path, pixel: float | None = None, crs: str | None = None) -> list[Path]:
    """Write the folder `gis` into a run's output folder, and return its files.

    Args:
        pixel: The side of a pixel, in the mesh's unit of length.
        crs: The system of coordinates, for results that hold none.
    """
    if pixel is not None and not 0 < pixel < math.inf:
        raise InputError(f"{pixel:g} is no size. Give a positive length, such as 10.", "--pixel")
    run = FinishedRun(path, MPI.COMM_SELF)
    with naming(file=str(path)), _locked(path) as folder:
        stored = run.read(lambda: StoredCells(run.folder))
        pathlines = read_pathlines(run.folder)
        if crs is not None:
            stored.labels["crs"] = _given_system(crs, stored.labels.get("crs"))
        if reason := why_no_plan(stored):
            raise InputError(reason)
        rasters = rasters_of(stored)
        grid = _grid(stored, pixel, len(rasters))
        names = [*(raster.file for raster in rasters), files.GEOPACKAGE]
        _check_room(folder, names)
        log.info("Exporting %d by %d pixels of size %g.", grid.columns, grid.rows, grid.pixel)
        with _replacing_export(folder, names) as drafts:
            paths = {raster: drafts[raster.file] for raster in rasters}
            _write_rasters(stored, grid, paths)
            layers = _layers(stored, grid, paths, pathlines, run.summary.get("wells", {}))
            earlier = path / files.GEOPACKAGE
            features.write_geopackage(
                drafts[files.GEOPACKAGE],
                layers,
                stored.labels.get("crs"),
                earlier if files.has_users_layers(earlier) else None,
            )
    _warn_of_gaps(stored)
    return [path / name for name in names]


@contextmanager
def _locked(path: Path) -> Iterator[Folder]:
    """The output folder, which no run or other export can write to meanwhile."""
    if not (path / MANIFEST).exists():
        raise InputError(f"its {MANIFEST} is missing. Restore that file, or run the case again.")
    with locked_for_reading(path, "Or export a copy of the folder.") as folder:
        yield folder


def _given_system(given: str, own: str | None) -> str | None:
    """The system that `--crs` names, which must not contradict the results' own."""
    try:
        system = MeshSystem(given).text
    except InputError as error:
        raise InputError(error.message, "--crs") from None
    if own not in (None, system):
        raise InputError(
            f"the results are in {brief(own)}. Leave this out; a GIS can project the maps.", "--crs"
        )
    return system


def _grid(stored: StoredCells, pixel: float | None, raster_count: int) -> Grid:
    """The grid with this pixel, or with a round one by default. Refuses one past the limits."""
    sides = np.ptp(stored.nodes[:, :2], axis=0).tolist()
    pixel = pixel or round_down(min(max(sides) / _DEFAULT_PIXELS, min(sides)))
    if pixel > max(sides):
        raise InputError(
            f"{pixel:g} is more than the whole mesh, of {sides[0]:.4g} by {sides[1]:.4g}. Give a "
            "smaller size, in the mesh's unit of length.",
            "--pixel",
        )
    bands = raster_count * len(stored.times)
    most = min(MOST_PIXELS, MOST_VALUES // max(bands, 1))

    def fits(size: float) -> bool:
        return max(sides[0] / size, 1) * max(sides[1] / size, 1) <= most

    if not fits(pixel):
        least = max(math.sqrt(sides[0] * sides[1] / most), max(sides) / most)
        raise InputError(
            f"{pixel:g} gives too many pixels. A band may have {MOST_PIXELS:,}, and all {bands} "
            f"bands together {MOST_VALUES:,}. Give {1.06 * least:.2g} or more.",
            "--pixel",
        )
    return Grid.covering(stored.nodes, pixel)


def _check_room(folder: Folder, names: list[str]) -> None:
    """Refuse to replace a user's file, or a GeoPackage that is in use."""
    gis = folder.path / files.GIS
    if (gis.exists() or gis.is_symlink()) and not gis.is_dir():
        raise InputError(f"its '{files.GIS}' is no folder. Move that file.")
    try:
        folder.check_free(names)
    except InputError as error:
        raise InputError(error.message.removesuffix(" Or choose another folder.")) from None
    if files.is_in_use(folder.path / files.GEOPACKAGE):
        raise InputError(
            f"another program has its {files.GEOPACKAGE} open. Close it there; if that program "
            "has crashed, open the file in it again, and then close it."
        )


@contextmanager
def _replacing_export(folder: Folder, names: list[str]) -> Iterator[dict[str, Path]]:
    """A path to write to for each name. If all goes well, they then replace the earlier export."""
    gis = Folder((folder.path / files.GIS).absolute())  # which may be a link to another disk
    drafts = {name: gis.draft(name) for name in names}
    try:
        gis.path.mkdir(exist_ok=True)
        gis.remove_drafts()
        with loaded("results for a GIS"):
            yield drafts
        gis.sync(draft.name for draft in drafts.values())
        earlier = files.exported(folder)
        files.remove_caches(folder, earlier)
        folder.remove(name for name in earlier if name not in drafts)
        folder.claim(names)
        for name, draft in drafts.items():
            draft.replace(folder.path / name)
    except (OSError, UnicodeError, RasterioError) as error:
        raise BrinkflowError(
            f"{gis.path}: the maps could not be written ({error.__cause__ or error}). Make room "
            "there, or make it writable; or give a larger --pixel."
        ) from None
    finally:
        gis.remove_drafts()


def _write_rasters(stored: StoredCells, grid: Grid, paths: Mapping[Raster, Path]) -> None:
    missed = []
    for region, rasters in groupby(paths, key=lambda raster: raster.region):
        is_met = write_rasters(stored, grid, region, {raster: paths[raster] for raster in rasters})
        if region is not None and not is_met:
            missed.append(stored.regions[region - 1]["name"])
    if len(missed) == len(stored.regions):
        raise InputError("no pixel has its centre in the mesh. Give a smaller size.", "--pixel")
    if missed:
        log.warning(
            "No pixel has its centre in %s, so those maps are empty. Give a smaller --pixel.",
            ", ".join(map(brief, missed)),
        )


def _layers(
    stored: StoredCells,
    grid: Grid,
    paths: Mapping[Raster, Path],
    pathlines: list[StoredPathlines],
    wells: Mapping[str, Any],
) -> dict[str, features.Layer]:
    """All layers, also those that are empty, so that a GIS project always finds them."""
    layers = (
        features.contour_layer(stored, grid, paths),
        features.pathline_layer(pathlines, stored.dim),
        features.zone_layer(pathlines),
        features.well_layer(stored, wells),
    )
    return dict(zip(files.LAYERS, layers, strict=True))


def _warn_of_gaps(stored: StoredCells) -> None:
    if "crs" not in stored.labels:
        log.warning(
            "The results name no system of coordinates, so a GIS cannot place the maps. If the "
            "mesh has one, give it as --crs, such as EPSG:32632."
        )
    if stored.has_gravity and stored.potential != "head":
        log.warning('Heads and water tables have no maps, as output.fields has no "head".')
