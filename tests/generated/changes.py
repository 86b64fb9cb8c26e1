"""The same problem said in another way, and other problems that a law ties to it.

Each function takes the tables of a `Draft`, and leaves them as they are.
"""

import copy
import re
from dataclasses import dataclass, field, replace

import numpy as np
from draft import AXES, NAMED, MeshFile, Raster, plus, times

#: The powers of length, time and pressure in each key's unit. A new key needs a place here.
DIMENSIONS = {
    key: powers
    for powers, keys in {
        (0, 0, 0): "where model porosity retardation rejection beavers_joseph mobile shape cells "
        "refine degree inertia steady limiter scheme tolerance flow values interpolation points "
        "check_resolution "
        "stress boundary between initial concentration fixed_concentration source_concentration "
        "unconfined seepage free_surface specific_yield limit",
        (1, 0, 0): "dispersivity head leak_head initial_head lowest_head bottom overflow radius "
        "thickness",
        (0, 1, 0): "end step times time duration",
        (0, 0, 1): "pressure leak_pressure initial_pressure",
        (2, 0, 0): "permeability",
        (0, -1, 0): "source decay solute_source hydraulic_conductance",
        (1, -1, 0): "velocity normal_velocity initial_velocity hydraulic_conductivity recharge "
        "evaporation",
        (2, -1, 0): "diffusion",
        (1, -2, 0): "gravity",
        (0, 1, 1): "viscosity",
        (-2, 1, 1): "drag",
        (-2, 2, 1): "density reference_density",
        (-1, 0, 1): "force",
        (2, -1, -1): "conductivity",
        (1, -1, -1): "conductance",
        (0, -1, -1): "leakance",
        (0, 0, -1): "storage",
    }.items()
    for key in keys.split()
}
POINTS = ("rectangle", "box", "at", "screen", "from", "to")
#: The keys whose values are in a solute's own unit.
SOLUTE_DATA = (
    "initial", "concentration", "fixed_concentration", "source_concentration", "solute_source",
    "mass_rate", "mass", "limit",
)  # fmt: skip


def tables(case):
    """The kind, the name and the content of each table."""
    for kind, content in case.items():
        for name, table in content.items() if kind in NAMED else [("", content)]:
            yield kind, name, table


def solute_data(case):
    """The solute and the key of each such datum, and the table and index at which it stands."""
    for kind, name, table in tables(case):
        for key in SOLUTE_DATA:
            if key in table and kind == "solute":
                yield name, key, table, key
            elif key in table:
                yield from ((solute, key, table[key], solute) for solute in list(table[key]))


def changed(case, **content):
    """With these keys in these tables. None removes a table, or a key."""
    case = copy.deepcopy(case)
    for kind, keys in content.items():
        table = case.pop(kind, {})
        if keys is not None:
            case[kind] = {key: value for key, value in (table | keys).items() if value is not None}
    return case


def substitute(value, names):
    """In each expression of a value, puts these texts for these names."""
    if isinstance(value, list):
        return [substitute(entry, names) for entry in value]
    if not isinstance(value, str):
        return value
    return re.sub(r"\b[a-z]\w*", lambda word: names.get(word[0], word[0]), value)


def names_in(value):
    return set(re.findall(r"\b[a-z]\w*", value)) if isinstance(value, str) else set()


@dataclass
class Frame:
    """Units, and the zeros of the coordinates and the pressure.

    `length`, `time`, `pressure` and each of `solutes` are the numbers that stand for one SI unit.
    `origin` and `level` are added to coordinates and pressures before they are converted.
    """

    length: float = 1.0
    time: float = 1.0
    pressure: float = 1.0
    solutes: dict = field(default_factory=dict)
    origin: tuple = (0.0, 0.0, 0.0)
    level: float = 0.0

    def unit(self, length=0, time=0, pressure=0):
        return self.length**length * self.time**time * self.pressure**pressure

    def place(self, points):
        points = np.asarray(points)
        return (points + self.origin[: points.shape[-1]]) * self.length


def dimension(case):
    return len(next(iter(case["probes"].values())))


