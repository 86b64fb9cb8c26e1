"""The content of `case.json`: the case as it ran, and a checksum of each file that it read.

It names no folder above the case's own, since results are handed on to others. For rank 0.
"""

import copy
import glob
import hashlib
import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass
from datetime import date, time
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile.case import Case, Fluid, Units
from brinkflow.casefile.fingerprint import fingerprint
from brinkflow.casefile.load import with_all_tables
from brinkflow.casefile.text import find_file, read_text
from brinkflow.casefile.user_mesh import DolfinxMesh
from brinkflow.core.errors import InputError
from brinkflow.meshes.statements import Tokens
from brinkflow.results.folder import CASE, Folder

#: The version of the layout of `case.json`.
FORMAT = 1
#: An array with more values is recorded by its shape and its checksum.
_MOST_VALUES = 1000
#: The endings of the files that belong to a raster or a shapefile of the same name.
_BESIDE_RASTERS = (".prj", ".hdr", ".sgrd", ".rdc", ".tfw", ".wld", ".aux.xml", ".msk")
_BESIDE_SHAPES = (".shx", ".dbf", ".prj", ".cpg")
#: The words of a gmsh script that a file's name follows.
_READS = ("Include", "Merge", "ListFromFile", "ShapeFromFile", "FileName")
#: The folders of an absolute path, at the start of a value or after "=", ":" or a quote.
_FOLDERS = re.compile(r"""(?:^|(?<=[=:"']))\s*~?/(?:[^/"':]+/)+""")


class CaseRecord:
    """Makes the `case.json` of a case's runs. The files are read once, on first use."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._content: dict[str, Any] = {}
        self._settings: dict[str, Any] = {}

    def with_settings(self, settings: Mapping[str, Any]) -> "CaseRecord":
        """The record of a run in which these keys, such as "mesh.refine", have other values."""
        changed = copy.copy(self)  # the two share their content
        changed._settings = self._settings | dict(settings)
        return changed

    def content(self) -> dict[str, Any]:
        """As JSON holds it."""
        if not self._content:
            self._content.update(_content_of(self._case))
        content = copy.deepcopy(self._content)
        for dotted, value in self._settings.items():
            table, key = dotted.split(".")
            content["case"].setdefault(table, {})[key] = value
        return content

    def content_after(self, before: dict[str, Any] | None, restart_time: float) -> dict[str, Any]:
        """The content for a restart. "earlier" lists the other cases that ran, each "until" a time.

        Args:
            before: What the folder held; None if that run recorded no case.
        """
        content = self.content()
        before = dict(before or {"case": None})
        earlier = [each for each in before.pop("earlier", []) if each["until"] <= restart_time]
        if restart_time > (earlier[-1]["until"] if earlier else 0):
            before.pop("format", None)
            earlier.append({"until": restart_time, **before})
        if earlier and all(earlier[-1].get(key) == content[key] for key in ("case", "files")):
            earlier.pop()
        return content | ({"earlier": earlier} if earlier else {})


def write_record(folder: Folder, content: dict[str, Any]) -> None:
    folder.claim([CASE])
    folder.write(CASE, json.dumps(content, indent=2) + "\n")


def read_record(folder: Folder) -> dict[str, Any] | None:
    """The content of a folder's `case.json`; None if Brinkflow has written none there."""
    if not folder.has(CASE):
        return None
    path = folder.path / CASE
    try:
        content = json.loads(path.read_bytes())
        if content["format"] > FORMAT:
            raise InputError(
                f"it has format {content['format']}, and this Brinkflow reads up to format "
                f"{FORMAT}. Upgrade Brinkflow.",
                file=str(path),
            )
        return {key: content[key] for key in ("file", "overrides", "case", "files")} | content
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError("it is damaged. Restore it, or delete it.", file=str(path)) from None


def _content_of(case: Case) -> dict[str, Any]:
    files = _Files(Path(case.path or "").parent)
    tables = _as_json(with_all_tables(case), files)
    if options := tables.get("solver", {}).get("petsc"):  # some name a file to write
        tables["solver"]["petsc"] = {
            name: _FOLDERS.sub("", value) if isinstance(value, str) else value
            for name, value in options.items()
        }
    source = case.source
    own = [{"name": source.name, "sha256": source.sha256}] if source else []
    return {
        "format": FORMAT,
        "file": source.name if source else None,
        "overrides": [files.in_override(each) for each in (source.overrides if source else ())],
        "case": tables,
        "files": [*own, *files.checksums()],
    }


