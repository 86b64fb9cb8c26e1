"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from brinkflow.casefile import limits
from brinkflow.casefile.errors import InputError, log, suggest

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def read_text(path: Path, most: int = limits.TEXT_FILE_BYTES) -> str:
    """Decode a file, and end its lines with a bare line feed."""
    data = read_bytes(path, most)
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            log.warning("%s is not UTF-8; reading it as Windows-1252.", path.name)
    if "\0" in text:
        raise InputError(f"'{path}' is not a text file. Save it as plain text, in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) / 4:
        return "utf-16-be"
    return "utf-8"
