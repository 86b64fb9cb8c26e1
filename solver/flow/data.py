"""What drives the flow: boundary conditions, sources and wells, made to balance."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from brinkflow.casefile.problem import ByRegion, Problem, WellData
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms.transport import finer
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.source_sign import keep_sign
from brinkflow.solver.sampling.cutting import ERROR
from brinkflow.solver.sampling.points import cut_line
from brinkflow.solver.sampling.sampler import Sampler


class Condition(IntEnum):
    """What holds on a primal face. A wall is a velocity of zero."""

    INNER, VELOCITY, NORMAL_VELOCITY, PRESSURE = range(4)


@dataclass
class FlowData:
    """This rank's data. Moments on faces are against Legendre polynomials.

    Attributes:
        condition: For each subcell's primal face.
        normal: For each outer subcell, the moments of a prescribed outward velocity, to the degree
            of `transport.finer`.
        tangential: Those along the tangents of `SplitMesh.frames`; (outer, dim - 1, modes).
        source: Legendre coefficients of the regions' source, shape (subcells, terms); zero beyond
            P^(k-1) in the "consistent" variant.
        cancelled: Where the source is a cell's mean, what it both adds and takes there, beside
            that mean; shape (subcells,). The solutes feel it.
        wells: Each well's subcells, and its source on each.
        floating: For each piece of the mesh, whether nothing gives its pressure a level.
        draws: Each well's subcells, and its source on each for a rate of 1.
        extra: In a solved flow, the rates of `Screens` that `wells` includes.
    """

    condition: Ints
    normal: Floats
    tangential: Floats
    source: Floats
    cancelled: Floats
    wells: list[tuple[Ints, Floats]]
    floating: Flags
    draws: list[tuple[Ints, Floats]]
    extra: Floats = field(default_factory=lambda: np.zeros(0))

    def well_density(self) -> Floats:
        """The wells' source on each subcell."""
        density = np.zeros(len(self.condition))
        for subcells, rate in self.wells:
            density[subcells] += rate
        return density


def boundary_values(
    problem: Problem, mesh: SplitMesh, name: str
) -> Iterator[tuple[ByRegion, Ints]]:
    """For each boundary that has this key, its quantities and this rank's subcells on it."""
    for index, boundary in enumerate(problem.boundaries):
        if name in boundary.values:
            yield boundary.values[name], np.flatnonzero(mesh.boundary == index)


def mobility(
    sampler: Sampler, subcells: Ints, volume: Floats | float, line: Floats | None = None
) -> Floats:
    """The mean conductivity at each centroid, in all directions or those across a `line`.

    A Brinkman cell's is that of a patch of this volume.
    """
    dim, brinkman = sampler.mesh.dim, sampler.mesh.brinkman[subcells]
    viscous = sampler.at_centroids("viscosity", subcells) / np.reshape(volume, (-1, 1)) ** (2 / dim)
    resistance = sampler.at_centroids("drag", subcells) + viscous * tensor_arrays.identity(dim)
    tensor = tensor_arrays.square(sampler.at_centroids("conductivity", subcells) + resistance)
    if line is not None:
        across = np.linalg.svd(line[None])[2][1:]
        tensor = across @ tensor @ across.T
    size = np.exp(np.linalg.slogdet(tensor)[1] / tensor.shape[-1])
    return np.where(brinkman, 1 / size, size)


