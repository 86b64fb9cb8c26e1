"""Safe copies of gmsh scripts.

A `.geo` file is a program, which could run commands, write files or end the process. So gmsh gets a
copy of it, and of all that it includes, in which such statements are refused or replaced. A copy
keeps its original's line numbers, and finds other files where the original would.
"""

import re
from pathlib import Path

from brinkflow.casefile.text import find_file, read_text
from brinkflow.core.errors import InputError, log, suggest
from brinkflow.meshes.statements import Tokens

_SCRIPTS = (".geo", ".geo_unrolled", ".pos", ".opt")
_SHAPES = (".step", ".stp", ".brep", ".iges", ".igs", ".stl")
_PATH_FUNCTIONS = ("FileExists", "ListFromFile", "ShapeFromFile", "FixRelativePath")
#: The variable that a copy sets instead of calling Exit, which would end the process.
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
    """Those lines of a `.opt` file that set a number for the mesh or the geometry.

    gmsh also saves the options of its window, its solvers and its log there, and those lines become
    blank. Returns None if the file does more than set options.
    """
    kept = []
    for line in re.sub(r'(?m)^((?:[^"/\n]|"[^"\n]*")*)//.*', r"\1", read_text(path)).split("\n"):
        if line.strip() and not _SETTING.fullmatch(line.strip()):
            return None
        kept.append(line if re.match(r"\s*(Mesh|Geometry)\.\w+\s*=\s*[-+.\d]", line) else "")
    return "\n".join([*kept, ""])


