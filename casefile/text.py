"""Text files as editors and spreadsheets save them."""

import math
from pathlib import Path

from charset_normalizer import from_bytes

from brinkflow.core import limits
from brinkflow.core.errors import InputError, suggest

#: The encodings of text with hardly any zero bytes, and with many. Among all that exist, the
#: guess for a file of numbers with one accent would often be wrong.
_NARROW = ["utf_8", "cp1252"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]


def find_file(name: str | Path, folder: Path) -> Path:
    """The existing file that `name` means, seen from `folder`. Backslashes may part folders."""
    for spelling in (str(name), str(name).replace("\\", "/")):
        try:
            path = folder / Path(spelling).expanduser()
            if path.is_file():
                return path
        except (OSError, RuntimeError, ValueError):
            raise InputError(f"{str(name)!r} cannot be a file's name. Correct it.") from None
    if path.is_dir():
        raise InputError(f"'{path}' is a folder. Name a file.")
    try:
        siblings = sorted(p.name for p in path.parent.iterdir() if p.suffix == path.suffix)
    except OSError:
        siblings = []
    cure = suggest(path.name, siblings) if siblings else "Correct the path."
    raise InputError(f"there is no file '{path}'. {cure}")


def read_bytes(path: Path, most: int = limits.TEXT_FILE_BYTES) -> bytes:
    try:
        if path.stat().st_size > most:
            raise InputError(
                f"'{path}' is larger than the limit of {most >> 20} MiB. Is it the right file?"
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read '{path}': {error.strerror}. Check its path.") from None


def decoded(data: bytes) -> str | None:
    """Bytes as text; None if they are no text."""
    encodings = _WIDE if 8 * data.count(0) > len(data) else _NARROW
    found = from_bytes(data, cp_isolation=encodings, threshold=math.inf, preemptive_behaviour=False)
    # Windows-1252 fits nearly any bytes, and UTF-8 hardly ever by chance.
    return str(min(found, key=lambda match: match.encoding == "cp1252")) if found else None


def read_text(path: Path, most: int = limits.TEXT_FILE_BYTES) -> str:
    """Decode a file, and end its lines with a bare line feed."""
    if (text := decoded(read_bytes(path, most))) is None:
        raise InputError(f"'{path}' is not a text file. Save it as plain text, in UTF-8.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"'{path}' is not a text file: line {line} has a zero byte. Delete such bytes, or save "
            "it as plain text, in UTF-8."
        )
    return text