def volume_dimension(case):
    """The power of length in a volume. A map's volumes are those of its whole layer."""
    return dimension(case) + any("thickness" in region for region in case["region"].values())


def head_offset(case, frame):
    """What a frame adds to heads, before they are converted."""
    fluid = case.get("fluid", {})
    if "gravity" not in fluid:
        return 0.0
    fresh = float(str(fluid["density"]).split()[0])
    return frame.origin[dimension(case) - 1] - frame.level / (fresh * fluid["gravity"][-1])


def in_frame(case, frame):
    rise = head_offset(case, frame)
    names = {name: f"({name} / {unit})" for name, unit in frame.solutes.items()}
    if frame.time != 1:
        names["t"] = f"(t / {frame.time})"
    for axis, origin in zip(AXES, frame.origin, strict=False):
        names[axis] = axis if frame.length == 1 else f"({axis} / {frame.length})"
        names[axis] = f"({names[axis]} - {origin})" if origin else names[axis]

    def convert(value, key, unit):
        if isinstance(value, dict):
            return {solute: convert(entry, key, unit) for solute, entry in value.items()}
        if isinstance(value, Raster):
            value = replace(value, extent=frame.place(value.extent).tolist())
        value = substitute(value, names)
        offsets = {"head": rise, "bottom": rise, "overflow": rise, "pressure": frame.level}
        offset = offsets.get(key.rpartition("_")[2])
        return times(plus(value, offset) if offset else value, unit)

    case = copy.deepcopy(case)
    for kind, _, table in tables(case):
        for key, value in table.items():
            if kind == "parameters":  # expressions stay in SI units within
                continue
            if kind == "probes" or key in POINTS:
                table[key] = frame.place(value).tolist()
            elif isinstance(value, MeshFile):
                table[key] = replace(value, points=frame.place(value.points))
            elif key in ("rate", "mass_rate"):
                table[key] = convert(value, key, frame.unit(volume_dimension(case), -1))
            elif key == "mass":
                table[key] = convert(value, key, frame.unit(volume_dimension(case)))
            elif key == "force" and table["model"] == "darcy":
                table[key] = convert(value, key, frame.unit(1, -1))
            else:
                table[key] = convert(value, key, frame.unit(*DIMENSIONS[key]))
    for solute, _, table, index in solute_data(case):
        table[index] = times(table[index], frame.solutes.get(solute, 1))
    return case


def with_solute_data(case, change):
    """`change(key, value)` gives each concentration and each source that is no reaction."""
    case = copy.deepcopy(case)
    for _, key, table, index in solute_data(case):
        if key != "limit" and not names_in(table[index]) & set(case["solute"]):
            table[index] = change(key, table[index])
    return case


def with_flow_data(case, flows, pressures):
    """Given flows and forces times one factor, and given pressures times another."""
    case = copy.deepcopy(case)
    for _, _, table in tables(case):
        for key in table:
            if key in ("velocity", "normal_velocity", "source", "rate", "force"):
                table[key] = times(table[key], flows)
            elif key.endswith("pressure"):
                table[key] = times(table[key], pressures)
    return case


def split(case, name, share):
    """One solute as two, NAME1 and NAME2, which have this share of it and the rest.

    Each reacts as its share of the whole would. The other solutes, and the density, see their sum.
    """
    case, parts = copy.deepcopy(case), {f"{name}1": share, f"{name}2": 1 - share}

    def part_of(value, key, part):
        value = substitute(value, {name: f"({part} / {parts[part]})"})
        return times(value, parts[part]) if key in SOLUTE_DATA else value

    own = case["solute"].pop(name)
    for part in parts:
        case["solute"][part] = {key: part_of(value, key, part) for key, value in own.items()}
    whole = {name: f"({' + '.join(parts)})"}
    for _, _, table in tables(case):
        for key, value in table.items():
            if isinstance(value, dict):
                if name in value:
                    entry = value.pop(name)
                    value.update({part: part_of(entry, key, part) for part in parts})
                value.update({solute: substitute(v, whole) for solute, v in value.items()})
            elif key in ("solute_source", "density"):
                table[key] = substitute(value, whole)
    return case
