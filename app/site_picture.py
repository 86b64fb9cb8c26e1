"""The picture that `brinkflow check` draws of a site."""

from pathlib import Path

from PIL import Image

from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import log
from brinkflow.meshes.sites.columns import Columns
from brinkflow.results.pictures.site import MAKER, site_picture


def draw_site(problem: Problem, columns: Columns) -> None:
    """Write CASE-site.png into the working directory. For one rank.

    It replaces only an earlier such picture. If it cannot be written, the check goes on.
    """
    path = Path(f"{Path(problem.file).stem}-site.png")
    try:
        if path.exists() and not _is_ours(path):
            log.warning("'%s' is another picture, and is kept. Move it, to see the site.", path)
            return
        path.write_bytes(site_picture(columns, problem.wells, problem.probes, problem.units.length))
    except OSError as error:
        log.warning("The site's picture, '%s', cannot be written: %s.", path, error.strerror)
    else:
        log.info("The site is drawn in %s.", path)


def _is_ours(path: Path) -> bool:
    try:
        with Image.open(path, formats=["PNG"]) as picture:
            return picture.info.get("Software") == MAKER
    except (OSError, ValueError, Image.DecompressionBombError):
        return False
