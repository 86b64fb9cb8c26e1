"""From a site to its cells, on one rank."""

from collections.abc import Callable
from functools import partial

from brinkflow.casefile.site_data import SiteData
from brinkflow.core.errors import log
from brinkflow.meshes.sites.columns import Columns
from brinkflow.meshes.sites.horizons import horizons_of, with_layers_ends
from brinkflow.meshes.sites.lenses import resolving_lenses
from brinkflow.meshes.sites.patches import patches_of
from brinkflow.meshes.sites.plan import Plan, triangulate
from brinkflow.meshes.sites.sheets import even_divisions, slabs_of


def site_columns(site: SiteData, refine: int, check_size: Callable[[float], None]) -> Columns:
    """A site's cells. What had to be changed to make them is logged.

    Args:
        refine: How often the cells are halved, in plan and in depth. The surfaces are taken at the
            new vertices too, so the mesh comes nearer to them.
        check_size: It gets estimates of the number of cells before refinement, before they take up
            time or memory.
    """
    notes: list[str] = []
    plan = with_layers_ends(site, refined_plan(site, refine, check_size, notes))
    horizons = horizons_of(site, plan, 2**refine, notes)
    columns = Columns(site, plan, slabs_of(site, plan, horizons, even_divisions(site, 2**refine)))
    for note in notes:
        log.warning("%s", note)
    return columns


def refined_plan(
    site: SiteData, refine: int, check_size: Callable[[float], None], notes: list[str]
) -> Plan:
    """A site's plan, before it is cut where layers end. What was changed is added to `notes`."""
    check_size(site.fewest_cells())
    plan = resolving_lenses(site, partial(triangulate, site, patches_of(site, notes)), notes)
    in_lakes = sum((plan.owner == i).sum() * lake.cells for i, lake in enumerate(site.lakes))
    check_size(len(plan.triangles) * sum(layer.cells for layer in site.layers) + in_lakes)
    for _ in range(refine):
        plan = plan.refined()
    return plan
