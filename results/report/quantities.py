"""The summary's results in plain words, each with the kind that tells its unit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from brinkflow.casefile.pathlines import TIME
from brinkflow.results.naming import UNNAMED_SOLUTE, qualified
from brinkflow.results.report.parts import Value
from brinkflow.results.report.subject import Solute, Subject, flattened
from brinkflow.results.report.wording import NOISE, quoted

WATER = "The water"
#: What follows an error that is a mere guess.
GUESS = "*"
#: The words for the terms of a solute's budget.
TERMS = {
    "initial": "There at the start",
    "inflow": "Entering by the boundaries",
    "sources": "Added by spills, wells, reactions and other sources",
    "outflow": "Leaving by the boundaries",
    "sinks": "Taken by wells and other sinks",
    "decayed": "Decayed",
    "final": "There at the end",
}
#: The words and the kind of each finding of a breakthrough curve.
FINDINGS = {
    "arrival": ("Reaches the limit", "time"),
    "peak": ("Peak", "concentration"),
    "peak_time": ("Time of the peak", "time"),
    "time_above": ("Time above the limit", "duration"),
}


@dataclass(frozen=True)
class Quantity:
    """A number of the summary.

    Attributes:
        key: Its dotted key.
        group: The title of the table that lists it; "" if it is shown elsewhere, or only if its
            error was estimated.
        noise: At this size or less, it is a rounding error.
        sign: -1 if the words are those of its negative, as for a flow that enters.
        solute: The field of the one that it is of, if any.
    """

    key: str
    words: str
    kind: str
    group: str = ""
    noise: float = 0.0
    sign: int = 1
    solute: str = UNNAMED_SOLUTE

    @property
    def full_words(self) -> str:
        """For a table that is not its group's."""
        return self.words + qualified(" ({})", self.solute)


class Quantities:
    """A subject's quantities.

    Attributes:
        by_key: In the order in which they are listed.
    """

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        every = [*_of_water(subject), *_of_pathlines(subject)]
        for solute in subject.solutes:
            every += [replace(each, solute=solute.field) for each in _of_solute(subject, solute)]
        #: The range of each solute's concentrations.
        self._spreads = {s.field: s.table["max"] - s.table["min"] for s in subject.solutes}
        self.by_key = {each.key: each for each in every if each.key in subject.numbers}

    def __getitem__(self, key: str) -> Quantity:
        """A key that has no words of its own stands for itself."""
        return self.by_key.get(key) or Quantity(key, key, "")

    def is_zero(self, key: str) -> bool:
        return abs(self._subject.numbers.get(key) or 0) <= self[key].noise

    def value(self, key: str) -> Value:
        """A quantity with its unit, and with its error if that was estimated."""
        subject, kind = self._subject, self[key].kind
        value = subject.numbers.get(key)
        if value is None:
            return Value("none", is_words=True)
        error = subject.errors.get(key)
        if error is not None and error <= self[key].noise and self.is_zero(key):
            error = 0.0
        value = 0.0 if self.is_zero(key) else self[key].sign * value
        spread = self._spreads[self[key].solute] if kind == "concentration" else 0.0
        text, margin = subject.words.bare(value, kind, error, spread)
        date = subject.words.date(value, error or None) if kind == "time" else ""
        margin += GUESS * (key in subject.guesses)
        return Value(text, margin, subject.words.unit(kind), (date,) * bool(date))


def place_words(kind: str, name: str) -> str:
    """Where a breakthrough curve is taken, as "in the well NAME"."""
    where = {"well": "in the well", "boundary": "leaving by"}.get(kind, "at the probe")
    return f"{where} {quoted(name)}"


def capitalized(words: str) -> str:
    """For words that do not start with a user's name."""
    return words[:1].upper() + words[1:]


def solute_title(solute: Solute) -> str:
    return f"The solute{qualified(' {}', solute.field)}"


def pathlines_title(name: str) -> str:
    return f"The pathlines {quoted(name)}"


def largest_flow(flow: Mapping[str, Any]) -> float:
    """The scale of the summary's flows."""
    budgets = [each | {"error": 0} for each in flow.get("region_budget", {}).values()]
    tables = [flow["boundary_flux"], *flow.get("exchange", {}).values(), *budgets]
    return float(max((abs(value) for each in tables for value in each.values()), default=0))


