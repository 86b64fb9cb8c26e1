"""Compiles forms and C kernels, into a cache that runs can share and a killed run cannot spoil.

Each entry is built in a folder of its own and then renamed into place, so there is no lock. It
lists its files with their checksums, and is built again if a clean-up or a crash has spoiled one.
An installation, such as the Docker image, may bring entries of its own, which are only read.
"""

import atexit
import contextlib
import hashlib
import importlib.util
import json
import os
import platform
import shutil
import sys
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

from brinkflow.core import tensors
from brinkflow.core.errors import BrinkflowError, log
from brinkflow.core.parallel import Comm, collective
from brinkflow.forms.elements import Elements
from brinkflow.forms.symbols import NamedForm

# FFCx rounds table entries that are within these tolerances of one another, or of 0 and ±1.
_FFCX_OPTIONS = {"scalar_type": np.float64, "table_rtol": 1e-14, "table_atol": 1e-13}
_CONTENTS = "contents.json"
_INSTALLED = Path(sys.prefix, "var", "cache", "brinkflow")
#: Settings of Python's own build, and variables by which a user overrides them.
_BUILD_SETTINGS = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")
#: Where this process has put what it built, which may be outside the cache.
_built: dict[str, Path] = {}


@cache
def _processor() -> tuple[str, ...]:
    """The processor's features, as Linux lists them."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as info:
        lines = (line for line in info if line.startswith(("flags", "Features")))
        return tuple(next(lines, "").split())
    return ()


@cache
def compiler_flags() -> tuple[str, ...]:
    """The C compiler's flags for this processor. They are part of every entry's key, so nodes with
    different processors can share a cache."""
    flags = ("-O3", "-g0")
    if "avx2" in _processor() and "fma" in _processor():
        return (*flags, "-mavx2", "-mfma", "-ffp-contract=fast")
    return flags


def _overrides() -> dict[str, str]:
    """The build settings that the user's environment overrides."""
    return {name: os.environ[name] for name in _BUILD_SETTINGS if name in os.environ}


def _toolchain() -> tuple[object, ...]:
    """All that decides where compiled code can run.

    A user's flags or compiler may aim at the processor at hand, as -march=native does. The same
    flags then give other code on another node.
    """
    defaults = str(sysconfig.get_config_vars("SOABI", *_BUILD_SETTINGS))
    processor = _processor() if _overrides() or "native" in defaults else ()
    system = platform.machine(), platform.libc_ver()
    return compiler_flags(), defaults, _overrides(), processor, system


def _own_cache() -> Path:
    """The user's cache folder. If the user has no home it is a relative path, and is not used."""
    given = os.environ.get("XDG_CACHE_HOME")
    return Path(os.path.abspath(given) if given else os.path.expanduser("~/.cache"), "brinkflow")


@cache
def _spare_cache() -> Path:
    """A temporary cache for this process, for when the user's cannot be written."""
    log.warning(
        "The compiler's cache, '%s', cannot be written. To keep what is compiled between runs, "
        "set XDG_CACHE_HOME to a folder of yours.",
        _own_cache(),
    )
    folder = tempfile.mkdtemp(prefix="brinkflow-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def cached(comm: Comm, name: str, signature: str, build: Callable[[Path], object]) -> Path:
    """The cache entry for a name and a signature: a folder that `build` has filled, now or in an
    earlier run. Collective."""
    key = f"{name}-{hashlib.sha256(repr((signature, _toolchain())).encode()).hexdigest()[:20]}"
    # Rank 0 goes first. The others build only if they cannot see its result.
    for my_turn in (comm.rank == 0, comm.rank > 0):
        with collective(comm):
            if my_turn:
                places = _INSTALLED / key, _built.get(key, _own_cache() / key)
                found = next(filter(_is_whole, places), None)
                entry = found or _build(key, name, build, may_replace=comm.rank == 0)
    return entry


def _is_whole(entry: Path) -> bool:
    """Whether an entry has all the files that it lists, with their checksums."""
    try:
        listed = json.loads((entry / _CONTENTS).read_bytes())
        return all(zlib.crc32((entry / name).read_bytes()) == crc for name, crc in listed.items())
    except (OSError, ValueError):
        return False


def _publish(draft: Path, entry: Path, may_replace: bool) -> Path:
    """Rename a finished draft to its entry. Returns where this process can rely on finding it."""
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


def _new_draft() -> Path:
    """An empty folder in the cache, in which to build an entry."""
    if (folder := _own_cache()).is_absolute():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(prefix="draft-", dir=folder))
    return Path(tempfile.mkdtemp(dir=_spare_cache()))


def _build(key: str, name: str, build: Callable[[Path], object], may_replace: bool) -> Path:
    draft = _new_draft()
    log.info("Compiling %s, once for all cases.", name)
    try:
        build(draft)
        _built[key] = _publish(draft, draft.with_name(key), may_replace)
        return _built[key]
    except Exception as error:
        given = f" Check or unset {', '.join(_overrides())}." if _overrides() else ""
        raise BrinkflowError(
            f"cannot compile {name}: {error}.{given} A C compiler and Python's headers are needed "
            "(on Debian or Ubuntu: apt-get install gcc python3-dev; with conda: activate the "
            f"environment), and room in '{draft.parent}'."
        ) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def load_module(path: Path) -> Any:
    """Import a compiled CFFI module from its file."""
    spec = importlib.util.spec_from_file_location(path.name.partition(".")[0], path)
    assert spec is not None
    return importlib.util.module_from_spec(spec)


class CompiledForm:
    """A form's compiled kernels, loaded from the cache.

    Loading them does not build the UFL form again, which takes longer than a small run's assembly.

    Attributes:
        coefficients: The coefficients' names, in the order in which the kernels take them.
    """

    def __init__(
        self, write: Callable[[Elements], NamedForm], elements: Elements, folder: Path
    ) -> None:
        self._write = write
        self._elements = elements
        self._folder = folder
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
        """The compiled form as `dolfinx.fem.create_form` takes it."""
        return _jit(self._write(self._elements), self._folder)


def _jit(named: NamedForm, folder: Path) -> Any:
    options = {"cache_dir": folder, "cffi_extra_compile_args": list(compiler_flags())}
    return fem.compile_form(MPI.COMM_SELF, named.form, dict(_FFCX_OPTIONS), options)


@cache
def _forms_signature() -> str:
    """A digest of all that compiled forms depend on: this folder's source, and the tools."""
    paths = [*sorted(Path(__file__).parent.glob("*.py")), Path(tensors.__file__)]
    sources = b"".join(path.read_bytes() for path in paths)
    versions = (ffcx.__version__, basix.__version__, ufl.__version__)
    return f"{hashlib.sha256(sources).hexdigest()} {versions}"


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
