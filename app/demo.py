"""`brinkflow demo`: the cases that come with the package."""

import re
from pathlib import Path

from brinkflow import demos
from brinkflow.core.errors import InputError, suggest

_HOME = Path(demos.__file__).parent


def catalogue() -> dict[str, str]:
    """Each demo's name, and the first line of its case file."""
    cases = sorted(_HOME.glob("*/*.toml"))
    return {
        case.stem: case.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for case in cases
    }


def time_unit(name: str) -> str | None:
    """That of the `plot` command in a demo's comments, if it has one."""
    found = re.search(r"--time-unit (\S+)", (_HOME / name / f"{name}.toml").read_text("utf-8"))
    return found[1] if found else None


def copy_demo(name: str, folder: Path) -> None:
    """Copy a demo's files into a folder, unless other files there have their names."""
    if name not in catalogue():
        raise InputError(f"there is no demo '{name}'. {suggest(name, catalogue())}")
    files = {
        folder / source.name: source.read_bytes() for source in sorted((_HOME / name).iterdir())
    }
    try:
        for target, content in files.items():
            if target.exists() and target.read_bytes() != content:
                raise InputError(
                    f"it differs from the demo's file, and is kept. Run your version with "
                    f"`brinkflow run {folder / name}.toml`, or choose another folder.",
                    "--output",
                    str(target),
                )
        folder.mkdir(parents=True, exist_ok=True)
        for target, content in files.items():
            if not target.exists():
                target.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"cannot write there: {error.strerror}. Choose another folder.", "--output", str(folder)
        ) from None
