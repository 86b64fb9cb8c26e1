"""Writes a drawn case as TOML, with its rasters and its mesh beside it."""

import copy
import json
from dataclasses import fields

import numpy as np
from draft import NAMED, MeshFile, RandomField, Raster

import brinkflow

_ORDER = [field.name for field in fields(brinkflow.Case)]
#: By the dimension and the number of nodes.
_GMSH_TYPES = {(2, 3): 2, (2, 4): 3, (2, 6): 9, (2, 8): 16, (3, 8): 5, (3, 5): 7}


def save(case, path, comment=""):
    lines = [f"# {line}" for line in comment.splitlines()]
    case = _as_typed(case)
    for kind in sorted(case, key=_ORDER.index):
        content = case[kind]
        tables = {kind: content}
        if kind in NAMED:
            tables = {f"{kind}.{name}": table for name, table in content.items()}
        for title, table in tables.items():
            if table or kind == "solute":
                lines += ["", f"[{title}]"]
            for key, value in table.items():
                file = path.with_name(f"{path.stem}-{title}-{key}".replace(".", "-"))
                lines.append(f"{key} = {_text(value, file)}")
    path.write_text("\n".join(lines).lstrip() + "\n")
    return path


def _as_typed(case):
    """A lone solute called c is not declared."""
    if list(case.get("solute", {})) != ["c"]:
        return case
    case = copy.deepcopy(case)
    own = case.pop("solute")["c"]
    for key in sorted(own.keys() & {"initial", "limit"}):
        case.setdefault("transport", {})[key] = own.pop(key)
    for kind in ("region", "boundary", "well", "spill"):
        for table in case.get(kind, {}).values():
            table.update({key: v["c"] for key, v in table.items() if isinstance(v, dict)})
    case["region"] = {name: own | region for name, region in case["region"].items()}
    return case


def _text(value, file):
    """`file` is the path, without a suffix, for a value that needs one."""
    if isinstance(value, RandomField):
        value = {"random": "log-uniform", "min": value.low, "max": value.high, "seed": value.seed}
    elif isinstance(value, Raster):
        value = _save_raster(value, file.with_suffix(".txt"))
    elif isinstance(value, MeshFile):
        value = _save_mesh(value, file.with_suffix(".msh"))
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_text(v, file)}' for key, v in value.items())} }}"
    if isinstance(value, list) and any(isinstance(each, dict) for each in value):
        return f"[{', '.join(_text(each, file) for each in value)}]"
    return json.dumps(value)


def _save_raster(raster, path):
    keys = {"file": path.name, "extent": raster.extent, "first_row": "bottom"}
    if raster.pixels.ndim == 2:
        np.savetxt(path, raster.pixels)
        return keys
    np.savetxt(path, raster.pixels.ravel())
    return keys | {"first_layer": "bottom", "shape": raster.pixels.shape[::-1]}


def _save_mesh(mesh, path):
    dim = mesh.points.shape[1]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(mesh.points)]
    for number, point in enumerate(mesh.points.tolist(), 1):
        lines.append(" ".join(map(str, [number, *point, *[0] * (3 - dim)])))
    lines += ["$EndNodes", "$Elements", len(mesh.cells)]
    for number, cell in enumerate(mesh.cells, 1):
        row = [number, _GMSH_TYPES[dim, len(cell)], 2, 1, 1, *np.add(cell, 1)]
        lines.append(" ".join(map(str, row)))
    path.write_text("\n".join(map(str, [*lines, "$EndElements", ""])))
    return path.name
