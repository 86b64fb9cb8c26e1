"""[site] into a `SiteData`, and the lakes' beds into membranes. Only a site loads this module."""

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import shapely

from brinkflow.casefile.case import Case, Lake, Membrane, Site, Zone
from brinkflow.casefile.coefficient import POSITIVE
from brinkflow.casefile.fluid import FluidReader
from brinkflow.casefile.load import spell_keys
from brinkflow.casefile.problem import MembraneData, Problem
from brinkflow.casefile.quantities import shared_quantities
from brinkflow.casefile.shapes import read_area, read_strip
from brinkflow.casefile.site_data import (
    BASE,
    LAND,
    SIDES,
    SURFACE,
    WALLS,
    Area,
    LakeData,
    LayerData,
    RasterSurface,
    SiteData,
    Surface,
    ZoneData,
)
from brinkflow.casefile.system_of_units import METRES
from brinkflow.casefile.values import Reader, is_list, named
from brinkflow.core import limits
from brinkflow.core.errors import InputError, brief, naming, position, suggest

LAYER_KEYS = ("name", "bottom", "cells")
_LAYER = '{ name = "sand", bottom = 10 }'


def read_site(case_reader: Reader, site: Site) -> SiteData:
    """The checked site, as yet without its wells."""
    reader = copy.copy(case_reader)
    reader.dim, reader.space = 2, case_reader.space[:2]
    outline = read_area(reader, site.outline, "site.outline")
    size = reader.number(site.size, "site.size", POSITIVE)
    _check_not_in_degrees(outline, size)
    size = min(size, outline.envelope.length)  # tolerances are shares of it
    data = SiteData(
        outline,
        size,
        _surface(reader, site.top, "site.top"),
        tuple(_layers(reader, site.layers)),
        tuple(_lake(reader, outline, size, *each) for each in named(site.lake, "site.lake")),
        tuple(_zone(reader, outline, size, *each) for each in named(site.zone, "site.zone")),
    )
    metres = METRES[reader.units.length] if reader.units.length else None
    reader.system.check_lengths(outline.centroid.coords[0], metres)
    _check_names(data)
    if (cells := data.fewest_cells()) > limits.CELLS:
        raise InputError(
            f"this makes {cells:.3g} cells or more, and the limit is {limits.CELLS}. Give a larger "
            "`size`, here and for lakes and zones, or fewer `cells`.",
            "site",
        )
    return data


def with_site(problem: Problem, fluid: FluidReader, case: Case) -> Problem:
    """A site's problem, with the wells in its mesh, and with its lakes' beds."""
    site = problem.mesh
    assert isinstance(site, SiteData) and case.site is not None
    _check_tables(problem, site)
    wells = tuple(tuple(dict.fromkeys(end[:2] for end in well.at)) for well in problem.wells)
    beds = [
        bed
        for lake, table in zip(site.lakes, case.site.lake.values(), strict=True)
        if table.bed_conductance is not None
        for bed in _beds(problem, fluid, lake, table.bed_conductance)
    ]
    return replace(problem, mesh=replace(site, wells=wells), membranes=(*problem.membranes, *beds))


def _beds(
    problem: Problem, fluid: FluidReader, lake: LakeData, given: Any
) -> Iterator[MembraneData]:
    """A membrane between a lake and each region that it may touch. A [membrane] between the same
    two takes its place."""
    assert isinstance(problem.mesh, SiteData)
    key, names = f"{lake.key}.bed_conductance", [region.name for region in problem.regions]
    if lake.name not in names:
        raise InputError(f"it needs the lake as one region. Add [region.{lake.name}].", key)
    declared = shared_quantities(Membrane)["hydraulic_conductance"]
    conductance = fluid.quantities(declared, "conductance", given, key)["conductance"]
    own, lakes = names.index(lake.name), [each.name for each in problem.mesh.lakes]
    taken = [set(membrane.regions) for membrane in problem.membranes]
    for other, name in enumerate(names):
        if name not in lakes and {own, other} not in taken:
            yield MembraneData(lake.key, (own, other), conductance)


def _surface(reader: Reader, value: Any, key: str) -> Surface:
    if not isinstance(value, Mapping):
        return reader.scalar(value, key)
    with naming(key=key):
        raster = reader.raster(value, key)
        if not raster.is_averaged:
            raise InputError("a surface is interpolated. Remove this.", f"{key}.average")
        return RasterSurface(key, raster, reader.system.other_than(raster))


def _layers(reader: Reader, layers: Any) -> Iterator[LayerData]:
    if not (is_list(layers) and len(layers) and all(isinstance(each, Mapping) for each in layers)):
        found = "the key is missing" if layers is None else f"{brief(layers)} is no list of layers"
        raise InputError(f"{found}. List them from the top, as [{_LAYER}, ...].", "site.layers")
    total = 0
    for number, given in enumerate(layers, 1):
        table = spell_keys(given, LAYER_KEYS, "site.layers.")
        if not isinstance(table.get("name"), str):
            raise InputError(f"layer {number} has no name. Write {_LAYER}.", "site.layers")
        [(name, _)] = named({table["name"]: table}, "site.layers")
        key = f"site.layers.{name}"
        cells = reader.integer(table.get("cells", 1), f"{key}.cells", 1, limits.COLUMN_CELLS)
        if (total := total + cells) > limits.COLUMN_CELLS:
            raise InputError(
                f"they have more cells in depth than the limit of {limits.COLUMN_CELLS}. Give "
                "fewer.",
                "site.layers",
            )
        yield LayerData(name, _surface(reader, table.get("bottom"), f"{key}.bottom"), cells)


