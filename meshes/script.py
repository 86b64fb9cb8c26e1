"""A `.geo` file is a program. gmsh gets a screened copy of it, and of all that it includes.

A copy keeps its original's lines, and finds other files where the original would.
"""

import re
from pathlib import Path

from brinkflow.casefile.text import find_file, read_text
from brinkflow.core.errors import InputError, log, suggest
from brinkflow.meshes.statements import Words

_SCRIPTS = (".geo", ".geo_unrolled", ".pos", ".opt")
_SHAPES = (".step", ".stp", ".brep", ".iges", ".igs", ".stl")
_PATH_FUNCTIONS = ("FileExists", "ListFromFile", "ShapeFromFile", "FixRelativePath")
#: Set by what stands in for Exit, which would end the process.
_EXITED = "brinkflow_has_exited"
_LONGEST_PATH = 1000
#: An option that is set to a number, a string, or a list of numbers such as a colour.
_SETTING = re.compile(r'[\w.\[\]]+\s*=\s*(?:[-+.\deE]+|"[^"]*"|\{[-+.\deE, {}]*\})\s*;')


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


def _mesh_settings(path: Path) -> str | None:
    """The lines of a file of options that set a number for the mesh or the geometry; None if it
    does more than set options. gmsh also saves those of its window, its solvers and its log."""
    kept = []
    for line in re.sub(r'(?m)^((?:[^"/\n]|"[^"\n]*")*)//.*', r"\1", read_text(path)).split("\n"):
        if line.strip() and not _SETTING.fullmatch(line.strip()):
            return None
        kept.append(line if re.match(r"\s*(Mesh|Geometry)\.\w+\s*=\s*[-+.\d]", line) else "")
    return "\n".join([*kept, ""])