def _of_water(subject: Subject) -> Iterator[Quantity]:
    summary = subject.summary
    flow = summary["flow"]
    noise = NOISE * 1e-3 * largest_flow(flow)

    def a_flow(key: str, words: str, group: str = WATER, sign: int = 1) -> Quantity:
        return Quantity(key, words, "flow", group, noise, sign)

    for name, flux in flow["boundary_flux"].items():
        way, sign = ("in", -1) if flux < -noise else ("out", 1)
        yield a_flow(f"flow.boundary_flux.{name}", f"Net flow {way} by {name}", sign=sign)
        yield a_flow(f"flow.boundary_inflow.{name}", f"Flow in by {name}", "")
        yield Quantity(f"flow.boundary_pressure.{name}", f"Mean pressure on {name}", "pressure")
    for one, row in flow.get("exchange", {}).items():
        for other in row:
            yield a_flow(f"flow.exchange.{one}.{other}", f"Flow from {one} into {other}")
    yield a_flow("flow.interface_flux", "Net flow from open water into the ground", "")
    for name in flow.get("leak_flux", {}):
        yield a_flow(f"flow.leak_flux.{name}", f"Net leakage out of {name}")
    for name in flow["mean_pressure"]:
        yield Quantity(f"flow.mean_pressure.{name}", f"Mean pressure in {name}", "pressure")
    for term in ("inflow", "outflow", "sources", "sinks", "stored"):
        yield Quantity(f"flow.budget.{term}", f"Water over the whole run: {term}", "water")
    for name in flow.get("level", {}):
        yield Quantity(f"flow.level.{name}", f"Level of {name}", "head", WATER)
    for name, well in summary.get("wells", {}).items():
        way, sign = ("Pumped from", -1) if well["rate"] < 0 else ("Injected into", 1)
        yield a_flow(f"wells.{name}.rate", f"{way} the well {quoted(name)}", sign=sign)
        yield from _levels(f"wells.{name}", well, place_words("well", name))
    for name, probe in summary["probes"].items():
        where = place_words("probe", name)
        yield from _levels(f"probes.{name}", probe, where)
        yield Quantity(f"probes.{name}.water_table", f"Water table {where}", "head", WATER)
        yield Quantity(f"probes.{name}.saturation", f"Wet share {where}", "share")
        for key, _ in flattened(probe["velocity"], f"probes.{name}.velocity"):
            yield Quantity(key, f"Velocity along {key[-1]} {where}", "speed")
    for name, force in flow.get("force", {}).items():
        is_wall = abs(flow["boundary_flux"][name]) <= noise
        for key, _ in flattened(force, f"flow.force.{name}"):
            words = f"Force along {key[-1]} on {name}"
            yield Quantity(key, words, "force", WATER * is_wall, NOISE * max(map(abs, force)))


def _levels(key: str, table: Mapping[str, Any], where: str) -> Iterator[Quantity]:
    """The head at a place. The pressure is listed only without it."""
    yield Quantity(f"{key}.head", f"Head {where}", "head", WATER)
    yield Quantity(
        f"{key}.pressure", f"Pressure {where}", "pressure", WATER * ("head" not in table)
    )


def _of_solute(subject: Subject, solute: Solute) -> Iterator[Quantity]:
    key, table, group = solute.key, solute.table, solute_title(solute)
    for kind, places in table.get("breakthrough", {}).items():
        for name in places:
            for finding, (words, unit) in FINDINGS.items():
                words = words if subject.end else "Concentration"
                yield Quantity(
                    f"{key}.breakthrough.{kind}.{name}.{finding}",
                    f"{words} {place_words(kind, name)}",
                    unit,
                    noise=solute.noise if finding == "peak" else 0.0,
                )
    # In a steady state, the breakthrough has the same concentrations.
    listed = group if subject.end or "breakthrough" not in table else ""
    for kind in ("well", "probe"):
        for name in subject.summary.get(f"{kind}s", {}):
            words, noise = f"Concentration {place_words(kind, name)}", solute.noise
            field = UNNAMED_SOLUTE if (kind, solute.field) == ("well", "rate") else solute.field
            yield Quantity(f"{kind}s.{name}.{field}", words, "concentration", listed, noise)
            yield Quantity(f"{key}.{kind}s.{name}", words, "concentration", "", noise)

    passing = "mass" if subject.end else "mass rate"
    noise = NOISE * 1e-3 * max(abs(table["budget"][term]) for term in TERMS)
    yield Quantity(f"{key}.min", "Lowest concentration anywhere", "concentration")
    yield Quantity(f"{key}.max", "Highest concentration anywhere", "concentration")
    for axis in "xyz":
        yield Quantity(f"{key}.centroid.{axis}", f"Centre of mass along {axis}", "length")
    yield Quantity(f"{key}.mass", "Mass in all", "mass", group)
    for name in table.get("region_mass", {}):
        has_several = len(table["region_mass"]) > 1
        words, least = f"Mass in {name}", NOISE * 1e-3 * abs(table["mass"])
        yield Quantity(f"{key}.region_mass.{name}", words, "mass", group * has_several, least)
    for one, row in table.get("exchange", {}).items():
        for other, amount in row.items():
            # The two directions differ only in sign. One whose error is known is listed.
            own, back = f"{key}.exchange.{one}.{other}", f"{key}.exchange.{other}.{one}"
            is_listed = (amount > 0 and back not in subject.errors) or own in subject.errors
            words = f"Net mass {'passed' if subject.end else 'passing'} from {one} into {other}"
            yield Quantity(own, words, passing, group * is_listed, noise)
    for term, words in TERMS.items():
        yield Quantity(f"{key}.budget.{term}", words, passing, "", noise)


def _of_pathlines(subject: Subject) -> Iterator[Quantity]:
    for name, table in subject.summary.get("pathlines", {}).items():
        key, group = f"pathlines.{name}", pathlines_title(name)
        way = "comes from" if table["direction"] == "backward" else "goes to"
        shares = [each for each in subject.numbers if each.startswith(f"{key}.share.")]
        for end in (each.removeprefix(f"{key}.share.") for each in shares):
            words = "Share still under way" if end == TIME else f"Share that {way} {end}"
            yield Quantity(f"{key}.share.{end}", words, "share", group)
        yield Quantity(f"{key}.earliest", "Shortest travel time", "duration", group)
        yield Quantity(f"{key}.median", "Median travel time", "duration", group)
        for end in table["by_end"]:
            for age, words in (("earliest", "Shortest"), ("median", "Median")):
                yield Quantity(
                    f"{key}.by_end.{end}.{age}", f"{words} travel time ({end})", "duration"
                )
        for index, age in enumerate(table.get("zones", {}).get("ages", [])):
            words = f"Area within {subject.words.exactly(age, 'duration')} of travel"
            yield Quantity(f"{key}.zones.areas.{index}", words, "area", group)
