"""The discretisation of one well's screen.

A screen has one head, so water may pass through it from one layer to another. `FlowData` shares
the well's rate in proportion to length times conductivity. Here the screen is cut into segments
about a cell long, and each gets a crossflow: a further rate into the ground. A screen's crossflows
sum to zero unless its pump gives way. `wells.py` has the law that they obey. A well at a point is a
screen of one segment.

A segment's head is taken as the pressure on the line itself, less the work of the body forces along
the line. So a screen across a uniform flow leaves it alone. For a well with a radius it is
interpolated from the mean pressures on the faces of the cells that take the rate, which are far
more accurate than the pressure beside a source; see `well_radius.py`.
"""

import numpy as np

from brinkflow.casefile.problem import Problem, WellData
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes import topology
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.data import unconfined_subcells, upward, well_mobility
from brinkflow.solver.flow.partial_penetration import (
    PenetrationTable,
    layers_along,
    penetration_table,
)
from brinkflow.solver.flow.well_radius import Simplices, mirror_images, radial_resistance
from brinkflow.solver.flow.well_shares import centred_shares
from brinkflow.solver.sampling.points import cut_line
from brinkflow.solver.sampling.sampler import Sampler

#: A segment's skin resistance, relative to the resistance of a cell of its ground. It keeps the
#: crossflow finite where stored heads start apart.
_SKIN = 2e-4
#: Grounds whose conductivities differ by more than this factor never share a segment.
_MAX_CONTRAST = 5
#: A well lies in a face if it is within this fraction of the subcell's height of it.
_IN_FACE = 1e-4


