"""A C file, compiled on first use, whose functions take NumPy arrays."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.forms.compiler import cached, compiler_flags, load_module
from brinkflow.meshes.parallel import Comm

_POINTERS = {
    np.dtype(np.float64): "double[]",
    np.dtype(np.int32): "int32_t[]",
    np.dtype(np.uint8): "uint8_t[]",
    np.dtype(np.uintp): "uintptr_t[]",
}


class Library:
    """An array of the wrong type, or one that is not contiguous, raises instead of being read."""

    def __init__(self, module: Any) -> None:
        self._ffi, self._library = module.ffi, module.lib

    def __getattr__(self, name: str) -> Callable[..., Any]:
        function, pointer = getattr(self._library, name), self._ffi.from_buffer

        def call(*arguments: Any) -> Any:
            return function(
                *[pointer(_POINTERS[a.dtype], a) if type(a) is np.ndarray else a for a in arguments]
            )

        setattr(self, name, call)
        return call


def load_library(comm: Comm, module: str, **constants: int) -> Library:
    """From the .h and the .c file beside the Python module that wraps them. Collective."""
    header, source = (Path(module).with_suffix(end).read_text() for end in (".h", ".c"))
    name = "_".join([Path(module).stem, *map(str, constants.values())])

    def build(folder: Path) -> None:
        import cffi

        builder = cffi.FFI()
        builder.cdef(header)
        flags = [*compiler_flags(), *(f"-D{key}={value}" for key, value in constants.items())]
        builder.set_source(name, source, extra_compile_args=flags)
        builder.compile(str(folder), target=f"{name}.so")

    return _imported(cached(comm, name, header + source, build) / f"{name}.so")


@cache
def _imported(path: Path) -> Library:
    return Library(load_module(path))
