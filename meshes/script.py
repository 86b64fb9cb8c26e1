"""A `.geo` file is a program. gmsh gets a screened copy of it, and of all that it includes."""

import re
from pathlib import Path

from brinkflow.casefile.errors import InputError, log, suggest
from brinkflow.casefile.text import find_file, read_text

_TOKEN = re.compile(
    r"""(?P<comment>//[^\n]*|/\*.*?\*/)|(?P<string>"[^"]*"|'[^']*')"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|\S",
    re.DOTALL | re.ASCII,
)
_REFUSED = {
    *("SystemCall", "System", "NonBlockingSystemCall", "OnelabRun", "ExternalProcess"),
    *("CommandLine", "SendToServer", "Plugin", "CreateDir", "DeleteFile", "RenameFile"),
    *("Sleep", "GetValue", "GetStringValue", "StringToName", "S2N", "MergeWithBoundingBox"),
}
_SKIPPED = {"Save", "Print", "Printf", "Exit"}  # they write files or end the process
_SCRIPTS = (".geo", ".geo_unrolled", ".pos")
_SHAPES = (".step", ".stp", ".brep", ".iges", ".igs", ".stl")
_LONGEST_STRING = 1000  # gmsh loses its place in longer ones


def mesh_version(path: Path) -> str:
    """The version of an MSH file. gmsh would run a file without this header as a script."""
    try:
        with path.open("rb") as file:
            head = file.read(4096)
    except OSError as error:
        raise InputError(f"cannot read '{path}': {error.strerror}. Check its path.") from None
    if head.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")):
        head = read_text(path)[:4096].encode()
    found = re.match(
        rb"\s*(?:\$Comments.*?\$EndComments\s*)?\$MeshFormat\s+([\d.]+)", head, re.DOTALL
    )
    if not found:
        raise InputError(
            f"'{path}' does not start with $MeshFormat. Save it from gmsh as MSH 4.1 or 2.2."
        )
    return found[1].decode()


class Screen:
    """Writes safe stand-ins for a user's gmsh files into a folder of its own.

    Files named like the input plus ".opt", which gmsh would run too, are left behind.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._originals: dict[Path, Path] = {}
        self._open: list[Path] = []
        self._constants: set[str] = set()

    def mesh(self, path: Path) -> Path:
        mesh_version(path)
        copy = self._stand_in(path, ".msh")
        with path.open("rb") as file:
            plain = file.read(1) == b"$"
        if plain:
            copy.symlink_to(path.absolute())
        else:
            copy.write_text(read_text(path).lstrip(), encoding="utf-8")
        return copy

    def program(self, path: Path, parameters: dict[str, float]) -> Path:
        """The screened script, with the parameters set before its first statement."""
        copy = self._script(path)
        for name in parameters:
            if name not in self._constants:
                raise InputError(
                    f"'{path.name}' has no DefineConstant[ {name} = ... ]. "
                    f"{suggest(name, sorted(self._constants))}",
                    f"mesh.parameters.{name}",
                )
        settings = "".join(f"{name} = {value!r}; " for name, value in parameters.items())
        copy.write_text(settings + copy.read_text(encoding="utf-8"), encoding="utf-8")
        return copy

    def restore_names(self, message: str) -> str:
        for copy, original in self._originals.items():
            message = message.replace(str(copy), str(original))
        return message

    def _stand_in(self, path: Path, suffix: str) -> Path:
        copy = self._folder / f"{len(self._originals)}{suffix}"
        self._originals[copy] = path
        return copy

    def _script(self, path: Path) -> Path:
        if path.resolve() in self._open:
            raise InputError(f"'{path}' includes itself. Remove that Include.")
        self._open.append(path.resolve())
        text = read_text(path)
        tokens = [token for token in _TOKEN.finditer(text) if token.lastgroup != "comment"]
        words = ["", "", *(token[0] for token in tokens), "", ""]
        self._constants |= _constants(words)
        pieces, end, skipping = [], 0, False
        for i, token in enumerate(tokens):
            gap, end = text[end : token.start()], token.end()
            pieces.append("\n" * gap.count("\n") or " " * bool(gap))
            if token[0] in _SKIPPED and words[i + 1] != "." and words[i + 3] != ".":
                skipping = True
                if token[0] != "Printf":
                    log.warning("%s: skipping its %s statement.", path.name, token[0])
            if skipping:
                pieces.append("\n" * token[0].count("\n") or " ")
                skipping = token[0] != ";"
                continue
            try:
                pieces.append(self._screen(path, words[i : i + 5]))
            except InputError as error:
                line = text.count("\n", 0, token.start()) + 1
                raise InputError(f"'{path}', line {line}: {error.message}") from None
        copy = self._stand_in(path, ".geo")
        copy.write_text("".join(pieces) + "\n", encoding="utf-8")
        self._open.pop()
        return copy

    def _screen(self, path: Path, words: list[str]) -> str:
        """What stands in for a word, seen with the two before it and the two after."""
        earlier, previous, word, following, later = words
        option = following == "." and (
            word == "Solver" or (word == "General" and re.search("File|Editor|Abort", later))
        )
        if word in _REFUSED or option:
            raise InputError(
                f"{word + '.' + later if option else word} could run a command, write a file or "
                "wait, and is refused. Remove it, or run gmsh yourself and give its .msh file."
            )
        if word in ('"', "'") or len(word.encode()) > _LONGEST_STRING:
            raise InputError("a string is too long, or never ends. Close its quotes.")
        if word in ("Include", "Merge") and not (following[:1] in "\"'" and later == ";"):
            raise InputError(f'{word} needs a plain name. Write {word} "file";.')
        if word in ("CurrentDirectory", "CurrentDir"):
            return _quoted(f"{path.parent.absolute()}/")
        if previous in ("Include", "Merge"):
            return _quoted(self._included(find_file(word[1:-1], path.parent), previous))
        if word[0] in "\"'" and earlier in ("ShapeFromFile", "FileName"):
            return _quoted(path.parent.absolute() / word[1:-1])
        return word

    def _included(self, path: Path, statement: str) -> Path:
        suffix = path.suffix.lower()
        if statement == "Include" or suffix in _SCRIPTS:
            return self._script(path)
        if suffix == ".msh":
            return self.mesh(path)
        if suffix not in _SHAPES:
            raise InputError(
                f"cannot merge '{path.name}'. Convert it to one of "
                f"{', '.join((*_SCRIPTS, '.msh', *_SHAPES))}."
            )
        copy = self._stand_in(path, suffix)
        copy.symlink_to(path.absolute())
        return copy


def _quoted(path: Path | str) -> str:
    if '"' in str(path) or len(str(path).encode()) > _LONGEST_STRING:
        raise InputError(f"gmsh cannot take the path {path}. Shorten it, without quotes.")
    return f'"{path}"'


def _constants(words: list[str]) -> set[str]:
    """The names that DefineConstant, or a test with Exists, lets a caller set."""
    names, depth = set(), 0
    for i, word in enumerate(words):
        if depth or (word == "[" and words[i - 1] == "DefineConstant"):
            depth += (word in ("[", "{", "(")) - (word in ("]", "}", ")"))
            if depth == 1 and words[i - 1] in ("[", ",") and word.isidentifier():
                names.add(word)
        elif words[i - 2] == "Exists" and word.isidentifier():
            names.add(word)
    return names
