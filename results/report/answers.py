"""The question that a run was to answer, and its answers."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from brinkflow.results.naming import qualified
from brinkflow.results.report.parts import Card, Table, Value
from brinkflow.results.report.quantities import (
    FINDINGS,
    WATER,
    Quantities,
    capitalized,
    pathlines_title,
    place_words,
    solute_title,
)
from brinkflow.results.report.subject import Solute, Subject
from brinkflow.results.report.wording import listed, number, quoted

_MOST_CARDS = 4
_MOST_FIGURES = 4
#: The kinds of places, with those that matter most to a reader first.
_PLACES = ("well", "probe", "boundary")


@dataclass(frozen=True)
class Place:
    """A well, a probe or a boundary, with the summary's findings of one solute there."""

    solute: Solute
    kind: str
    name: str
    findings: Mapping[str, Any]

    def key(self, finding: str) -> str:
        return f"{self.solute.key}.breakthrough.{self.kind}.{self.name}.{finding}"

    @property
    def is_reached(self) -> bool:
        return bool(abs(self.findings["peak"]) > self.solute.noise)

    @property
    def is_above_limit(self) -> bool:
        return self.solute.limit is not None and self.findings["peak"] > self.solute.limit


def places_of(subject: Subject, solute: Solute) -> list[Place]:
    """Those that `[accuracy]` names come first, and then those that are above the limit."""
    by_kind = solute.table.get("breakthrough", {})
    places = [
        Place(solute, kind, name, findings)
        for kind in _PLACES
        for name, findings in by_kind.get(kind, {}).items()
    ]
    named = set(_named_results(subject))
    return sorted(
        places,
        key=lambda place: (named.isdisjoint(map(place.key, FINDINGS)), not place.is_above_limit),
    )


def _named_results(subject: Subject) -> list[str]:
    """The results that the case itself asks for, by name."""
    is_named = "results" in subject.case.get("accuracy", {})
    return list(subject.summary.get("accuracy", {}).get("results", [])) if is_named else []


