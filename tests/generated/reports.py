"""The numbers that a run reports, in SI units, each with the scale against which it is judged.

Water is judged by what passes its own region, so the seepage into clay does not vanish beside the
flow through the lake above. Solute is too, but for a floor; see `_solute`.
"""

from dataclasses import dataclass

import numpy as np
from changes import Frame, head_offset, volume_dimension
from draft import AXES
from draw_site import DENSITY, GRAVITY


@dataclass
class Number:
    """`owner` is "water" or a solute. `kind` is "net" for an amount or a rate that is linear in the
    solution, "point" for such a value at a point, and "gross" for what is not linear in it.
    """

    value: np.ndarray
    scale: float
    owner: str
    kind: str


def solutes_of(run):
    """Each solute's table in the summary, and the prefix of its columns."""
    if "solutes" in run.summary:
        return {name: (table, f"{name}.") for name, table in run.summary["solutes"].items()}
    return {"c": (run.summary["transport"], "")} if "transport" in run.summary else {}


def _largest(*values):
    return max((float(np.nanmax(np.abs(value), initial=0)) for value in values), default=0.0)


def _terms(budget):
    return [value for key, value in budget.items() if key != "error"]


class Report(dict):
    """A `Number` by name. Those in time are taken at the case's output times, and at its end."""

    def __init__(self, draft, case, run, frame=None):
        self.draft, self.case, self.run, self.frame = draft, case, run, frame or Frame()
        self.steady = "time" not in case
        self.volume_unit = self.frame.unit(volume_dimension(case))
        self.times = run.history.get("time", np.zeros(1)) / self.frame.time
        self._water()
        for name, (table, prefix) in solutes_of(run).items():
            self._solute(name, table, prefix)

    def _add(self, name, value, scale, owner="water", kind="net"):
        self[name] = Number(np.asarray(value, float), scale, owner, kind)

    def _at_frames(self, times):
        if self.steady:
            return np.ones(len(times), bool)
        wanted = [*self.case.get("output", {}).get("times", []), self.case["time"]["end"]]
        return np.isclose(times[:, None], wanted, rtol=1e-12, atol=0).any(axis=1)

    def _columns(self, prefix):
        """What follows the prefix in each heading; the rows at frames; and all the rows."""
        for heading, column in self.run.history.items():
            if heading.startswith(prefix):
                yield heading.removeprefix(prefix), column[self._at_frames(self.times)], column

    def _profiles(self, heading):
        for name, columns in self.run.profiles.items():
            if heading in columns and np.isfinite(columns[heading]).any():
                rows = self._at_frames(np.nan_to_num(columns["time"]) / self.frame.time)
                yield name, columns[heading][rows], columns[heading]

    def _water(self):
        draft, frame, flow = self.draft, self.frame, self.run.summary["flow"]
        unit, speed_unit = self.volume_unit / frame.time, frame.unit(1, -1)
        passing = {}
        for name, budget in flow["region_budget"].items():
            rates = [*_terms(budget), *flow.get("exchange", {}).get(name, {}).values()]
            for kind in ("boundary", "well"):
                rates += [rows for _, _, rows in self._columns(f"water.{kind}.{name}_")]
            passing[name] = max(_largest(*rates) / unit, draft.block_of(name).flux)
            for key in budget.keys() - {"error"}:
                self._add(f"flow.{name}.{key}", budget[key] / unit, passing[name], kind="gross")
        self.passing = passing

        def through(name):
            return passing[draft.block_of(name).name]

        for key, kind in (("boundary_flux", "net"), ("boundary_inflow", "gross")):
            for name, flux in flow[key].items():
                self._add(f"flow.{key}.{name}", flux / unit, through(name), kind=kind)
        for a, others in flow.get("exchange", {}).items():
            for b, flux in others.items():
                scale = min(passing[a], passing[b])
                self._add(f"flow.exchange.{a}.{b}", flux / unit, scale, kind="gross")
        for kind in ("boundary", "well"):
            for name, rows, _ in self._columns(f"water.{kind}."):
                self._add(f"water.{kind}.{name}", rows / unit, through(name))
        if "budget" in flow:
            volumes = {key: v / self.volume_unit for key, v in flow["budget"].items()}
            scale = max(*_terms(volumes), max(passing.values()) * self.times[-1])
            for key in volumes.keys() - {"error"}:
                self._add(f"flow.budget.{key}", volumes[key], scale, kind="gross")

        speeds = {name: flux / draft.block_of(name).section for name, flux in passing.items()}
        probes = self.run.summary["probes"]
        for name, probe in probes.items():
            velocity = np.divide(probe["velocity"], speed_unit)
            # The probes of a layer may lie in its lens.
            scale = _largest(velocity, speeds[draft.block_of(name).name], speeds.get("lens", 0))
            self._add(f"probes.{name}.velocity", velocity, scale, kind="point")
        for heading in ("normal_velocity", *(f"velocity_{axis}" for axis in AXES)):
            for name, rows, column in self._profiles(heading):
                scale = _largest(column / speed_unit, *speeds.values())
                self._add(f"profile.{name}.{heading}", rows / speed_unit, scale, kind="point")
        self._pressures(flow, probes)
        levels = {f"level.{name}": level for name, level in flow.get("level", {}).items()}
        for name, well in self.run.summary.get("wells", {}).items():
            self._add(f"wells.{name}.rate", well["rate"] / unit, through(name))
            if "head" in well and draft.setting.gravity:
                levels[f"wells.{name}.head"] = well["head"]
        for name, level in levels.items():
            level = level / frame.length - head_offset(self.case, frame)
            self._add(name, level, max(abs(level), draft.size[-1]), kind="point")

    def _pressures(self, flow, probes):
        """Their scale is the range of what drives the flow, without the weight of the water."""
        draft, frame = self.draft, self.frame
        key = "head" if draft.setting.gravity else "pressure"
        per_unit = DENSITY * GRAVITY / frame.length if key == "head" else 1 / frame.pressure
        scale = max(draft.drop, np.ptp([probe[key] for probe in probes.values()]) * per_unit)
        pressures = {f"probes.{name}.pressure": p["pressure"] for name, p in probes.items()}
        for table in ("mean_pressure", "boundary_pressure"):
            pressures |= {f"flow.{table}.{name}": p for name, p in flow[table].items()}
        for name, rows, column in self._columns("pressure.probe."):
            pressures[f"pressure.probe.{name}"] = rows
            scale = max(scale, np.ptp(column) / frame.pressure)
        pressures |= {f"profile.{name}.pressure": p for name, p, _ in self._profiles("pressure")}
        for name, pressure in pressures.items():
            self._add(name, pressure / frame.pressure - frame.level, scale, kind="point")
        for name, probe in probes.items() if key == "head" else []:
            head = probe["head"] / frame.length - head_offset(self.case, frame)
            self._add(f"probes.{name}.head", head, scale / (DENSITY * GRAVITY), kind="point")
        for name, force in flow.get("force", {}).items() if not frame.level else []:
            force = np.divide(force, frame.unit(draft.dim - 1, 0, 1))
            least = scale * draft.block_of(name).section
            self._add(f"flow.force.{name}", force, _largest(force, least))

    def _solute(self, solute, table, prefix):
        """A region's scale is the most that it holds or passes. Errors are measured over the
        whole mesh, so the scale is at least what the region could pass of the solute that there
        is; in time, a tenth of what it could pass or hold.
        A solute that hardly arrives is judged by 1e-6 of its data.
        """
        draft, frame = self.draft, self.frame
        unit = frame.solutes.get(solute, 1.0)
        mass_unit = unit * self.volume_unit
        rate_unit = mass_unit / frame.time
        budget_unit = rate_unit if self.steady else mass_unit

        def add(name, value, scale, kind="net"):
            self._add(f"{solute}.{name}", value, scale, solute, kind)

        probes = list(self._columns(f"{prefix}probe."))
        size = _largest(table["min"], table["max"], *(column for _, _, column in probes)) / unit
        typical = draft.sizes.get(solute, 0)
        size = max(size, 1e-6 * typical)
        for name, rows, _ in probes:
            add(f"probe.{name}", rows / unit, size, "point")
        for name, curve in table["breakthrough"]["probe"].items() if not self.steady else []:
            add(f"peak.{name}", curve["peak"] / unit, size, "gross")
        for name, rows, _ in self._profiles(solute if prefix else "concentration"):
            add(f"profile.{name}", rows / unit, size, "point")
        if self.steady or "output" in self.case:
            add("extremes", np.divide([table["min"], table["max"]], unit), size, "gross")

        masses = self.run.history[f"{prefix}mass"] / mass_unit
        room = {block.name: size * block.capacity for block in draft.blocks}
        most = _largest(masses, 1e-6 * max(size, typical) * sum(b.capacity for b in draft.blocks))
        add("mass", masses[self._at_frames(self.times)], most)
        if table["centroid"] is not None:
            centroid = np.divide(table["centroid"], frame.length) - frame.origin[: draft.dim]
            add("moment", masses[-1] * centroid / draft.size, most)
        else:
            add("moment", np.zeros(draft.dim), most)

        span = 1.0 if self.steady else self.times[-1]
        could = {name: size * flux * span for name, flux in self.passing.items()}
        for block in draft.blocks:
            diffused = size * block.diffusion * block.volume / draft.size.max() ** 2
            could[block.name] += diffused if self.steady else room[block.name]
        whole = _largest(*_terms(table["budget"])) / budget_unit
        whole = max(whole, 1e-3 * sum(could.values()) if self.steady else most)
        for block in draft.blocks if self.steady else []:
            could[block.name] += size * block.diffusion * block.volume / block.size.min() ** 2
        scales = {}
        for name, budget in {"all": table["budget"], **table["region_budget"]}.items():
            terms = {key: budget[key] / budget_unit for key in budget.keys() - {"error"}}
            passed = np.divide(list(table["exchange"].get(name, {}).values()), budget_unit)
            floor = (
                whole if name == "all" else (1 if self.steady else 0.1) * min(whole, could[name])
            )
            scale = scales[name] = _largest(*terms.values(), passed, floor)
            add(f"budget.{name}.entered", terms["inflow"] - terms["outflow"], scale)
            for key, value in terms.items():
                add(f"budget.{name}.{key}", value, scale, "gross" if "flow" in key else "net")
        for a, others in table["exchange"].items():
            for b, amount in others.items():
                add(f"exchange.{a}.{b}", amount / budget_unit, min(scales[a], scales[b]))
        for name, mass in table["region_mass"].items():
            scale = _largest(mass / mass_unit, min(most, room[name]))
            add(f"region_mass.{name}", mass / mass_unit, scale)
        for kind in ("boundary", "well"):
            for name, rows, column in self._columns(f"{prefix}{kind}."):
                scale = _largest(column / rate_unit, scales[draft.block_of(name).name] / span)
                add(f"{kind}.{name}", rows / rate_unit, scale, "point")
        for name, rows, column in self._profiles(
            f"{solute}_solute_flux" if prefix else "solute_flux"
        ):
            block, flux_unit = draft.block_of(name), unit * frame.unit(1, -1)
            least = size * (
                self.passing[block.name] / block.section + block.diffusion / draft.cell.min()
            )
            add(f"flux.{name}", rows / flux_unit, _largest(column / flux_unit, least), "point")

    def only(self, keep):
        """The numbers for which `keep(name, number)` holds."""
        return {name: number for name, number in self.items() if keep(name, number)}


def combine(*terms):
    """The sum of (weight, numbers) pairs."""
    first = terms[0][1]
    return {
        name: Number(
            sum(weight * numbers[name].value for weight, numbers in terms),
            max(abs(weight) * numbers[name].scale for weight, numbers in terms),
            number.owner,
            number.kind,
        )
        for name, number in first.items()
    }


def gaps(expected, found):
    """For each expected number: the largest difference over the scale, and its description."""
    for name, number in expected.items():
        other = found.get(name)
        if other is None or other.value.shape != number.value.shape:
            yield name, np.inf, f"{name} is missing, or has other rows"
            continue
        a, b = number.value.ravel(), other.value.ravel()
        difference = np.nan_to_num(np.where(np.isnan(a) & np.isnan(b), 0, abs(a - b)), nan=np.inf)
        if difference.any():
            at, scale = difference.argmax(), max(number.scale, other.scale)
            gap = difference[at] / scale
            yield name, gap, f"{name} is {b[at]:.7g} for {a[at]:.7g}: {gap:.1e} of its scale"
