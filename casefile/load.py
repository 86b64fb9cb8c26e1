"""A TOML file, and `--set` overrides, into a `Case`. Keys are checked here, values later."""

import copy
import dataclasses
import functools
import hashlib
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from keyword import iskeyword
from pathlib import Path
from typing import Any, get_args, get_origin

from brinkflow.casefile.case import Case, Source
from brinkflow.casefile.text import find_file, read_bytes, read_text
from brinkflow.core import limits
from brinkflow.core.errors import InputError, brief, naming, suggest

_SYNTAX_CURES = (
    (r"^```", "Remove the lines of backticks around the case."),
    (r"^\[.*[^\]\[.A-Za-z0-9_-].*\]", 'Quote a name with spaces or accents: [region."Zone A"].'),
    (r"^[^=\"'#\[]*[^\x00-\x7f][^=]*=", 'Quote a name with accents: "Süd" = [0, 1].'),
    (r"[“”‘’]", 'Use straight quotes (").'),
    (r'"[^"]*\\', "Write paths with '/', or between single quotes."),
    (r"=\s*-?\d+,\d", "Write decimals with a point."),
    (r"[=,\[]\s*-?\.\d|\d\.(?!\d)", "Write a digit on both sides of a decimal point."),
    (r"=\s*[^\s\"'\[{]*[A-Za-z*/(]", "Put words and expressions in quotes."),
)
#: Strings and comments, which stay as they are; then what TOML would refuse outside them.
_LOOSE = re.compile(
    r"(?P<kept>'''.*?'{3,5}|'[^'\n]*'|#[^\n]*"
    r'|"""(?:\\.|[^\\])*?"{3,5}|"(?:\\.|[^"\\\n])*")'
    r"|\u00a0|=\s*(?:true|false)(?=\s*(?:[#,}\n]|$))",
    re.IGNORECASE | re.DOTALL,
)


def read_case(path: str | Path, overrides: Sequence[str] = ()) -> Case:
    """Read a case file, and apply overrides of the form KEY=VALUE."""
    file = find_file(path, Path())
    with naming(file=str(path)):
        table = _spell(Case, _parse(read_text(file, limits.CASE_FILE_BYTES)), "")
        for override in overrides:
            _override(table, override)
        case: Case = _build(Case, table)
        checksum = hashlib.sha256(read_bytes(file)).hexdigest()
    case.source = Source(file.name, checksum, tuple(overrides))
    case.path = file.absolute()
    return case


def with_all_tables[T](table: T, prefix: str = "") -> T:
    """A copy of a case, or of a table, with the default for each table that is set to None."""
    defaults: Any = type(table)
    changes = {}
    for name, kind in _tables_of(defaults).items():
        value, key = getattr(table, name), prefix + name
        if value is None:
            changes[name] = getattr(defaults(), name)
        elif get_origin(kind) is not dict:
            changes[name] = _checked_table(_table_class(kind), value, key)
        elif not isinstance(value, Mapping):
            raise InputError(f"expected a dict by names, not {brief(value)}. Give one.", key)
        elif inner := _table_class(get_args(kind)[1]):
            given = ((n, item) for n, item in value.items() if item is not None)
            changes[name] = {n: _checked_table(inner, item, f"{key}.{n}") for n, item in given}
    whole = copy.copy(table)
    for name, value in changes.items():
        setattr(whole, name, value)
    return whole


@functools.cache
def _tables_of(kind: Any) -> dict[str, Any]:
    """The keys of a table's class that hold tables themselves, with their types."""
    return {n: k for n, k in keys_of(kind).items() if get_origin(k) is dict or _table_class(k)}


def _checked_table(kind: Any, value: Any, key: str) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"{brief(value)} is no table. Give a brinkflow.{kind.__name__}.", key)
    return with_all_tables(value, f"{key}.")