class Screen:
    """Writes safe stand-ins for a user's gmsh files into a folder of its own.

    Only gmsh can tell whether an Include is reached, or what its computed name is. So a stand-in
    sends it to a folder that does not exist, and `learn` gets the name from the error.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._originals: dict[Path, Path] = {}
        self._open: list[Path] = []
        self._constants: set[str] = set()
        self._warned: set[str] = set()
        self._exits = 0
        self.has_nested_scripts = False
        #: For each Include or Merge, by its file and line and number: the names that gmsh reached.
        self._reached: dict[tuple[Path, int, int], list[str]] = {}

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
        self._main = path
        copy = self._merged_script(path)
        settings = "".join(f"{name} = {value!r}; " for name, value in parameters.items())
        copy.write_text(settings + copy.read_text(encoding="utf-8"), encoding="utf-8")
        return copy

    def check_parameters(self, parameters: dict[str, float]) -> None:
        for name in parameters:
            if name not in self._constants:
                raise InputError(
                    f"'{self._main.name}' has no DefineConstant[ {name} = ... ]. "
                    f"{suggest(name, sorted(self._constants))}",
                    f"mesh.parameters.{name}",
                )

    def learn(self, error: str) -> bool:
        """Whether gmsh stopped at a file not yet screened, which the next `program` will have."""
        found = re.search(rf"{re.escape(str(self._folder))}/unknown-(\d+)/(.*)'", error)
        if not found:
            return False
        names = list(self._reached.values())[int(found[1])]
        names.append(found[2])
        return names.count(found[2]) == 1

    def restore_names(self, message: str) -> str:
        for copy, original in self._originals.items():
            message = message.replace(str(copy), str(original))
        return message

    def _stand_in(self, path: Path, suffix: str) -> Path:
        copy = self._folder / f"{len(self._originals)}{suffix}"
        self._originals[copy] = path
        return copy

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning("%s", message)

    def _merged_script(self, path: Path) -> Path:
        """With the file of options that gmsh runs after it, if there is one."""
        copy, options = self._script(path), Path(f"{path}.opt")
        if options.is_file():
            try:
                screened = self._script(options)
            except InputError:
                if (settings := _mesh_settings(options)) is None:
                    raise
                screened = self._stand_in(options, ".geo")
                screened.write_text(settings, encoding="utf-8")
            Path(f"{copy}.opt").write_text(
                f"If(!Exists({_EXITED}))\nInclude {_quoted(screened)};\nEndIf\n", encoding="utf-8"
            )
        return copy

    def _script(self, path: Path) -> Path:
        if path.resolve() in self._open:
            raise InputError(f"'{path}' includes itself. Remove that Include.")
        self.has_nested_scripts |= bool(self._open)
        words = Words(read_text(path))
        self._constants |= words.constants()
        self._open.append(path.resolve())
        try:
            words.check(path)
            text = self._rewrite(path, words, 0, len(words))
        finally:
            self._open.pop()
        copy = self._stand_in(path, ".geo")
        copy.write_text(text + "\n", encoding="utf-8")
        return copy

    def _rewrite(self, path: Path, words: Words, start: int, end: int) -> str:
        pieces, may_have_exited = [], False
        while start < end:
            pieces.append(words.gap(start))
            # gmsh reads the rest of a line before the file that it includes.
            if may_have_exited and "\n" in pieces[-1] and words[start - 1] in (";", "EndIf"):
                pieces.append(f"If(Exists({_EXITED})) {self._stop(words, start)} EndIf ")
                may_have_exited = False
            exits = self._exits
            text, after = self._replacement(path, words, start)
            may_have_exited |= self._exits > exits and words[start] != "Exit"
            lines = words.line(after - 1, at_end=True) - words.line(start) - text.count("\n")
            pieces += [text, "\n" * lines]
            start = after
        return "".join(pieces)

    def _replacement(self, path: Path, words: Words, i: int) -> tuple[str, int]:
        """What stands in for the words from i on, and the first word that it does not cover."""
        word, folder = words[i], f"{path.parent.absolute()}/"

        def expression(start: int, end: int) -> str:
            return self._rewrite(path, words, start, end).replace("\n", " ")

        if word == "Exit":
            self._exits += 1
            end = words.semicolon(i) + 1
            return f"{_EXITED} = 1; {self._stop(words, end)}", end
        if word == "Abort" and words[i + 1] == ";":
            return self._stop(words, i + 2), i + 2
        if word == "Printf" or (word in ("Save", "Print") and words.is_command(i)):
            end = words.semicolon(i)
            if word != "Printf" or words[words.closing(i + 1) + 1] == ">":
                self._warn(f"{path.name}: skipping its {word} statement.")
            return " ", end + 1
        if word == "General" and words.option(i) in ("Verbosity", "Terminal") and words.sets(i):
            return " ", words.semicolon(i) + 1  # its errors must reach us, and only us
        if word == "General" and words[i + 1] == "." and words[i + 2] == "FileName":
            return _quoted(self._main.absolute()), i + 3
        if word in ("CurrentDirectory", "CurrentDir", "CurrentFileName"):
            return _quoted(path.name if word == "CurrentFileName" else folder), i + 1
        if word in _PATH_FUNCTIONS and words[i + 1] in ("(", "["):
            end = words.closing(i + 1)
            return f"{word}({_beside(folder, expression(i + 2, end))})", end + 1
        if word == "FileName" and words[i - 1] == "." and words[i + 1] == "=":
            end = words.semicolon(i)
            return f"FileName = {_beside(folder, expression(i + 2, end))}", end
        if word in ("Include", "Merge") and words.is_command(i):
            end = words.semicolon(i)
            name = self._inclusion(path, words, i, expression(i + 1, end).strip())
            return f"{word} {name};", end + 1
        return word, i + 1

    def _stop(self, words: Words, rest: int) -> str:
        """What keeps gmsh from the words from `rest` on. In an included file, Abort crashes it."""
        if all(words[i] == "EndIf" for i in range(rest, len(words))):
            return ""
        if len(self._open) == 1:
            return "Abort;"
        return 'Error("an included file may have Exit or Abort only at its end");'

    def _inclusion(self, path: Path, words: Words, i: int, name: str) -> str:
        """An expression for the stand-in of the file that the expression `name` gives."""
        site = (path, words.line(i), i)
        reached = self._reached.setdefault(site, [])
        choice = f"StrCat({_quoted(f'{self._folder}/unknown-{list(self._reached).index(site)}/')}, "
        choice += f"{name})"
        is_plain = words[i + 1][0] in "\"'" and words[i + 2] == ";"
        try:
            for known in [name[1:-1]] if is_plain else reached:
                if known in reached or self._is_at_hand(path.parent / known):
                    copy = _quoted(self._included(find_file(known, path.parent), words[i]))
                    choice = f"StrChoice(StrCmp({name}, {_quoted(known)}), {choice}, {copy})"
        except InputError as error:
            raise InputError(f"'{path}', line {words.line(i)}: {error.message}") from None
        return choice

    def _is_at_hand(self, path: Path) -> bool:
        try:
            return path.is_file() and path.resolve() not in self._open
        except (OSError, ValueError):
            return False

    def _included(self, path: Path, statement: str) -> Path:
        suffix = path.suffix.lower()
        if statement == "Include":
            return self._script(path)
        if suffix in _SCRIPTS:
            return self._merged_script(path)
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
    if '"' in str(path) or len(str(path).encode()) > _LONGEST_PATH:
        raise InputError(f"gmsh cannot take the path {path}. Shorten it, without quotes.")
    return f'"{path}"'


def _beside(folder: str, name: str) -> str:
    """An expression for the path `name`, which starts from `folder` unless it is absolute."""
    relative = f'StrCmp(StrSub(StrCat({name}, " "), 0, 1), "/")'
    return f"StrChoice({relative}, StrCat({_quoted(folder)}, {name}), {name})"