class Screen:
    """The segments of one screen. Making it is collective; its methods are per rank.

    The mesh cuts the line into intervals, and a segment is a run of intervals. An interval that
    lies in a face or an edge touches several subcells. Each pair of an interval and one of this
    rank's subcells that it touches is a "contact". Arrays by segment are the same on all ranks.

    Attributes:
        subcells: This rank's subcells that the line touches, as in `FlowData.wells`.
        conductance: For each segment, that of a cell of its ground.
        skin, radial_resistance: For each segment, the resistance of its skin; and that of
            `well_radius.py`, or zero without a radius.
        penetration: What the ends of a screen in 3D add to the latter.
        share: Each segment's fraction of the rate in `FlowData`.
        is_unconfined: For each segment.
        foot, top: The heights of each segment's ends, above the screen's start.
        anchor: For each segment, the one whose head it must match: the best conducting segment of
            the screen in the same piece of the mesh.
    """

    def __init__(self, problem: Problem, sampler: Sampler, well: WellData) -> None:
        self._mesh = mesh = sampler.mesh
        ends = np.array([well.at[0], well.at[-1]])
        is_point = len(well.at) == 1
        line = cut_line(mesh, ends, f"well.{well.name}.{'at' if is_point else 'screen'}")
        span = ends[1] - ends[0]
        self.subcells = subcells = line.subcells
        mobility, is_open_water = well_mobility(sampler, subcells, None if is_point else span)
        volume = mesh.volume[subcells]
        shares = centred_shares(mesh, line, ends)

        # Each interval's means over the subcells that it touches, on all ranks.
        of_subcells = [
            mobility,
            mobility * is_open_water,
            mobility * mesh.piece[subcells],
            mobility * unconfined_subcells(problem, mesh)[subcells],
            volume ** (1 / mesh.dim) if is_point else _chords(mesh, subcells, span),
            volume ** (1 / mesh.dim),
        ]
        means = reduce(mesh.comm, np.array(of_subcells) @ shares)
        conductivity, of_open_water, weighted_piece, of_unconfined, chord, width = means
        piece = np.rint(weighted_piece / conductivity)
        length = width if is_point else line.lengths * np.linalg.norm(span)
        length_in_cells = length / chord

        is_unconfined = of_unconfined > conductivity / 2
        body = 2 * piece + is_unconfined
        segment = _segments(conductivity, of_open_water > conductivity / 2, body, length_in_cells)
        self._segment_of_interval = segment
        transmissivity = conductivity * length
        #: Each interval's fraction of its segment's rate.
        self._interval_weight = transmissivity / np.bincount(segment, transmissivity)[segment]
        self.conductance = np.bincount(segment, transmissivity * width ** (mesh.dim - 3))
        # A short segment's rate is spread over whole subcells, which hides some of its resistance.
        shortfall = (0.5 - np.bincount(segment, length_in_cells)).clip(0)
        if well.radius or len(shortfall) == 1:
            shortfall[:] = 0
        self.skin = (_SKIN + shortfall**2) / self.conductance
        self.share = np.bincount(segment, transmissivity) / transmissivity.sum()
        first_interval = np.searchsorted(segment, np.arange(len(self.conductance)))
        self.is_unconfined = is_unconfined[first_interval]
        fractions = np.r_[0, np.cumsum(np.bincount(segment, line.lengths))]
        heights = fractions * (span @ upward(problem))
        self.foot, self.top = np.sort([heights[:-1], heights[1:]], axis=0)
        piece_of_segment = piece[first_interval]
        in_same_piece = piece_of_segment == piece_of_segment[:, None]
        self.anchor = np.where(in_same_piece, self.conductance, 0).argmax(axis=1)

        rows, intervals = np.nonzero(line.touches)
        self._row_of_contact = rows  # in `subcells`
        self._interval_of_contact = intervals
        #: Each contact's fraction of its interval's rate.
        self._contact_weight = mobility[rows] * shares[rows, intervals] / conductivity[intervals]
        corners = mesh.x[subcells[rows]]
        middles = ends[0] + line.middles[:, None] * span
        barycentric, gradients = topology.barycentric(corners, middles[intervals])
        reference_middles = barycentric[:, 1:]
        half_intervals = gradients[:, 1:] @ span * line.lengths[intervals, None] / 2
        #: The contacts' pressures: each row of `_basis` is a term of one contact's, in one subcell.
        self._contact_of_term: Ints = np.arange(len(rows))
        self._subcell_of_term = subcells[rows]
        self._basis = sampler.elements.basis(reference_middles)
        self._work = _work_functionals(sampler.elements, corners, reference_middles, half_intervals)

        self.radial_resistance: Floats = np.zeros(len(self.share))
        self.penetration = PenetrationTable.of_nothing(len(self.share))
        if well.radius and (is_point or mesh.dim == 3):  # a trench's width makes no difference
            self._contact_of_term, self._subcell_of_term, weights = _face_interpolation(
                mesh, subcells[rows], middles[intervals]
            )
            self._basis = weights[:, None] * (np.arange(sampler.elements.terms) == 0)
            is_on_boundary = np.isin(subcells[rows], mesh.outer) & (barycentric[:, 0] < _IN_FACE)
            is_on_boundary &= abs(mesh.normal[subcells[rows]] @ span) <= _IN_FACE * abs(span).sum()
            _check_radius(problem, mesh, well, subcells[rows[is_on_boundary]])
            self.radial_resistance, images = self._radial_resistances(
                sampler, well, fractions, is_on_boundary
            )
            if not is_point and images.any():
                best = (self.conductance * (images > 0)).argmax()
                layers = layers_along(problem, sampler, ends, fractions[best : best + 2].mean())
                log_ratios = 2 * np.pi * np.bincount(segment, transmissivity) / images.clip(1)
                radii = well.radius * np.exp(log_ratios * self.radial_resistance)
                heights, resistances = penetration_table(layers, fractions, well.radius, radii)
                self.penetration = PenetrationTable(heights, images * resistances)

    def source_density(self, rates: Floats) -> Floats:
        """The source density on `subcells`, for a rate of each segment."""
        of_intervals = rates[self._segment_of_interval] * self._interval_weight
        of_contacts = of_intervals[self._interval_of_contact] * self._contact_weight
        volume = self._mesh.volume[self.subcells]
        return np.bincount(self._row_of_contact, of_contacts, len(volume)) / volume

    def pressures(self, pressure: Floats) -> Floats:
        """This rank's part of each segment's mean of a pressure, which is in the scalar basis and
        has shape (subcells of the mesh, terms)."""
        terms = np.einsum("nt,nt->n", pressure[self._subcell_of_term], self._basis)
        at_middles = np.bincount(self._contact_of_term, terms, len(self._row_of_contact))
        return self._segment_means(self._interval_means(at_middles))

    def hydrostatic_pressures(self, force: Floats) -> Floats:
        """This rank's part of the work that a body force does from the screen's start to each
        segment. `force` has Legendre coefficients on `subcells`; shape (subcells, terms, dim)."""
        works = np.einsum("nwtc,ntc->wn", self._work, force[self._row_of_contact])
        to_start, to_end, to_interpolant = map(self._interval_means, works)
        at_middles = np.cumsum(to_end - to_start) - to_end + to_interpolant
        return self._segment_means(at_middles)

    def _radial_resistances(
        self, sampler: Sampler, well: WellData, fractions: Floats, is_on_boundary: Flags
    ) -> tuple[Floats, Floats]:
        """Each segment's, and the number of its `mirror_images`; zeros in open water. Collective.

        Args:
            fractions: Those of the screen at which the segments begin and end.
            is_on_boundary: Whether each contact lies in an outer face.
        """
        assert well.radius is not None
        mesh, intervals = self._mesh, self._interval_of_contact
        subcells, sides = self.subcells[self._row_of_contact], self._subcell_of_term
        start, span = np.array(well.at[0]), np.subtract(well.at[-1], well.at[0])

        def gathered(*local: Floats | Ints) -> list[Floats]:
            return [np.concatenate(mesh.comm.allgather(each)) for each in local]

        with collective(mesh.comm):
            K = sampler.at_centroids("conductivity", subcells)
        segment = self._segment_of_interval[intervals]
        weights = self._contact_weight * self._interval_weight[intervals]
        segment_of_face, face_row, faces, face_weights = gathered(
            segment[self._contact_of_term],
            mesh.file_row[sides],
            mesh.x[sides, 1:] - start,
            weights[self._contact_of_term] * self._basis[:, 0],
        )
        segment_of_wall, walls = gathered(
            segment[is_on_boundary], mesh.normal[subcells[is_on_boundary]]
        )
        segment_of_contact, file_row, corners, K, weights = gathered(
            segment, mesh.file_row[subcells], mesh.x[subcells] - start, K, weights
        )

        resistances, counts = np.zeros((2, len(self.share)))
        for index, length in enumerate(np.diff(fractions)):
            own, own_faces = segment_of_contact == index, segment_of_face == index
            if not K[own].any(axis=1).all():
                continue
            conductivity = _effective_conductivity(K[own], weights[own])
            normals = walls[segment_of_wall == index]
            images = mirror_images(normals, conductivity)
            if images is None or (corners[own].mean(axis=1) @ normals.T > 0).any():
                raise InputError(
                    "the well lies in a corner of the mesh other than a right angle, where its own "
                    "head cannot be found. Move it inside, or remove this key.",
                    f"well.{well.name}.radius",
                )
            counts[index] = len(images)
            resistances[index] = radial_resistance(
                _distinct(file_row[own], corners[own], weights[own]),
                _distinct(face_row[own_faces], faces[own_faces], face_weights[own_faces]),
                images,
                conductivity,
                length * span if span.any() else None,
                well.radius,
            )
        return resistances, counts

    def _interval_means(self, of_contacts: Floats) -> Floats:
        count = len(self._segment_of_interval)
        return np.bincount(self._interval_of_contact, of_contacts * self._contact_weight, count)

    def _segment_means(self, of_intervals: Floats) -> Floats:
        return np.bincount(self._segment_of_interval, self._interval_weight * of_intervals)