def spell_keys(table: Mapping[str, Any], known: Iterable[str], prefix: str) -> dict[str, Any]:
    """The table with its keys in lower case. Unknown and repeated keys are refused."""
    known = list(known)
    spelled: dict[str, Any] = {}
    for key, value in table.items():
        name = str(key).lower()
        if name not in known:
            raise InputError(f"unknown key. {suggest(name, known)}", f"{prefix}{key}")
        if name in spelled:
            raise InputError("the key is given twice. Remove one.", f"{prefix}{key}")
        spelled[name] = value
    return spelled


def keys_of(kind: Any) -> dict[str, Any]:
    """The keys of a table's class, with their types."""
    fields = (f for f in dataclasses.fields(kind) if f.metadata.get("is_key", True))
    return {f.name.rstrip("_"): f.type for f in fields}


def _parse(text: str) -> dict[str, Any]:
    """TOML text as tables. A syntax error is refused with its line and a likely cure."""
    text = _LOOSE.sub(lambda found: found["kept"] or found[0].lower().replace("\u00a0", " "), text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its brackets nest too deeply. Is it a case file?") from None
    except ValueError as error:
        lines = text.rstrip().split("\n")
        found = re.search(r"at line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()
        reason = re.sub(r" \(at .*\)$", "", str(error))
        if re.search("overwrite|twice", reason):
            cure = "Give each key and table once."
        else:
            cures = (cure for pattern, cure in _SYNTAX_CURES if re.search(pattern, line))
            cure = next(cures, "Correct the TOML syntax.")
        raise InputError(f"{reason} in {brief(line)}. {cure}", f"line {number}") from None


def _table_class(kind: Any) -> Any:
    """The dataclass in a type such as `Time | None`, if it is not a dict of them."""
    options = () if get_origin(kind) is dict else (kind, *get_args(kind))
    return next((option for option in options if dataclasses.is_dataclass(option)), None)


def _spell(kind: Any, value: Any, key: str) -> Any:
    """Check the keys of a value that should be of type `kind`, and put them in lower case."""
    table_class = _table_class(kind)
    if table_class is None and get_origin(kind) is not dict:
        return value
    if not isinstance(value, dict):
        raise InputError(
            f"expected a table, not {brief(value)}. Start it with a line such as [{key}], or for "
            "regions, boundaries, wells and solutes [region.NAME].",
            key,
        )
    prefix = f"{key}." if key else ""
    if table_class is None:
        return {name: _spell(get_args(kind)[1], v, prefix + name) for name, v in value.items()}
    kinds = keys_of(table_class)
    spelled = spell_keys(value, kinds, prefix)
    return {name: _spell(kinds[name], v, prefix + name) for name, v in spelled.items()}


def _build(kind: Any, value: Any) -> Any:
    """A value of type `kind`, from one that `_spell` has checked."""
    if get_origin(kind) is dict:
        return {name: _build(get_args(kind)[1], item) for name, item in value.items()}
    if table_class := _table_class(kind):
        kinds = keys_of(table_class)
        built = {name: _build(kinds[name], item) for name, item in value.items()}
        return table_class(**{f"{n}_" if iskeyword(n) else n: item for n, item in built.items()})
    return value


def _override(table: dict[str, Any], override: str) -> None:
    """Apply one KEY=VALUE to the tables of a case file, in place."""
    key, equals, text = override.partition("=")
    try:
        nested = tomllib.loads(f"{key} = 0") if equals else None
    except ValueError:
        nested = None
    if not nested:
        raise InputError(
            f"cannot read {brief(override)}. Write KEY=VALUE, such as time.step=0.01.", "--set"
        )
    try:
        value = _parse(f"value = {text}")["value"]
    except InputError:
        value = text.strip()  # the shell has taken the quotes off a word or an expression
    path = []
    while nested:
        [(name, nested)] = nested.items()
        path.append(name)
    for name in reversed(path):
        value = {name: value}
    value = _spell(Case, value, "")
    for _ in path[1:]:
        [(name, value)] = value.items()
        if not isinstance(table.get(name), dict):
            table[name] = {}
        table = table[name]
    table.update(value)