def _lake(reader: Reader, outline: Area, size: float, name: str, lake: Lake) -> LakeData:
    key = f"site.lake.{name}"
    area = read_area(reader, lake.shore, f"{key}.shore")
    within = _within(outline, area, f"{key}.shore")
    return LakeData(
        name,
        area,
        _size(reader, lake.size, key, size, within, across=4),
        reader.number(lake.level, f"{key}.level"),
        _surface(reader, lake.depth, f"{key}.depth"),
        reader.integer(lake.cells, f"{key}.cells", 1, limits.COLUMN_CELLS),
    )


def _zone(reader: Reader, outline: Area, size: float, name: str, zone: Zone) -> ZoneData:
    key = f"site.zone.{name}"
    if (zone.area is None) == (zone.line is None):
        raise InputError("give either `area`, or `line` and `width`.", key)
    if zone.line is not None:
        width = reader.number(zone.width, f"{key}.width", POSITIVE)
        area = read_strip(reader, zone.line, f"{key}.line", width)
    elif zone.width is not None:
        raise InputError("only a `line` takes this. Remove it.", f"{key}.width")
    else:
        area = read_area(reader, zone.area, f"{key}.area")
    within = _within(outline, area, f"{key}.{'area' if zone.line is None else 'line'}")
    return ZoneData(name, area, _size(reader, zone.size, key, size, within, across=2))


def _within(outline: Area, area: Area, key: str) -> Area:
    """The part of a lake or a zone that lies in the site. There must be one."""
    if not (within := area.intersection(outline)).area:
        there, here = (
            f"from {position(each.bounds[:2])} to {position(each.bounds[2:])}"
            for each in (area, outline)
        )
        raise InputError(
            f"it reaches {there}, and so lies outside the site, which reaches {here}. Correct its "
            "coordinates. A file in another system must name that, as a shapefile does in its "
            ".prj, and the site needs `crs`.",
            key,
        )
    return within


def _size(reader: Reader, given: Any, key: str, most: float, area: Area, across: int) -> float:
    """The size of a lake's or a zone's cells. By default it is half of the site's, `most`; but a
    small area has `across` cells across, and a strip has none much longer than it is wide."""
    if given is not None:
        return min(most, reader.number(given, f"{key}.size", POSITIVE))
    largest = max(shapely.get_parts(area), key=lambda part: part.area)
    width = 2 * largest.area / largest.length
    return float(min(most / 2, math.sqrt(largest.area) / across, 4 * width))


def _check_not_in_degrees(outline: Area, size: float) -> None:
    west, south, east, north = outline.bounds
    is_on_earth = max(abs(west), abs(east)) <= 180 and max(abs(south), abs(north)) <= 90
    if is_on_earth and size > 20 * max(east - west, north - south):
        raise InputError(
            f"it reaches only from {position((west, south))} to {position((east, north))}, with "
            f"cells of {size:g}. If those are degrees, give it in the site's own coordinates, or "
            "as a file that names its system, with `site.crs`. If not, give a smaller `size`.",
            "site.outline",
        )


def _check_names(site: SiteData) -> None:
    """Refuse two regions, or two boundaries, of one name."""
    regions = [(layer.name, "site.layers") for layer in site.layers]
    regions += [(lake.name, lake.key) for lake in site.lakes]
    boundaries = [(name, "site") for name in (LAND, SIDES, BASE)]
    boundaries += [(lake.name + end, lake.key) for lake in site.lakes for end in (SURFACE, WALLS)]
    boundaries += [(zone.name, zone.key) for zone in site.zones]
    for kind, names in (("region", regions), ("boundary", boundaries)):
        seen = set()
        for name, key in names:
            if name in seen:
                raise InputError(f"the site has a {kind} '{name}' already. Rename this.", key)
            seen.add(name)


def _check_tables(problem: Problem, site: SiteData) -> None:
    """Refuse a table that names nothing of the site, and a layer or a lake without its region."""
    regions = [*(layer.name for layer in site.layers), *(lake.name for lake in site.lakes)]
    boundaries = [LAND, SIDES, BASE, *(zone.name for zone in site.zones)]
    boundaries += [lake.name + end for lake in site.lakes for end in (SURFACE, WALLS)]
    for region in problem.regions:
        if region.where is None and region.name not in regions:
            raise InputError(
                f"the site has no such layer or lake. {suggest(region.name, regions)}",
                f"region.{region.name}",
            )
    for boundary in problem.boundaries:
        if boundary.where is None and boundary.name not in boundaries:
            raise InputError(
                f"the site has no such boundary. {suggest(boundary.name, boundaries)}",
                f"boundary.{boundary.name}",
            )
    if all(region.where is None for region in problem.regions):
        given = [region.name for region in problem.regions]
        for name in (name for name in regions if name not in given):
            raise InputError(
                f"the table is missing, and the site has a layer or a lake '{name}'. Add it, with "
                "its `model`.",
                f"region.{name}",
            )