def flow_data(
    problem: Problem, sampler: Sampler, stores: bool, earlier: FlowData | None = None
) -> FlowData:
    """At the sampler's time. `stores` tells whether storage acts. Those of an `earlier` time spare
    some work. Collective. Refuses flows that cannot balance."""
    mesh, fine = sampler.mesh, sampler.elements.fine_degree
    draws = earlier.draws if earlier else [_well_source(sampler, well) for well in problem.wells]
    holds = earlier and not (earlier.floating.any() or problem.varies("source"))
    with collective(mesh.comm):
        data = _sampled(problem, sampler, draws, fine, earlier if holds else None)
        held = data.condition == Condition.PRESSURE
        for given, subcells in boundary_values(problem, mesh, "conductance"):
            points = sampler.elements.face_rule(2 * sampler.elements.degree + 2)[0]
            held[subcells] = sampler.on_face(given, subcells, points).any(axis=(1, 2))
        for name in filter(problem.has, ("leakance", "storage")[: 1 + stores]):
            held |= sampler.material(name, mesh.everywhere).any(axis=(1, 2))
    data.floating = mesh.per_piece(mesh.everywhere, 1.0 * held) == 0
    if data.floating.any():
        with collective(mesh.comm):
            rough = _sampled(problem, sampler, draws, fine // 2)
        _balance(problem, sampler, data, rough)
    return data


def line_mobility(sampler: Sampler, subcells: Ints, line: Floats | None) -> tuple[Floats, Flags]:
    """The `mobility` of a well's subcells, and whether viscosity limits it, more than drag.
    Collective."""
    mesh = sampler.mesh
    patch = float(reduce(mesh.comm, mesh.volume[subcells].sum()))
    with collective(mesh.comm):
        ease = mobility(sampler, subcells, patch, line)
        viscous = sampler.at_centroids("viscosity", subcells)[:, 0] / patch ** (2 / mesh.dim)
    return ease, ease * viscous > 0.5


def _well_source(sampler: Sampler, well: WellData) -> tuple[Ints, Floats]:
    """A well draws by conductivity, and a screen by its length too, until `Screens` evens out its
    head. Collective."""
    mesh, is_screen, ends = sampler.mesh, len(well.at) > 1, np.array([well.at[0], well.at[-1]])
    line = cut_line(mesh, ends, f"well.{well.name}.{'screen' if is_screen else 'at'}")
    ease, _ = line_mobility(sampler, line.subcells, ends[1] - ends[0] if is_screen else None)
    draw = line.density * ease
    return line.subcells, draw / reduce(mesh.comm, draw @ mesh.volume[line.subcells])


def _sampled(
    problem: Problem,
    sampler: Sampler,
    draws: list[tuple[Ints, Floats]],
    rule_degree: int,
    same_source: FlowData | None = None,
) -> FlowData:
    mesh, elements = sampler.mesh, sampler.elements
    condition = np.where(mesh.boundary >= 0, Condition.VELOCITY, Condition.INNER).astype(np.int8)
    points, moments = finer(elements).face_moments(rule_degree)
    given = np.zeros((len(mesh.outer), mesh.dim, len(points)))
    for coefficients, subcells in boundary_values(problem, mesh, "velocity"):
        if len(subcells):
            frames, velocity = (
                mesh.frames(subcells),
                sampler.on_face(coefficients, subcells, points),
            )
            frames[:, 0] = mesh.normal[subcells]
            given[np.searchsorted(mesh.outer, subcells)] = frames @ velocity.transpose(0, 2, 1)
    for coefficients, subcells in boundary_values(problem, mesh, "normal_velocity"):
        condition[subcells] = Condition.NORMAL_VELOCITY
        rows = np.searchsorted(mesh.outer, subcells)
        given[rows, 0] = sampler.on_face(coefficients, subcells, points)[..., 0]
    for _, subcells in boundary_values(problem, mesh, "pressure"):
        condition[subcells] = Condition.PRESSURE

    cancelled: Floats = np.zeros(mesh.count)
    if same_source:
        source, cancelled = same_source.source, same_source.cancelled
    elif not problem.has("source"):
        source = np.zeros((mesh.count, elements.terms))
    else:
        source = sampler.project(
            lambda subcells, points: sampler.inside("source", subcells, points),
            mesh.everywhere,
            min(rule_degree, sampler.rule_degree("source")),
        )[..., 0]
        if problem.consistent:
            source[:, elements.interior :] = 0
        else:
            keep_sign(sampler, source)
        if problem.has("source_gain"):
            rough = np.flatnonzero(sampler.is_rough("source", mesh.everywhere))
            gain = sampler.at_centroids("source_gain", rough)[:, 0]
            cancelled[rough] = (gain - source[rough, 0].clip(0)).clip(0)
    on_faces = given[:, 0] @ moments, given[:, 1:] @ moments[:, : elements.modes]
    wells = [
        (subcells, draw * sampler.evaluate(well.rate, {})[0])
        for well, (subcells, draw) in zip(problem.wells, draws, strict=True)
    ]
    return FlowData(condition, *on_faces, source, cancelled, wells, np.zeros(0, bool), draws)


def _balance(problem: Problem, sampler: Sampler, data: FlowData, rough: FlowData) -> None:
    """In each floating piece, absorb a misfit that quadrature explains, and refuse any other.

    The misfit is shared in proportion to the flows, so walls stay shut. Wells keep their rates.
    """
    mesh = sampler.mesh
    subcells = np.r_[mesh.outer, np.arange(mesh.count)]
    piece = mesh.piece

    def gains(data: FlowData) -> Floats:
        return np.r_[-data.normal[:, 0] * mesh.area[mesh.outer], data.source[:, 0] * mesh.volume]

    gain, pumped = gains(data), np.r_[np.zeros(len(mesh.outer)), data.well_density() * mesh.volume]
    misfit = mesh.per_piece(subcells, gain + pumped)
    adjustable = mesh.per_piece(subcells, abs(gain))
    gross = adjustable + mesh.per_piece(subcells, abs(pumped))
    is_averaged = np.zeros(mesh.count, bool)
    with collective(mesh.comm):
        for name in ("velocity", "normal_velocity"):
            for coefficients, faces in boundary_values(problem, mesh, name):
                is_averaged[faces] = sampler.is_rough(coefficients, faces, on_face=True)
        is_averaged = np.r_[is_averaged[mesh.outer], sampler.is_rough("source", mesh.everywhere)]
    doubt = mesh.per_piece(subcells, abs(gain - gains(rough)) + ERROR * is_averaged * abs(gain))
    # A lid that moves along a slanted wall has a normal part, from rounding alone.
    sliding = np.linalg.norm(data.tangential[..., 0], axis=1) * mesh.area[mesh.outer]
    allowed = 1e-6 * gross + np.minimum(10 * doubt, 0.05 * gross)
    allowed += 1e-9 * mesh.per_piece(mesh.outer, sliding)
    unbalanced = data.floating & (abs(misfit) > allowed)
    if unbalanced.any():
        bad, when = unbalanced.argmax(), f" at t = {sampler.time:g}" * problem.flow_varies
        starts = problem.has("storage") and problem.schedule is not None and not sampler.time
        cure = ", or its regions an `initial_pressure`" * starts
        raise InputError(
            f"the flows do not balance{when}: {(gross[bad] + misfit[bad]) / 2:.8g} enters and "
            f"{(gross[bad] - misfit[bad]) / 2:.8g} leaves the piece of the mesh at "
            f"{mesh.somewhere_in(piece == bad)}, by velocities, sources and wells. Balance them, "
            f"or give one of its boundaries a `pressure`{cure}.",
            "boundary",
        )
    share = np.where(data.floating, misfit / np.where(adjustable > 0, adjustable, np.inf), 0)
    data.normal[:, 0] += share[piece[mesh.outer]] * abs(data.normal[:, 0])
    data.source[:, 0] -= share[piece] * abs(data.source[:, 0])
    # Where wells alone drive a piece, they take what their typed digits leave over.
    share = np.where(data.floating & (adjustable == 0), misfit / np.where(gross > 0, gross, 1), 0)
    data.wells = [(these, rate - share[piece[these]] * abs(rate)) for these, rate in data.wells]
