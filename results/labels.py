"""What the stored results say of a case: its units, dates, system of coordinates and site."""

from typing import Any

from brinkflow.casefile.problem import Problem
from brinkflow.casefile.site_data import SiteData


def labels_of(problem: Problem) -> dict[str, Any]:
    """The labels of a case's results, as JSON holds them.

    "units" has the keys of `[units]`, "start" is the date at which t = 0, and "crs" is the system
    of coordinates. Each is there only if the case gives it. With a start, there is always a unit of
    time.
    """
    units = {name: unit for name, unit in vars(problem.units).items() if unit}
    labels: dict[str, Any] = {"units": units} if units else {}
    epoch = problem.epoch
    if epoch is not None and epoch.is_given:
        labels = {"units": units | {"time": epoch.unit}, "start": epoch.date(0)}
    return labels | ({"crs": problem.crs} if problem.crs else {})


def site_zones_of(problem: Problem) -> list[dict[str, Any]]:
    """The `[site.zone.NAME]`, for the maps, as JSON holds them.

    Each has its "name"; its "area" within the site, as well-known text; and "is_water", which tells
    that it has a head, as a river or a drain does.
    """
    site = problem.mesh
    if not isinstance(site, SiteData):
        return []
    with_heads = {each.name for each in problem.boundaries if "pressure" in each.values}
    return [
        {
            "name": zone.name,
            "area": zone.area.intersection(site.outline).buffer(0).wkt,
            "is_water": zone.name in with_heads,
        }
        for zone in site.zones
    ]