class Answers:
    """The first two sections of a report."""

    def __init__(self, subject: Subject, quantities: Quantities) -> None:
        self._subject = subject
        self._quantities = quantities
        self._words = subject.words

    def questions(self) -> list[str]:
        """What the case asks, as far as its limits, places and pathlines tell."""
        subject = self._subject
        with_limits = [solute for solute in subject.solutes if solute.limit is not None]
        questions = [self._question_of(solute) for solute in with_limits[:_MOST_CARDS]]
        if others := [solute.name for solute in subject.solutes[len(questions) :]]:
            verb = "does" if len(others) == 1 else "do"
            questions.append(f"Where {verb} {listed(others)} go, and in what concentration?")
        ways = {each["direction"] for each in subject.summary.get("pathlines", {}).values()}
        if ways:
            where = listed([{"backward": "come from", "forward": "go"}[w] for w in sorted(ways)])
            questions.append(f"Where does the water {where}, and how long does it travel?")
        return questions or ["How does the water flow, and how much passes where?"]

    def setting(self) -> str:
        """A few sentences on what was modelled."""
        subject, words, stored = self._subject, self._words, self._subject.stored
        sides = " × ".join(number(high - low) for low, high in stored.box.T.tolist())
        size = f"{sides} {words.unit('length')}".strip()
        sentences = [f"The model is in {stored.dim}D, and spans {size}."]
        for model, kind in (("darcy", "porous ground"), ("brinkman", "open water")):
            if names := [each["name"] for each in stored.regions if each["model"] == model]:
                sentences.append(f"Its {kind} is {listed(list(map(quoted, names)))}.")
        for name, spill in list(subject.case.get("spill", {}).items())[:_MOST_CARDS]:
            sentences.append(self._spill_sentence(name, spill))
        if not subject.end:
            sentences.append("The results are those of the steady state.")
        else:
            dates = f", from {words.date(0)} to {words.date(subject.end)}" if words.epoch else ""
            start = "" if words.unit("time") else "t = 0 to "
            span = start + words.amount(subject.end, "duration", 4)
            sentences.append(f"The run covers {span}{dates}.")
        if words.is_per_depth:
            sentences.append("Flows and masses are for each unit of length across the plane.")
        if not stored.labels.get("units"):
            sentences.append("The case names no units, so all numbers are in those of its inputs.")
        return " ".join(sentences)

    def cards(self) -> list[Card]:
        """The few answers that a reader sees first."""
        subject = self._subject
        named = _named_results(subject)
        places = self._foremost()
        cards = [self._card_of(place) for place in places]
        shown = {place.key(finding) for place in places for finding in FINDINGS}
        if asked := [key for key in named if key not in shown]:
            cards.insert(0, self._card("Results that were asked for", asked))
        for name, table in list(subject.summary.get("pathlines", {}).items())[:2]:
            ends = sorted(table["share"], key=lambda end: -table["share"][end])[:2]
            keys = [*(f"share.{end}" for end in ends), "earliest", "median"]
            cards.append(self._card(pathlines_title(name), [f"pathlines.{name}.{k}" for k in keys]))
        if not cards and (of_water := self._listed().get(WATER)):
            cards.append(self._card(WATER + " at the end" * self._flow_varies, of_water))
        return cards

    def tables(self) -> Iterator[Table]:
        """All answers: each solute's breakthrough, and then the other results by their groups."""
        subject = self._subject
        for solute in subject.solutes:
            places = places_of(subject, solute)
            if any(place not in self._foremost() for place in places):
                yield self._table_of(solute, places)
        ending = {solute_title(solute) for solute in subject.solutes if subject.end}
        ending |= {WATER} if self._flow_varies else set()
        for group, keys in self._listed().items():
            rows: list[list[str | Value]] = [
                [self._quantities[key].words, self._quantities.value(key)] for key in keys
            ]
            yield Table(group + " at the end" * (group in ending), ["Result", "Value"], rows)

    def _foremost(self) -> list[Place]:
        """The places that get cards. Those that the case names come first, then those that are
        above a limit, and then each solute's first. A boundary is left out if it has neither
        claim and others are there, and so is a place of which nothing can be said."""
        named = set(_named_results(self._subject))
        ranked = []
        for solute in self._subject.solutes:
            for rank, place in enumerate(places_of(self._subject, solute)):
                is_named = not named.isdisjoint(map(place.key, FINDINGS))
                is_telling = place.is_reached or solute.limit is not None
                is_minor = not is_telling or (place.kind == "boundary" and rank > 0)
                if is_named or place.is_above_limit or not is_minor:
                    ranked.append(((not is_named, not place.is_above_limit, rank), place))
        return [place for _, place in sorted(ranked, key=lambda each: each[0])[:_MOST_CARDS]]

    @property
    def _flow_varies(self) -> bool:
        return "budget" in self._subject.summary["flow"]

    def _listed(self) -> dict[str, list[str]]:
        """The keys of each group, without the flows and masses that are zero."""
        groups: dict[str, list[str]] = {}
        for key, each in self._quantities.by_key.items():
            may_be_zero = each.kind in ("concentration", "head", "pressure")
            if each.group and (may_be_zero or not self._quantities.is_zero(key)):
                groups.setdefault(each.group, []).append(key)
        return groups

    def _question_of(self, solute: Solute) -> str:
        assert solute.limit is not None
        places = places_of(self._subject, solute)
        chosen = [place for place in places if place.kind != "boundary"] or places
        where = listed([place_words(place.kind, place.name) for place in chosen], 3)
        limit = self._words.exactly(solute.limit, "concentration")
        question = f"Does {solute.name} pass its limit of {limit} {where or 'anywhere'}?"
        in_time = " If so, when, for how long, and how high does it peak?"
        return question + in_time * bool(self._subject.end and places)

    def _spill_sentence(self, name: str, spill: Mapping[str, Any]) -> str:
        """What the case gives as an expression is left to the table of inputs."""
        masses = spill["mass"] if isinstance(spill["mass"], dict) else {"": spill["mass"]}
        amounts = [
            self._words.exactly(mass, "mass") + (f" of {solute}" if solute else "")
            for solute, mass in masses.items()
            if isinstance(mass, int | float)
        ]
        released = listed(amounts) if len(amounts) == len(masses) else "its mass"
        time = spill.get("time", 0)
        if isinstance(time, str):
            when = f"on {time}" if re.match(r"\d{4}-\d\d-\d\d", time) else f"at t = {time}"
        else:
            when = f"{'on' if self._words.epoch else 'at'} {self._words.when(time)}"
        place = ", ".join(f"{x:.10g}" if isinstance(x, float) else str(x) for x in spill["at"])
        return f"The spill {quoted(name)} releases {released} at ({place}), {when}."

    def _card(self, title: str, keys: list[str]) -> Card:
        figures = [(self._quantities[key].full_words, self._quantities.value(key)) for key in keys]
        return Card(title, self._marked(figures[:_MOST_FIGURES]))

    def _marked(self, figures: list[tuple[str, Value]]) -> list[tuple[str, Value]]:
        """Where some errors are known, a main answer that has none says so."""
        return [
            (name, replace(value, remarks=(*value.remarks, "error not estimated")))
            if self._subject.errors and not (value.error or value.is_words)
            else (name, value)
            for name, value in figures
        ]

    def _card_of(self, place: Place) -> Card:
        where = place_words(place.kind, place.name)
        title = f"{qualified('{}', place.solute.field) or 'The solute'} {where}"
        figures = [(self._heading(each), self._finding(place, each)) for each in _shown([place])]
        return Card(title, self._marked(figures), *self._status(place))

    def _table_of(self, solute: Solute, places: list[Place]) -> Table:
        findings = _shown(places)
        rows: list[list[str | Value]] = []
        for place in places:
            row: list[str | Value] = [capitalized(place_words(place.kind, place.name))]
            row += [self._status(place)[0]] if solute.limit is not None else []
            rows.append(row + [self._finding(place, each) for each in findings])
        headings = ["Place", *["Verdict"] * (solute.limit is not None)]
        note = "For a well or a boundary, this is the mixed water that leaves there."
        if solute.limit is not None:
            note = f"The limit is {self._words.exactly(solute.limit, 'concentration')}. {note}"
        title = f"{solute_title(solute)} at each place"
        return Table(title, headings + list(map(self._heading, findings)), rows, note)

    def _heading(self, finding: str) -> str:
        return FINDINGS[finding][0] if self._subject.end else "Concentration"

    def _is_still_rising(self, place: Place) -> bool:
        time = place.findings.get("peak_time", 0)
        return place.is_reached and bool(time) and time >= self._subject.end * (1 - 1e-9)

    def _status(self, place: Place) -> tuple[str, str]:
        """How a place stands to the limit, and the tone for that."""
        limit = place.solute.limit
        if limit is None:
            return "", ""
        errors = self._subject.errors
        may_arrive = not place.is_above_limit and errors.get(place.key("arrival"), 0) > 0
        if may_arrive or abs(place.findings["peak"] - limit) < errors.get(place.key("peak"), 0):
            return "Too near the limit to tell", "doubtful"
        if place.is_above_limit:
            return "Above the limit", "bad"
        if self._is_still_rising(place):
            return "Below the limit, but still rising", "doubtful"
        return "Below the limit" + " during the run" * bool(self._subject.end), "good"

    def _finding(self, place: Place, finding: str) -> Value:
        if finding not in place.findings:
            return Value("not known", is_words=True)
        if finding == "arrival" and place.findings[finding] is None:
            return Value("not in this run", is_words=True)
        if finding == "peak_time" and not place.is_reached:
            return Value("–", is_words=True)
        value = self._quantities.value(place.key(finding))
        remark = ""
        if finding == "peak" and place.solute.limit and place.is_reached:
            ratio = place.findings["peak"] / place.solute.limit
            digits = 3 if abs(ratio - 1) < 0.1 else 2
            remark = f"{number(ratio, digits)} times the limit"
        elif finding == "peak_time" and self._is_still_rising(place):
            remark = "the run's end, so it may rise further"
        elif finding == "time_above" and self._ends_above_limit(place):
            remark = "and still above it at the end"
        return replace(value, remarks=(*value.remarks, remark)) if remark else value

    def _ends_above_limit(self, place: Place) -> bool:
        findings = place.findings
        last = self._subject.numbers.get(f"{place.kind}s.{place.name}.{place.solute.field}")
        if findings["arrival"] is None or place.solute.limit is None:
            return False
        if last is not None:
            return last > place.solute.limit
        return bool(findings["arrival"] + findings["time_above"] >= self._subject.end * (1 - 1e-9))


def _shown(places: list[Place]) -> list[str]:
    """The findings that any of these places has."""
    return [finding for finding in FINDINGS if any(finding in each.findings for each in places)]
