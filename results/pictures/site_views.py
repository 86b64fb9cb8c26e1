"""Which maps and sections a site gets, and the names of their files."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, brief, position, suggest
from brinkflow.results.file_names import file_words
from brinkflow.results.folder import Folder
from brinkflow.results.gis.grid import why_no_plan
from brinkflow.results.naming import qualified
from brinkflow.results.pictures.choices import Plume, asked_frames
from brinkflow.results.pictures.lettering import save
from brinkflow.results.pictures.options import SECTION_LETTERS, Options
from brinkflow.results.pictures.site_map import SiteMap
from brinkflow.results.pictures.site_section import SiteSection
from brinkflow.results.pictures.stored import Stored, UprightSection

#: A flat site is no higher than this share of its length.
_FLAT = 0.1
#: The most times at which a plume is shown, unless they are asked for.
_MOST_PANELS = 4

#: Sections, by the letters under which maps show them.
Lettered = Mapping[str, UprightSection]


class SiteViews:
    """Draws the maps and the sections of a folder's results."""

    def __init__(self, folder: Folder, stored: Stored, options: Options) -> None:
        self._folder = folder
        self._stored = stored.with_joined_heads()
        self._options = options

    def draw_flow(self, regions: Sequence[int | None], sections: Lettered) -> None:
        """Draw the flow on the maps of these regions, and in these sections. Regions go by their
        numbers, and None is the whole site."""
        frames = self._flow_frames()
        for view, site_map in self._maps(regions) if self._stored.potential else ():
            self._save(view, None, site_map.of_flow(frames, _traces(sections)))
        for view, section in self._sections(sections):
            self._save(view, None, section.of_flow(frames))

    def draw_plume(self, plume: Plume, regions: Sequence[int | None], sections: Lettered) -> None:
        """Draw a solute likewise."""
        scale = plume.scale(self._options)
        chosen = asked_frames(plume.times, self._options) or plume.chosen(scale, _MOST_PANELS)
        shown = plume.name, plume.frames[chosen].tolist(), scale.is_log
        for view, site_map in self._maps(regions):
            self._save(view, plume, site_map.of_solute(*shown, _traces(sections)))
        for view, section in self._sections(sections):
            self._save(view, plume, section.of_solute(*shown))

    def _maps(self, regions: Sequence[int | None]) -> Iterator[tuple[str, SiteMap]]:
        """Each map, and what its files are called."""
        words = list(file_words(region["name"] for region in self._stored.regions).values())
        for region in regions:
            view = "map" if region is None else f"map-{words[region - 1]}"
            yield view, SiteMap(self._stored, region, self._options)

    def _sections(self, sections: Lettered) -> Iterator[tuple[str, SiteSection]]:
        for letter, section in sections.items():
            view = "section" if len(sections) == 1 else f"section-{letter}"
            yield view, SiteSection(self._stored, section, letter, self._options)

    def _save(self, view: str, plume: Plume | None, figure: Figure) -> None:
        name = f"concentration{qualified('-{}', plume.name)}-{view}" if plume else view
        save(self._folder, f"{name}.{self._options.format}", figure)

    def _flow_frames(self) -> list[int]:
        """The frames that are asked for, or else the last."""
        stored = self._stored
        frames = stored.frames_with(stored.potential) if stored.potential else [-1]
        asked = asked_frames(np.array(stored.times)[frames], self._options)
        return [frames[index] for index in asked or [-1]]


def is_flat_site(stored: Stored) -> bool:
    """Whether the results are of ground in 3D that is far wider than it is thick."""
    if stored.dim == 2 or not stored.has_gravity or stored.brinkman.all() or why_no_plan(stored):
        return False
    *sides, height = np.ptp(stored.box, axis=0)
    return bool(height <= _FLAT * max(sides) and height <= min(sides))


def usual_views(folder: Folder, stored: Stored, options: Options) -> SiteViews | None:
    """The drawer of the views, if the results get them unasked: a flat site, a layer seen from
    above, and whatever has pathlines in 3D."""
    if why_no_plan(stored) or not _tells_what_is_wet(stored):
        return None
    if stored.dim == 2:
        is_site = stored.has_gravity or "crs" in stored.labels
    else:
        is_site = is_flat_site(stored) or bool(stored.pathlines)
    return SiteViews(folder, stored, options) if is_site else None


