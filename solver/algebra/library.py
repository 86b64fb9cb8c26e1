"""A C file, compiled on first use, whose functions take NumPy arrays."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.core.parallel import Comm, reduce
from brinkflow.forms.compiler import cached, compiler_flags, load_module

_POINTERS = {
    np.dtype(np.float64): "double[]",
    np.dtype(np.int32): "int32_t[]",
    np.dtype(np.uint8): "uint8_t[]",
    np.dtype(np.uintp): "uintptr_t[]",
}
_loaded: dict[str, "Library"] = {}


class Library:
    """An array of the wrong type, or one that is not contiguous, raises instead of being read."""

    def __init__(self, module: Any) -> None:
        self._ffi, self._library = module.ffi, module.lib

    def __getattr__(self, name: str) -> Callable[..., Any]:
        setattr(self, name, call := self.bound(name))
        return call

    def bound(self, name: str, *first: Any) -> Callable[..., Any]:
        """A function with its first arguments given, for calls that must be quick."""
        function, pointer = getattr(self._library, name), self._ffi.from_buffer
        types = {kind: self._ffi.typeof(text) for kind, text in _POINTERS.items()}
        given = [pointer(types[a.dtype], a) if type(a) is np.ndarray else a for a in first]

        def call(*others: Any) -> Any:
            return function(
                *given,
                *[pointer(types[a.dtype], a) if type(a) is np.ndarray else a for a in others],
            )

        return call


def load_library(comm: Comm, module: str, **constants: int) -> Library:
    """From the .h and the .c file beside the Python module that wraps them. Collective."""
    name = "_".join([Path(module).stem, *map(str, constants.values())])
    if reduce(comm, name not in _loaded):
        _loaded[name] = Library(load_module(_compiled(comm, Path(module), name, constants)))
    return _loaded[name]


def _compiled(comm: Comm, module: Path, name: str, constants: dict[str, int]) -> Path:
    header, source = (module.with_suffix(end).read_text() for end in (".h", ".c"))

    def build(folder: Path) -> None:
        import cffi

        builder = cffi.FFI()
        builder.cdef(header)
        flags = [*compiler_flags(), *(f"-D{key}={value}" for key, value in constants.items())]
        builder.set_source(name, source, extra_compile_args=flags)
        builder.compile(str(folder), target=f"{name}.so")

    return cached(comm, name, header + source, build) / f"{name}.so"
