"""Compiled code, in a cache that runs can share and that a killed run cannot spoil.

Each entry is built in a folder of its own and then renamed into place, so there is no lock. It
lists its files with their checksums, and is built again if a clean-up or a crash has spoiled one.
"""

import atexit
import contextlib
import hashlib
import importlib.util
import json
import os
import platform
import shutil
import sysconfig
import tempfile
import zlib
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import basix
import ffcx
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from brinkflow.casefile import tensors
from brinkflow.casefile.errors import BrinkflowError, log
from brinkflow.forms.elements import Elements
from brinkflow.forms.symbols import NamedForm
from brinkflow.meshes.parallel import Comm, collective

# FFCx rounds table entries that are within these tolerances of one another, or of 0 and ±1.
_FFCX_OPTIONS = {"scalar_type": np.float64, "table_rtol": 1e-14, "table_atol": 1e-13}
_CONTENTS = "contents.json"


@cache
def compiler_flags() -> tuple[str, ...]:
    """Flags for this processor. They are part of every key, so unlike nodes can share a cache."""
    flags = ("-O3", "-g0")
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as info:
        features = next((line.split() for line in info if line.startswith("flags")), [])
        if "avx2" in features and "fma" in features:
            return (*flags, "-mavx2", "-mfma", "-ffp-contract=fast")
    return flags


@cache
def _spare_cache() -> Path:
    log.warning(
        "The compiler's cache cannot be written. Set XDG_CACHE_HOME to keep it between runs."
    )
    folder = tempfile.mkdtemp(prefix="brinkflow-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def cached(comm: Comm, name: str, signature: str, build: Callable[[Path], object]) -> Path:
    """The folder that `build` has filled, now or in an earlier run. Collective."""
    identity = (signature, compiler_flags(), platform.machine(), sysconfig.get_config_var("SOABI"))
    key = f"{name}-{hashlib.sha256(repr(identity).encode()).hexdigest()[:20]}"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    entry = home / "brinkflow" / key
    # Rank 0 goes first. The others build only if they cannot see its result.
    for my_turn in (comm.rank == 0, comm.rank > 0):
        with collective(comm):
            if my_turn and not _is_whole(entry):
                entry = _build(entry, name, build, may_replace=comm.rank == 0)
    return entry


def _is_whole(entry: Path) -> bool:
    try:
        listed = json.loads((entry / _CONTENTS).read_bytes())
        return all(zlib.crc32((entry / name).read_bytes()) == crc for name, crc in listed.items())
    except (OSError, ValueError):
        return False


def _publish(draft: Path, entry: Path, may_replace: bool) -> Path:
    """Put a finished folder in its place. Returns where this process can rely on finding it."""
    files = {path.name: zlib.crc32(path.read_bytes()) for path in draft.iterdir() if path.is_file()}
    (draft / _CONTENTS).write_text(json.dumps(files))
    draft.chmod(0o755)
    if may_replace and not _is_whole(entry):
        shutil.rmtree(entry, ignore_errors=True)
    with contextlib.suppress(OSError):  # another run was first
        draft.rename(entry)
    if _is_whole(entry):
        return entry
    private = draft.rename(draft.with_name(f"{draft.name}-in-use"))
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    return private


def _build(entry: Path, name: str, build: Callable[[Path], object], may_replace: bool) -> Path:
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix="draft-", dir=entry.parent))
    except OSError:
        entry = _spare_cache() / entry.name
        draft = Path(tempfile.mkdtemp(dir=entry.parent))
    log.info("Compiling %s, once for all cases.", name)
    try:
        build(draft)
        return _publish(draft, entry, may_replace)
    except Exception as error:
        raise BrinkflowError(
            f"cannot compile {name}: {error}. A C compiler and Python's headers are needed (on "
            f"Debian or Ubuntu: apt-get install gcc python3-dev), and room in '{entry.parent}'."
        ) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def load_module(path: Path) -> Any:
    """A compiled CFFI module."""
    spec = importlib.util.spec_from_file_location(path.name.partition(".")[0], path)
    assert spec is not None
    return importlib.util.module_from_spec(spec)


class CompiledForm:
    """A form's kernels. Loading them does not write the form again, which takes longer than a
    small run's assembly.

    Attributes:
        coefficients: Their names, in the order that the kernels take them.
    """

    def __init__(
        self, write: Callable[[Elements], NamedForm], elements: Elements, folder: Path
    ) -> None:
        self._write, self._elements, self._folder = write, elements, folder
        file, self.coefficients = json.loads((folder / "form.json").read_text())
        self._module = load_module(folder / file)
        library = self._module.lib
        [self._ufcx] = [getattr(library, name) for name in dir(library) if name.startswith("form_")]

    def kernels(self, kind: Any) -> list[tuple[int, int]]:
        """The subdomain id and the kernel's address, for each integral of a `fem.IntegralType`."""
        ufcx, cast = self._ufcx, self._module.ffi.cast
        first, last = (ufcx.form_integral_offsets[kind.value + i] for i in (0, 1))
        return [
            (
                ufcx.form_integral_ids[i],
                int(cast("uintptr_t", ufcx.form_integrals[i].tabulate_tensor_float64)),
            )
            for i in range(first, last)
        ]

    @cached_property
    def for_dolfinx(self) -> Any:
        """What `fem.create_form` takes."""
        return _jit(self._write(self._elements), self._folder)


def _jit(named: NamedForm, folder: Path) -> Any:
    options = {"cache_dir": folder, "cffi_extra_compile_args": list(compiler_flags())}
    return fem.compile_form(MPI.COMM_SELF, named.form, dict(_FFCX_OPTIONS), options)


@cache
def _forms_signature() -> str:
    """All that the compiled forms depend on: this folder's source, and the tools."""
    paths = [*sorted(Path(__file__).parent.glob("*.py")), Path(tensors.__file__)]
    sources = b"".join(path.read_bytes() for path in paths)
    versions = (ffcx.__version__, basix.__version__, ufl.__version__)
    return f"{hashlib.sha256(sources).hexdigest()} {versions} {sysconfig.get_config_var('CFLAGS')}"


_loaded = cache(CompiledForm)


def compile_form(
    comm: Comm, write: Callable[[Elements], NamedForm], elements: Elements
) -> CompiledForm:
    """The form that `write` gives for these elements, compiled. Collective."""

    def build(folder: Path) -> None:
        named = write(elements)
        compiled = _jit(named, folder)
        names = {coefficient: name for name, coefficient in named.coefficients.items()}
        ufcx, originals = compiled.ufcx_form, named.form.coefficients()
        used = [
            originals[ufcx.original_coefficient_positions[i]] for i in range(ufcx.num_coefficients)
        ]
        record = [Path(compiled.module.__file__).name, [names[c] for c in used]]
        (folder / "form.json").write_text(json.dumps(record))

    name = f"{write.__name__}-{elements.dim}D-{elements.degree}"
    return _loaded(write, elements, cached(comm, name, _forms_signature(), build))