def _check_radius(problem: Problem, mesh: SplitMesh, well: WellData, walls: Ints) -> None:
    """Refuse a well that has no head of its own. It lies in the faces of `walls`. Collective."""
    key = f"well.{well.name}.radius"
    if well.radius and 2 * well.radius >= np.ptp(mesh.box, axis=0).max():
        raise InputError("the well is wider than the mesh. Give less, in the mesh's unit.", key)
    has_head = [
        index
        for index, boundary in enumerate(problem.boundaries)
        if "pressure" in boundary.values and "conductance" not in boundary.values
    ]
    if largest(mesh.comm, np.isin(mesh.boundary[walls], has_head)):
        raise InputError(
            "the well lies in a boundary whose head is given. Move it inside, or remove this key.",
            key,
        )


def _face_interpolation(
    mesh: SplitMesh, subcells: Ints, points: Floats
) -> tuple[Ints, Ints, Floats]:
    """The value at each point of the linear function that best fits a mean on each face of its
    subcell's primal cell. For each term of those sums, returns the index of the point, the subcell
    of the face, and the weight."""
    near = np.flatnonzero(np.isin(mesh.cell, mesh.cell[subcells]))
    point, side = np.nonzero(mesh.cell[subcells, None] == mesh.cell[near])
    sides = near[side]
    offsets = (mesh.x[sides, 1:] - points[point, None]).mean(axis=1)
    linear = np.column_stack([np.ones(len(sides)), offsets])
    weighted = mesh.volume[sides, None] * linear
    gram = np.zeros((len(points), mesh.dim + 1, mesh.dim + 1))
    np.add.at(gram, point, weighted[:, :, None] * linear[:, None])
    return point, sides, (np.linalg.inv(gram)[point, 0] * weighted).sum(axis=1)


def _distinct(names: Floats, corners: Floats, weights: Floats) -> Simplices:
    """Some simplices in the order of their names, with the weights of each name summed."""
    _, first, index = np.unique(names, return_index=True, return_inverse=True)
    return Simplices(corners[first], np.bincount(index, weights))


