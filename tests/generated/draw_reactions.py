"""Systems of solutes, each drawn for a typical concentration and a typical time."""

from dataclasses import dataclass

from draft import short


@dataclass
class Species:
    """`size` is its typical concentration, and `rate` its reaction.

    One that is `fed` is given data up to its size; another starts at `initial`. One that is `made`
    by a reaction has no upper bound.
    """

    size: float
    rate: str = ""
    fed: bool = True
    made: bool = False
    mobile: bool = True
    initial: float = 0.0


@dataclass
class System:
    """`settles` is the longest time that it needs to react, or None if it has no steady state."""

    species: dict
    linear: bool = True
    settles: float | None = 0.0


def _rate(dice, time):
    """Slow, as fast as the transport, or stiff."""
    return short(dice.decades(*dice.pick((1e-9, 1e-2), (0.3, 30), (0.3, 30), (1e2, 1e6))) / time)


def tracer(dice, size, time):
    return System({"c": Species(size)})


def tracers(dice, size, time):
    return System({"salt": Species(size), "dye": Species(short(size * dice.decades(1e-9, 1)))})


def age(dice, size, time):
    return System({"age": Species(time, "1", fed=False, made=True)})


def chain(dice, size, time):
    first, second, share = _rate(dice, time), _rate(dice, time), dice.between(0.3, 1)
    made = size * min(1, first * time, first / second)
    rate = f"{share} * {first} * parent - {second} * daughter"
    daughter = Species(made, rate, fed=False, made=True)
    return System({"parent": Species(size, f"-{first} * parent"), "daughter": daughter})


def sorption(dice, size, time):
    """At a rate, toward a linear isotherm, Langmuir's or Freundlich's."""
    rate, ratio = short(dice.decades(0.1, 1e4) / time), dice.decades(0.1, 10)
    full, kind = short(ratio * size), dice.pick("linear", "Langmuir", "Freundlich")
    isotherm = {
        "linear": f"{ratio} * free",
        "Langmuir": f"{full} * free / ({size * dice.decades(0.1, 3):.3g} + free)",
        "Freundlich": f"{full} * (free / {size})^{dice.between(0.3, 0.9)}",
    }[kind]
    species = {
        "free": Species(size, f"-{rate} * ({isotherm} - held)", made=True),
        "held": Species(full, f"{rate} * ({isotherm} - held)", fed=False, made=True, mobile=False),
    }
    return System(species, kind == "linear", 1 / rate)


def uptake(dice, size, time):
    """Michaelis and Menten's law, or a power."""
    most = short(size * dice.decades(0.1, 300) / time)
    saturating = f"-{most} * c / ({size * dice.decades(1e-3, 1):.3g} + c)"
    power = f"-{most} * (c / {size})^{dice.pick(0.5, 2, dice.between(0.3, 1.5))}"
    return System({"c": Species(size, dice.pick(saturating, power))}, linear=False)


def titration(dice, size, time):
    rate = f"{_rate(dice, time) / size:.3g} * acid * alkali"
    species = {"acid": Species(size, f"-{rate}"), "alkali": Species(size, f"-{rate}")}
    return System(species | {"salt": Species(size, rate, fed=False, made=True)}, linear=False)


def biofilm(dice, size, time):
    """Attached cells grow on their food, and die in proportion to their crowding."""
    rate, cells = short(dice.decades(1, 10) / time), short(size * dice.between(0.1, 1))
    growth = f"{rate} * cells * food / ({size * dice.decades(0.05, 1):.3g} + food)"
    death = f"{rate / cells:.3g} * cells^2"
    seed = short(cells * dice.decades(1e-3, 0.3))
    species = {
        "food": Species(size, f"-2 * {growth}"),
        "cells": Species(cells, f"{growth} - {death}", False, True, False, seed),
    }
    return System(species, linear=False, settles=None)


def chemostat(dice, size, time):
    """Free cells grow on their food, or are washed out."""
    rate = short(dice.decades(1, 10) / time)
    growth = f"{rate} * cells * food / ({size * dice.decades(0.05, 1):.3g} + food)"
    cells = Species(short(size / 10), growth, made=True, initial=short(size / 100))
    return System({"food": Species(size, f"-2 * {growth}"), "cells": cells}, False, 1 / rate)


def predation(dice, size, time):
    """Lotka and Volterra's cycle, for up to two turns."""
    rate = short(dice.between(2, 12) / time)
    prey = Species(size, f"{rate} * prey * (1 - hunter / {size})", made=True, initial=size / 2)
    hunter = Species(size, f"{rate} * hunter * (prey / {size} - 1)", False, True, False, size)
    return System({"prey": prey, "hunter": hunter}, linear=False, settles=None)


SYSTEMS = (
    *[tracer] * 7, tracers, age, chain, chain, sorption, sorption, uptake, uptake, titration,
    biofilm, chemostat, predation,
)  # fmt: skip
