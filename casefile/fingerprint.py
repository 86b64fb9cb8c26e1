"""A hash of a Python value that is the same in every process, functions included.

A function counts with its code, its defaults, and the values that it takes from its closure and
from its module. Installed libraries count by their names alone. What a function reads from a file
while it runs is not seen.
"""

import hashlib
import pickle
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
#: How many dots a function is followed through, as in `package.module.name`.
_MODULE_DEPTH = 3


def fingerprint(value: Any) -> str | None:
    """The hash; None if the value holds something that cannot be pickled, such as an open file."""
    digest = hashlib.sha256()
    pickler = _Pickler(SimpleNamespace(write=digest.update), protocol=4)
    pickler.fast = True  # so that it does not matter which equal objects are the same object
    try:
        pickler.dump(value)
    except Exception:  # an object's own `__reduce__` may raise anything
        return None
    return digest.hexdigest()


class _Pickler(pickle.Pickler):
    """Writes functions and classes by their content, where pickle would write only their names."""

    def __init__(self, file: Any, protocol: int) -> None:
        super().__init__(file, protocol)
        self._seen: set[int] = set()

    def persistent_id(self, value: Any) -> Any:
        """What is written in the place of a value; None for the value itself."""
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, ModuleType):
            return ["module", value.__name__]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property):
            return [value.fget]
        if hasattr(type(value), "cache_info"):  # a function under `functools.cache`
            return [value.__wrapped__]
        if not isinstance(value, FunctionType | type):
            return None
        is_installed = _is_installed(sys.modules.get(value.__module__))
        if isinstance(value, type) and is_installed:
            return None
        if id(value) in self._seen:
            return ["again", value.__qualname__]
        self._seen.add(id(value))
        if isinstance(value, type):
            members = vars(value).items()
            return [value.__bases__, [(n, v) for n, v in members if _is_own_member(n, v)]]
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        own = [value.__code__, value.__defaults__, value.__kwdefaults__, closure]
        if is_installed:
            return own
        names = sorted(set(_names_in(value.__code__)))
        enclosed = [vars(each) for each in closure if _is_users_module(each)]
        return [
            *own,
            [_used(each, names, _MODULE_DEPTH) for each in (value.__globals__, *enclosed)],
        ]


def _is_installed(module: ModuleType | None) -> bool:
    """Whether a module belongs to Python, to an installed library or to Brinkflow."""
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return file is None or file.startswith(_LIBRARIES) or module.__name__.startswith("brinkflow.")


def _is_users_module(value: Any) -> bool:
    return isinstance(value, ModuleType) and not _is_installed(value)


def _is_own_member(name: str, value: Any) -> bool:
    """Whether a class's attribute is a method or a constant, and not Python's bookkeeping."""
    if name.startswith(("__", "_abc_")):
        return name in ("__call__", "__getitem__")
    return type(value).__name__ not in ("member_descriptor", "_tuplegetter")


def _names_in(code: CodeType) -> Iterator[str]:
    """The global names and attributes that some code uses, with the functions within it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _used(namespace: Mapping[str, Any], names: list[str], depth: int) -> list[Any]:
    """The values of those names that a module has, and likewise within the user's modules."""
    found = []
    for name in filter(namespace.__contains__, names):
        value = namespace[name]
        if depth and _is_users_module(value):
            value = _used(vars(value), names, depth - 1)
        found.append((name, value))
    return found