def _effective_conductivity(K: Floats, weights: Floats) -> Floats:
    """The matrix that stands for some tensors, which share a rate by these weights. Since the
    shares are in proportion to them, their weighted harmonic mean is their plain mean."""
    return tensor_arrays.square(tensor_arrays.inverse(weights @ tensor_arrays.inverse(K)))


def _work_functionals(
    elements: Elements, corners: Floats, middles: Floats, half_intervals: Floats
) -> Floats:
    """For each contact, three functionals of a force's Legendre coefficients; shape (contacts, 3,
    terms, dim).

    Let W(x) be the force's work along the straight line from the interval's middle to x. The
    functionals are W at the interval's start, W at its end, and the value at the middle of W's
    interpolant in Q_h. The discrete pressure of water at rest is that interpolant, so a screen
    leaves such water at rest.

    Args:
        corners: Of each contact's subcell; shape (contacts, dim + 1, dim).
        middles, half_intervals: The interval's middle, and the vector from there to its end, in the
            subcell's reference coordinates; shape (contacts, dim).
    """
    k, dim = elements.degree, elements.dim
    face_points, to_face_moments = elements.face_moments(2 * k + 1)
    cell_points, cell_weights = elements.cell_rule(2 * k)
    to_interior_moments = simplex.legendre(k - 1, cell_points) * cell_weights
    face_basis, interior_basis = np.hsplit(elements.basis(middles), [elements.modes])
    interpolation = np.hstack(
        [face_basis @ to_face_moments.T, interior_basis @ to_interior_moments]
    )

    # The paths lead from the middle to the two ends, and to each point of the interpolation.
    to_nodes = np.vstack([simplex.on_facet(0, face_points), cell_points]) - middles[:, None]
    paths = np.concatenate([-half_intervals[:, None], half_intervals[:, None], to_nodes], axis=1)
    line_points, line_weights = simplex.rule(1, k)
    points = middles[:, None, None] + paths[:, :, None] * line_points
    legendre = simplex.legendre(k, points.reshape(-1, dim))
    legendre = legendre.reshape(elements.terms, *points.shape[:3])
    physical_paths = paths @ (corners[:, 1:] - corners[:, :1])
    work = np.einsum("tnpg,g,npc->nptc", legendre, line_weights, physical_paths)
    interpolated = np.einsum("np,nptc->ntc", interpolation, work[:, 2:])
    return np.concatenate([work[:, :2], interpolated[:, None]], axis=1)


def _chords(mesh: SplitMesh, subcells: Ints, direction: Floats) -> Floats:
    """For each subcell, the length of the chord in a direction through its primal cell's centre."""
    cells, cell_of_subcell = np.unique(mesh.cell[subcells], return_inverse=True)
    sides = np.flatnonzero(np.isin(mesh.cell, cells))
    heights = mesh.dim * mesh.volume[sides] / mesh.area[sides]
    # The signed distance from the centre to each side's plane is 1 over this.
    inverse_distance = mesh.normal[sides] @ direction / np.linalg.norm(direction) / heights
    cell_of_side = cells.searchsorted(mesh.cell[sides])
    forward = np.zeros(len(cells))
    backward = np.zeros(len(cells))
    np.maximum.at(forward, cell_of_side, inverse_distance)
    np.maximum.at(backward, cell_of_side, -inverse_distance)
    return (1 / forward + 1 / backward)[cell_of_subcell]


def _segments(
    conductivity: Floats, is_open_water: Flags, body: Floats, length_in_cells: Floats
) -> Ints:
    """The segment of each interval. All arguments have an entry for each interval, and no segment
    lies in two of the bodies.

    A stretch of similar ground is cut evenly, into segments about a cell long. A stretch of open
    water stays whole, since its heads differ by rounding alone.
    """
    has_contrast = abs(np.diff(np.log(conductivity))) > 1.001 * np.log(_MAX_CONTRAST)
    ends_stretch = has_contrast | np.diff(is_open_water) | (np.diff(body) != 0)
    stretch = np.r_[0, np.cumsum(ends_stretch)]
    stretch_length = np.bincount(stretch, length_in_cells)
    stretch_start = np.cumsum(stretch_length) - stretch_length
    middle = np.cumsum(length_in_cells) - length_in_cells / 2
    position = (middle - stretch_start[stretch]) / stretch_length[stretch]  # from 0 to 1
    # The odd constants keep regular meshes away from ties, which rounding would decide.
    segments_in_stretch = np.floor(stretch_length + 0.251)
    index_in_stretch = np.floor((position - 1e-6).clip(0) * segments_in_stretch[stretch])
    index_in_stretch[is_open_water] = 0
    return np.r_[0, np.cumsum(ends_stretch | (np.diff(index_in_stretch) != 0))]
