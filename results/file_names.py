"""Users' names, as parts of the names of files."""

import unicodedata
from collections.abc import Iterable
from itertools import count

#: Two words of this many bytes, and an ending, fit in a file's name.
_MOST_BYTES = 90


def file_words(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """A word for each name that any file system takes, and tells from the other words.

    All but letters, digits, "-" and "." become "_". Of words that differ only in case, from each
    other or from a `reserved` one, the later get "_2", "_3" and so on. Names that need no change
    have the first choice.
    """
    safe = {name: _safe(name) for name in names}
    taken = set(map(_folded, reserved))
    words = {}
    for name in sorted(safe, key=lambda name: safe[name] != name):
        if _folded(safe[name]) not in taken:
            words[name] = safe[name]
            taken.add(_folded(safe[name]))
    for name in (name for name in safe if name not in words):
        numbered = (f"{safe[name]}_{number}" for number in count(2))
        words[name] = next(word for word in numbered if _folded(word) not in taken)
        taken.add(_folded(words[name]))
    return {name: words[name] for name in safe}


def _safe(name: str) -> str:
    word = "".join(c if c in "-." or f"a{c}".isidentifier() else "_" for c in name)
    return word.encode()[:_MOST_BYTES].decode(errors="ignore")


def _folded(word: str) -> str:
    """The word as a file system compares it, if that ignores case and how accents are encoded."""
    return unicodedata.normalize("NFD", word).casefold()
