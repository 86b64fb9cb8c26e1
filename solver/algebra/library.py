"""Loading the package's C files. cffi compiles each on first use, into the compiler's cache."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.core.parallel import Comm, reduce
from brinkflow.forms.compiler import cached, compiler_flags, load_module

_POINTERS = {
    np.dtype(np.float64): "double[]",
    np.dtype(np.float32): "float[]",
    np.dtype(np.int32): "int32_t[]",
    np.dtype(np.uint8): "uint8_t[]",
    np.dtype(np.uintp): "uintptr_t[]",
}
_loaded: dict[str, "Library"] = {}


class Library:
    """A compiled C file. Its functions are attributes, and take NumPy arrays for pointers.

    An array of the wrong type, or one that is not contiguous, raises instead of being read.
    """

    def __init__(self, module: Any) -> None:
        self._ffi = module.ffi
        self._functions = module.lib

    def __getattr__(self, name: str) -> Callable[..., Any]:
        function = self.bound(name)
        setattr(self, name, function)  # so that the next look-up finds it at once
        return function

    def bound(self, name: str, *first: Any) -> Callable[..., Any]:
        """A function with its first arguments given. Those are converted only once."""
        function = getattr(self._functions, name)
        pointer = self._ffi.from_buffer
        types = {dtype: self._ffi.typeof(text) for dtype, text in _POINTERS.items()}

        def converted(arguments: tuple[Any, ...]) -> list[Any]:
            return [pointer(types[a.dtype], a) if type(a) is np.ndarray else a for a in arguments]

        given = converted(first)
        return lambda *others: function(*given, *converted(others))


def load_library(comm: Comm, module: str, **constants: int) -> Library:
    """Load the .c and .h files that have the name of a Python module's file. Collective.

    `constants` are defined as macros. Each set of their values is compiled separately.
    """
    name = "_".join([Path(module).stem, *map(str, constants.values())])
    if reduce(comm, name not in _loaded):
        _loaded[name] = Library(load_module(_compiled(comm, Path(module), name, constants)))
    return _loaded[name]


def _compiled(comm: Comm, module: Path, name: str, constants: dict[str, int]) -> Path:
    """The path of the shared library, which is built if the cache lacks it."""
    header = module.with_suffix(".h").read_text()
    source = module.with_suffix(".c").read_text()

    def build(folder: Path) -> None:
        import cffi

        builder = cffi.FFI()
        builder.cdef(header)
        flags = [*compiler_flags(), *(f"-D{key}={value}" for key, value in constants.items())]
        builder.set_source(name, source, extra_compile_args=flags)
        builder.compile(str(folder), target=f"{name}.so")

    return cached(comm, name, header + source, build) / f"{name}.so"