def draw_asked_views(folder: Folder, stored: Stored, solutes: list[str], options: Options) -> None:
    """Draw what `--region` and `--section` ask for, or refuse it before anything is drawn."""
    if options.sections and stored.dim == 2:
        raise InputError(
            "these results are in 2D, and the usual pictures show them whole. Leave this out. For "
            "values along a line, give the case a [profile.NAME].",
            "--section",
        )
    if reason := why_no_plan(stored):
        raise InputError(reason, "--region" if options.regions else "--section")
    names = [region["name"] for region in stored.regions]
    for name in options.regions:
        if name not in names:
            raise InputError(
                f"the results have no region {brief(name)}. {suggest(name, names)}", "--region"
            )
        if not (stored.potential or solutes) or not _tells_what_is_wet(stored):
            raise InputError(
                'the results hold no head. Add "head" to output.fields, and run the case again.',
                "--region",
            )
    sections = [UprightSection(stored, np.array(ends)) for ends in options.sections]
    for section, (start, end) in zip(sections, options.sections, strict=True):
        if not section.cuts_mesh:
            low, high = map(position, stored.box[:, :2])
            raise InputError(
                f"the line from {position(start)} to {position(end)} misses the mesh, which lies "
                f"between {low} and {high}. Give a line across it.",
                "--section",
            )
    regions = [names.index(name) + 1 for name in dict.fromkeys(options.regions)]
    by_letter = dict(zip(SECTION_LETTERS, sections, strict=False))
    views = SiteViews(folder, stored, options)
    views.draw_flow(regions, by_letter)
    for name in solutes:
        views.draw_plume(stored.plume(name), regions, by_letter)


def sections_through(stored: Stored, plume_middle: Floats | None) -> list[UprightSection]:
    """The section that tells most of a site, and the one across it; none in 2D.

    It passes through the first two of these places that lie apart: the middle of a plume, the first
    well, the middle of the largest lake, and the other wells. With fewer it runs along the site's
    longer side.
    """
    if stored.dim == 2:
        return []
    box = stored.box[:, :2]
    sides = np.ptp(box, axis=0)
    places = [] if plume_middle is None else [plume_middle[:2]]
    wells = [np.mean(points, axis=0)[:2] for points in stored.marks.get("wells", {}).values()]
    places += [*wells[:1], *_middle_of_lake(stored), *wells[1:]]
    first = places[0] if places else box.mean(axis=0)
    apart = [at - first for at in places if np.linalg.norm(at - first) > sides.max() / 20]
    along = apart[0] if apart else np.eye(2)[sides.argmax()]
    along = along / np.linalg.norm(along)
    if abs(along).min() < 0.02:
        along = along.round()
    directions = along, np.array([-along[1], along[0]])
    sections = [UprightSection(stored, _chord(box, first, each)) for each in directions]
    if cutting := [section for section in sections if section.cuts_mesh]:
        return cutting
    inside = stored.nodes[stored.cells[stored.volumes().argmax(), :4], :2].mean(axis=0)
    return [UprightSection(stored, _chord(box, inside, along))]


def _traces(sections: Lettered) -> dict[str, Floats]:
    return {letter: section.ends for letter, section in sections.items()}


def _tells_what_is_wet(stored: Stored) -> bool:
    """Whether every frame holds what it takes to tell wet ground from dry."""
    frames = stored.solution.datasets
    return not stored.unconfined.any() or all({"head", "pressure"} & set(each) for each in frames)


def _middle_of_lake(stored: Stored) -> list[Floats]:
    """The centroid in plan of the largest region of open water, if there is one."""
    if not stored.brinkman.any():
        return []
    volumes = stored.volumes() * stored.brinkman
    volumes *= stored.region == np.bincount(stored.region, volumes).argmax()
    return [volumes @ stored.nodes[stored.cells[:, :4], :2].mean(axis=1) / volumes.sum()]


def _chord(box: Floats, point: Floats, direction: Floats) -> Floats:
    """The ends of the line through a point, within a box. It runs eastward, or else north."""
    direction = direction * np.sign(direction[0] or direction[1])
    moves = direction != 0
    to_sides = np.sort((box - point)[:, moves] / direction[moves], axis=0)
    return point + np.outer([to_sides[0].max(), to_sides[1].min()], direction)
