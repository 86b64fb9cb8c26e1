"""`brinkflow demo`: the cases that come with the package."""

import re
from pathlib import Path

from brinkflow import demos
from brinkflow.core.errors import InputError, suggest

_DEMOS = Path(demos.__file__).parent


def catalogue() -> dict[str, str]:
    """Each demo's title, by its name. The title is the comment that opens its case file."""
    cases = sorted(_DEMOS.glob("*/*.toml"))
    return {
        case.stem: case.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for case in cases
    }


def time_unit(name: str) -> str | None:
    """The unit of time for a demo's pictures, if a comment in its case file gives `--time-unit`."""
    text = (_DEMOS / name / f"{name}.toml").read_text(encoding="utf-8")
    found = re.search(r"--time-unit (\S+)", text)
    return found[1] if found else None


def copy_demo(name: str, folder: Path) -> None:
    """Copy a demo's files into a folder.

    Raises:
        InputError: If a file there has the same name and other content. The user may have edited
            it, so nothing is copied.
    """
    if name not in catalogue():
        raise InputError(f"there is no demo '{name}'. {suggest(name, catalogue())}")
    sources = filter(Path.is_file, sorted((_DEMOS / name).iterdir()))  # not Python's __pycache__
    files = {folder / source.name: source.read_bytes() for source in sources}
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