class SafeCopies:
    """Writes safe copies of a user's gmsh files into a temporary folder.

    Only gmsh can tell whether an Include is reached, or what its computed name is. So a copy sends
    gmsh to a folder that does not exist, and `add_missing_file` takes the name from gmsh's error.

    Attributes:
        has_nested_scripts: Whether any script that was copied includes another.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._originals: dict[Path, Path] = {}
        self._open: list[Path] = []
        self._constants: set[str] = set()
        self._warned: set[str] = set()
        self._exits = 0
        self.has_nested_scripts = False
        #: For each Include or Merge, by its file, line and token: the names that gmsh asked for.
        self._reached: dict[tuple[Path, int, int], list[str]] = {}

    def mesh(self, path: Path) -> Path:
        """A link to an MSH file; or a copy in UTF-8, if the file has anything before its header."""
        mesh_version(path)
        copy = self._new_copy(path, ".msh")
        with path.open("rb") as file:
            plain = file.read(1) == b"$"
        if plain:
            copy.symlink_to(path.absolute())
        else:
            copy.write_text(read_text(path).lstrip(), encoding="utf-8")
        return copy

    def program(self, path: Path, parameters: dict[str, float]) -> Path:
        """The copy of the main script, with the parameters set before its first statement."""
        self._main = path
        copy = self._merged_script(path)
        settings = "".join(f"{name} = {value!r}; " for name, value in parameters.items())
        copy.write_text(settings + copy.read_text(encoding="utf-8"), encoding="utf-8")
        return copy

    def check_parameters(self, parameters: dict[str, float]) -> None:
        """Refuse a parameter that none of the copied scripts lets a caller set."""
        for name in parameters:
            if name not in self._constants:
                raise InputError(
                    f"'{self._main.name}' has no DefineConstant[ {name} = ... ]. "
                    f"{suggest(name, sorted(self._constants))}",
                    f"mesh.parameters.{name}",
                )

    def add_missing_file(self, error: str) -> bool:
        """Whether gmsh's error is for a file not yet copied. The next `program` will include it."""
        found = re.search(rf"{re.escape(str(self._folder))}/unknown-(\d+)/(.*)'", error)
        if not found:
            return False
        names = list(self._reached.values())[int(found[1])]
        names.append(found[2])
        return names.count(found[2]) == 1

    def restore_names(self, message: str) -> str:
        """A message of gmsh's, with the originals' paths instead of the copies'."""
        for copy, original in self._originals.items():
            message = message.replace(str(copy), str(original))
        return message

    def _new_copy(self, path: Path, suffix: str) -> Path:
        copy = self._folder / f"{len(self._originals)}{suffix}"
        self._originals[copy] = path
        return copy

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning("%s", message)

    def _merged_script(self, path: Path) -> Path:
        """The copy of a script, with a copy of the `.opt` file that gmsh runs after it, if any."""
        copy = self._script(path)
        options = Path(f"{path}.opt")
        if options.is_file():
            try:
                safe_options = self._script(options)
            except InputError:
                if (settings := _mesh_settings(options)) is None:
                    raise
                safe_options = self._new_copy(options, ".geo")
                safe_options.write_text(settings, encoding="utf-8")
            Path(f"{copy}.opt").write_text(
                f"If(!Exists({_EXITED}))\nInclude {_quoted(safe_options)};\nEndIf\n",
                encoding="utf-8",
            )
        return copy

    def _script(self, path: Path) -> Path:
        """Check a script, and write its copy."""
        if path.resolve() in self._open:
            raise InputError(f"'{path}' includes itself. Remove that Include.")
        self.has_nested_scripts |= bool(self._open)
        tokens = Tokens(read_text(path))
        self._constants |= tokens.constants()
        self._open.append(path.resolve())
        try:
            tokens.check(path)
            text = self._rewrite(path, tokens, 0, len(tokens))
        finally:
            self._open.pop()
        copy = self._new_copy(path, ".geo")
        copy.write_text(text + "\n", encoding="utf-8")
        return copy

    def _rewrite(self, path: Path, tokens: Tokens, start: int, end: int) -> str:
        """The safe text for a script's tokens from `start` to `end`, on the same lines."""
        fragments = []
        may_have_exited = False
        while start < end:
            fragments.append(tokens.gap(start))
            # gmsh reads the rest of a line before the file that it includes.
            if may_have_exited and "\n" in fragments[-1] and tokens[start - 1] in (";", "EndIf"):
                fragments.append(f"If(Exists({_EXITED})) {self._stop(tokens, start)} EndIf ")
                may_have_exited = False
            exits = self._exits
            text, after = self._replacement(path, tokens, start)
            may_have_exited |= self._exits > exits and tokens[start] != "Exit"
            lines = tokens.line(after - 1, at_end=True) - tokens.line(start) - text.count("\n")
            fragments += [text, "\n" * lines]
            start = after
        return "".join(fragments)

    def _replacement(self, path: Path, tokens: Tokens, i: int) -> tuple[str, int]:
        """The text that replaces the tokens from i on, and the first token that it leaves."""
        word = tokens[i]
        folder = f"{path.parent.absolute()}/"

        def expression(start: int, end: int) -> str:
            return self._rewrite(path, tokens, start, end).replace("\n", " ")

        if word == "Exit":
            self._exits += 1
            end = tokens.semicolon(i) + 1
            return f"{_EXITED} = 1; {self._stop(tokens, end)}", end
        if word == "Abort" and tokens[i + 1] == ";":
            return self._stop(tokens, i + 2), i + 2
        if word == "Printf" or (word in ("Save", "Print") and tokens.is_command(i)):
            end = tokens.semicolon(i)
            if word != "Printf" or tokens[tokens.closing(i + 1) + 1] == ">":
                self._warn(f"{path.name}: skipping its {word} statement.")
            return " ", end + 1
        if word == "General" and tokens.option(i) in ("Verbosity", "Terminal") and tokens.sets(i):
            return " ", tokens.semicolon(i) + 1  # its errors must reach us, and only us
        if word == "General" and tokens[i + 1] == "." and tokens[i + 2] == "FileName":
            return _quoted(self._main.absolute()), i + 3
        if word in ("CurrentDirectory", "CurrentDir", "CurrentFileName"):
            return _quoted(path.name if word == "CurrentFileName" else folder), i + 1
        if word in _PATH_FUNCTIONS and tokens[i + 1] in ("(", "["):
            end = tokens.closing(i + 1)
            return f"{word}({_relative_to(folder, expression(i + 2, end))})", end + 1
        if word == "FileName" and tokens[i - 1] == "." and tokens[i + 1] == "=":
            end = tokens.semicolon(i)
            return f"FileName = {_relative_to(folder, expression(i + 2, end))}", end
        if word in ("Include", "Merge") and tokens.is_command(i):
            end = tokens.semicolon(i)
            name = self._inclusion(path, tokens, i, expression(i + 1, end).strip())
            return f"{word} {name};", end + 1
        return word, i + 1

    def _stop(self, tokens: Tokens, rest: int) -> str:
        """A statement that keeps gmsh from the tokens from `rest` on.

        It cannot be Abort in an included file, since that crashes gmsh.
        """
        if all(tokens[i] == "EndIf" for i in range(rest, len(tokens))):
            return ""
        if len(self._open) == 1:
            return "Abort;"
        return 'Error("an included file may have Exit or Abort only at its end");'

    def _inclusion(self, path: Path, tokens: Tokens, i: int, name: str) -> str:
        """A gmsh expression for the copy of the file whose name the expression `name` gives."""
        site = (path, tokens.line(i), i)
        reached = self._reached.setdefault(site, [])
        choice = f"StrCat({_quoted(f'{self._folder}/unknown-{list(self._reached).index(site)}/')}, "
        choice += f"{name})"
        is_plain = tokens[i + 1][0] in "\"'" and tokens[i + 2] == ";"
        try:
            for known in [name[1:-1]] if is_plain else reached:
                if known in reached or self._can_include(path.parent / known):
                    copy = _quoted(self._included(find_file(known, path.parent), tokens[i]))
                    choice = f"StrChoice(StrCmp({name}, {_quoted(known)}), {choice}, {copy})"
        except InputError as error:
            raise InputError(f"'{path}', line {tokens.line(i)}: {error.message}") from None
        return choice

    def _can_include(self, path: Path) -> bool:
        try:
            return path.is_file() and path.resolve() not in self._open
        except (OSError, ValueError):
            return False

    def _included(self, path: Path, statement: str) -> Path:
        """The copy of a file that an Include or a Merge statement names."""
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
        copy = self._new_copy(path, suffix)
        copy.symlink_to(path.absolute())
        return copy


def _quoted(path: Path | str) -> str:
    if '"' in str(path) or len(str(path).encode()) > _LONGEST_PATH:
        raise InputError(f"gmsh cannot take the path {path}. Shorten it, without quotes.")
    return f'"{path}"'


def _relative_to(folder: str, name: str) -> str:
    """A gmsh expression for the path `name`, which starts from `folder` unless it is absolute."""
    relative = f'StrCmp(StrSub(StrCat({name}, " "), 0, 1), "/")'
    return f"StrChoice({relative}, StrCat({_quoted(folder)}, {name}), {name})"