def _as_json(value: Any, files: "_Files") -> Any:
    """A case, or a value in it, as JSON holds it. The files that it names are added to `files`."""
    if isinstance(value, DolfinxMesh):
        cells = value.mesh.topology.index_map(value.dim).size_global
        return {"dimension": value.dim, "cells": int(cells)}
    if callable(value):
        name = getattr(value, "__name__", type(value).__name__)
        return {"function": name, "fingerprint": fingerprint(value)}
    if is_dataclass(value):
        value = dict(_given_keys(value))
    if isinstance(value, Mapping):
        return {
            str(key): files.add(each) if str(key).lower() == "file" else _as_json(each, files)
            for key, each in value.items()
        }
    if isinstance(value, np.generic):
        value = str(value) if isinstance(value, np.datetime64) else value.item()
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else str(float(value))
    if isinstance(value, date | time):
        return value.isoformat()
    if hasattr(value, "__array__"):
        array = np.ma.asarray(value)
        if array.size > _MOST_VALUES:
            return {"shape": list(array.shape), "fingerprint": fingerprint(array)}
        return _as_json((array.astype(str) if array.dtype.kind == "M" else array).tolist(), files)
    if isinstance(value, list | tuple | range):
        return [_as_json(each, files) for each in value]
    return value.name if isinstance(value, Path) else str(value)


def _given_keys(table: Any) -> Iterator[tuple[str, Any]]:
    """The keys of a case's table that do not have their defaults, with their values."""
    for key in fields(table):
        value = getattr(table, key.name)
        if not key.repr or key.name == "path" or value is None:
            continue
        if isinstance(value, Fluid | Units):  # an empty one makes the case physical
            is_given = value._is_there()
        elif key.default_factory is not MISSING:
            is_given = bool(dict(_given_keys(value)) if is_dataclass(value) else value)
        else:
            is_given = not (isinstance(value, str | Real) and value == key.default)
        if is_given:
            yield key.name.rstrip("_"), value


class _Files:
    """The files that a case reads, whose paths start from this folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._paths: dict[Path, None] = {}
        self._shown: dict[str, str] = {}

    def add(self, given: Any) -> Any:
        """Take the value of a key `file`, and return what the record has for it."""
        try:
            path = find_file(given, self._folder)
        except InputError:  # a parameter or a solute may be called "file" too
            return _as_json(given, self)
        self._add_with_parts(path)
        self._shown[str(given)] = self._name(path)
        return self._name(path)

    def in_override(self, override: str) -> str:
        """A KEY=VALUE of `--set`, with its paths as the record has them."""
        for given in sorted(self._shown, key=len, reverse=True):
            override = override.replace(given, self._shown[given])
        names_files = re.search("file|petsc", override, re.IGNORECASE)
        return _FOLDERS.sub("", override) if names_files else override

    def checksums(self) -> Iterator[dict[str, str | None]]:
        for path in self._paths:
            try:
                with path.open("rb") as file:
                    checksum = hashlib.file_digest(file, "sha256").hexdigest()
            except OSError:  # a script may name a file that it never comes to read
                checksum = None
            yield {"name": self._name(path), "sha256": checksum}

    def _name(self, path: Path) -> str:
        """The path from the case's folder; or, if it does not start there, the file's name."""
        path, folder = path.absolute(), self._folder.absolute()
        return path.relative_to(folder).as_posix() if path.is_relative_to(folder) else path.name

    def _add_with_parts(self, path: Path) -> None:
        if path in self._paths or not path.is_file():
            return
        self._paths[path] = None
        for part in _parts_of(path):
            self._add_with_parts(part)


def _parts_of(path: Path) -> Iterator[Path]:
    """The files, if they exist, that are read along with this one."""
    suffix = path.suffix.lower()
    if suffix in (".geo", ".geo_unrolled"):
        yield Path(f"{path}.opt")
        yield from _named_in_script(path)
    elif suffix == ".xdmf":
        arrays = re.findall(r">\s*([^<>]+):[^<>:]+</DataItem", path.read_text("utf-8", "replace"))
        yield from (path.parent / name for name in arrays)
    elif suffix not in (".msh", ".geojson", ".json", ".gpkg", ".xlsx"):
        for ending in _BESIDE_SHAPES if suffix == ".shp" else _BESIDE_RASTERS:
            if not path.name.lower().endswith(_BESIDE_RASTERS):
                yield from (path.with_suffix(ending), path.with_suffix(ending.upper()))
                yield Path(f"{path}{ending}")


def _named_in_script(path: Path) -> Iterator[Path]:
    """The files that a gmsh script names for reading. A format such as "part%g.geo" stands for all
    that fit it."""
    try:
        tokens = Tokens(read_text(path))
    except InputError:  # it is never reached, or the mesher would have refused it
        return
    texts: dict[str, list[str]] = {}  # the strings that each variable is given

    def strings_in(start: int) -> Iterator[str]:
        for word in (tokens[i] for i in range(start, tokens.semicolon(start))):
            yield from [word[1:-1]] if word[0] in "\"'" else texts.get(word, [])

    for i in range(len(tokens)):
        if tokens[i] in _READS:
            for name in strings_in(i):
                pattern = re.sub(r"%[\d.]*[a-z]", "*", glob.escape(name))
                found = sorted(glob.glob(pattern, root_dir=path.parent))
                yield from (path.parent / each for each in found)
        elif tokens[i + 1] == "=" and tokens[i + 2] != "=":
            texts[tokens[i]] = list(dict.fromkeys([*texts.get(tokens[i], []), *strings_in(i + 2)]))
