"""The inputs of a run, as `case.json` has them, for the report's last section."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from brinkflow.results.report.parts import Table, Value
from brinkflow.results.report.subject import Subject
from brinkflow.results.report.wording import counted, listed

#: The words for the case's tables. Those that are not here go by their own names.
_TITLES = {
    "mesh": "Mesh",
    "region": "Regions",
    "boundary": "Boundaries",
    "well": "Wells",
    "solute": "Solutes",
    "spill": "Spills",
    "membrane": "Membranes",
    "profile": "Profiles",
}
#: A value is cut after so many characters, and a table after so many names.
_LONGEST = 400
_MOST_NAMES = 200
#: A change of these at a restart leaves the results before it as they would be anyway.
_HARMLESS = ("time.end", "output.", "accuracy.")


@dataclass(frozen=True)
class Block:
    """One of the case's tables. It has keys with their values, under each of its names or ""."""

    title: str
    by_name: dict[str, list[tuple[str, str]]]


def blocks(subject: Subject) -> Iterator[Block]:
    for key, table in subject.case.items():
        title = _TITLES.get(key, key.capitalize())
        is_named = bool(table) and all(isinstance(each, dict) for each in table.values())
        named = table if is_named and key != "mesh" else {"": table}
        by_name = {name: list(_rows(keys)) for name, keys in list(named.items())[:_MOST_NAMES]}
        if len(named) > _MOST_NAMES:
            by_name[f"and {len(named) - _MOST_NAMES:,} more, in case.json"] = []
        yield Block(title, by_name)


def files(subject: Subject) -> list[tuple[str, str]]:
    """The name and the checksum of each file that the run read."""
    read = subject.record["files"] if subject.record else []
    return [(each["name"], each["sha256"] or "it could not be read") for each in read]


def restarts(subject: Subject) -> Iterator[Table]:
    """For a run that went on with other inputs: those that it had before."""
    record = subject.record or {}
    for earlier in record.get("earlier", []):
        title = f"Up to a restart ({subject.words.when(earlier['until'])}), the inputs differed"
        if earlier["case"] is None:
            note = "That part of the run was made by a release that did not record its inputs."
            yield Table(title.replace("differed", "may have differed"), [], [], note)
            continue
        before, after = (
            dict(_rows(each["case"])) | {f["name"]: (f["sha256"] or "")[:12] for f in each["files"]}
            for each in (earlier, record)
        )
        rows: list[list[str | Value]] = [
            [key, before.get(key, "–"), after.get(key, "–")]
            for key in before | after
            if before.get(key) != after.get(key) and not key.startswith(_HARMLESS)
            if key not in (earlier["file"], record["file"])  # whose changes are those of its keys
        ]
        if rows:
            yield Table(title, ["Key or file", "Until then", "At the end"], rows)


def method(subject: Subject) -> str:
    """A sentence or two on how the results were computed."""
    summary = subject.summary
    steps = summary.get("transport", {}).get("steps")
    sizes = [
        counted(summary["mesh"]["cells"], "cell"),
        *[counted(steps or 0, "time step")] * bool(steps),
    ]
    system = summary.get("crs", "")
    return (
        f"Computed by Brinkflow {summary['version']}, with {listed(sizes)}. Its method is Zhao and "
        "Sun's staggered discontinuous Galerkin scheme, which conserves water and solute."
    ) + (f" Coordinates are in {system}." if 0 < len(system) < 40 else "")


def _rows(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each value of nested tables as text, with its dotted key."""
    for key, value in table.items():
        if isinstance(value, dict) and value and "fingerprint" not in value:
            yield from _rows(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and all(isinstance(v, dict) for v in value):
            yield from _rows({str(n): each for n, each in enumerate(value, 1)}, f"{prefix}{key}.")
        else:
            text = _text(value)
            yield f"{prefix}{key}", text if len(text) <= _LONGEST else f"{text[:_LONGEST]} …"


def _text(value: Any) -> str:
    match value:
        case {"function": name}:
            return f"the Python function {name}"
        case {"shape": shape, "fingerprint": _}:
            return f"an array of {' × '.join(map(str, shape))} values"
        case list():
            return f"[{', '.join(map(_text, value))}]"
        case str():
            return value
    return json.dumps(value, ensure_ascii=False)
