"""The functions of `kernels.h`, compiled on first use and called with NumPy arrays."""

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


class Kernels:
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


def load_kernels(comm: Comm, degree: int) -> Kernels:
    """Collective."""
    header, source = (Path(__file__).with_suffix(end).read_text() for end in (".h", ".c"))
    name = f"kernels_{degree}"

    def build(folder: Path) -> None:
        import cffi

        builder = cffi.FFI()
        builder.cdef(header)
        flags = [*compiler_flags(), f"-DDEGREE={degree}"]
        builder.set_source(name, source, extra_compile_args=flags)
        builder.compile(str(folder), target=f"{name}.so")

    return _imported(cached(comm, name, header + source, build) / f"{name}.so")


@cache
def _imported(path: Path) -> Kernels:
    return Kernels(load_module(path))
