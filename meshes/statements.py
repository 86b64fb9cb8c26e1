"""The tokens of a gmsh script, split as gmsh splits them, and the statements that are refused."""

import bisect
import re
from pathlib import Path

from brinkflow.core.errors import InputError

_TOKEN = re.compile(
    r"""(?P<comment>//[^\n]*|/\*.*?\*/)|"[^"]*"|'[^']*'"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|\S",
    re.DOTALL | re.ASCII,
)
#: Keywords, which are refused wherever they stand.
_REFUSED = {
    *("OnelabRun", "ExternalProcess", "CommandLine", "Plugin"),
    *("GetValue", "GetStringValue", "StringToName", "S2N"),
}
#: Commands. A script may also give these names to its variables, and that is allowed.
_REFUSED_COMMANDS = {
    *("SystemCall", "System", "NonBlockingSystemCall", "SendToServer", "Sleep"),
    *("CreateDir", "DeleteFile", "RenameFile", "MergeWithBoundingBox"),
}
_OPERATORS = set("=+-*/^%<>!&|?:,([")
_LONGEST_STRING = 1000  # gmsh loses its place in longer ones


class Tokens:
    """A script's tokens, without its comments. An index beyond either end gives ""."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [token for token in _TOKEN.finditer(text) if token.lastgroup != "comment"]
        self._breaks = [found.start() for found in re.finditer("\n", text)]

    def __len__(self) -> int:
        return len(self._tokens)

    def __getitem__(self, i: int) -> str:
        return self._tokens[i][0] if 0 <= i < len(self) else ""

    def line(self, i: int, at_end: bool = False) -> int:
        """The number of the line on which token i starts, or ends."""
        token = self._tokens[min(i, len(self) - 1)]
        return 1 + bisect.bisect_left(self._breaks, token.end() if at_end else token.start())

    def gap(self, i: int) -> str:
        """White space to replace what comes before token i, with as many line breaks."""
        gap = self._text[self._tokens[i - 1].end() if i else 0 : self._tokens[i].start()]
        if "\n" in gap:
            return "\n" * gap.count("\n")
        return " " if gap else ""

    def semicolon(self, i: int) -> int:
        """The index of the semicolon that ends the statement of token i."""
        return next((j for j in range(i, len(self)) if self[j] == ";"), len(self))

    def closing(self, i: int) -> int:
        """The index of the bracket that closes the one at i."""
        depth = 0
        for j in range(i, len(self)):
            depth += (self[j] in ("(", "[", "{")) - (self[j] in (")", "]", "}"))
            if depth <= 0:
                return j
        return len(self)

    def is_command(self, i: int) -> bool:
        """Whether an argument follows token i, which is then no variable, option or macro."""
        following = self[i + 1]
        starts = following[:1].isalnum() or following[:1] in ("'", '"', "_")
        # After the end of a line, gmsh may go on in another file.
        starts |= (not following or "\n" in self.gap(i + 1)) and self[i - 1] not in _OPERATORS
        return starts and following != "In" and self[i - 1] not in ("Macro", "Function")

    def option(self, i: int) -> str:
        """The name in CATEGORY.NAME or CATEGORY[n].NAME, with the category at i."""
        dot = self._dot(i)
        return self[dot + 1] if self[dot] == "." else ""

    def sets(self, i: int) -> bool:
        """Whether the option whose category is at i is given a value, and not just read."""
        following = "".join(self[self._dot(i) + ahead][:1] for ahead in (2, 3))
        return bool(re.match(r"=[^=]|[-+*/]=|\+\+|--", following))

    def constants(self) -> set[str]:
        """The names that DefineConstant, or a test with Exists, lets a caller set."""
        names = set()
        depth = 0
        for i, word in enumerate(token[0] for token in self._tokens):
            if depth or (word == "[" and self[i - 1] == "DefineConstant"):
                depth += (word in ("[", "{", "(")) - (word in ("]", "}", ")"))
                if depth == 1 and self[i - 1] in ("[", ",") and word.isidentifier():
                    names.add(word)
            elif self[i - 2] == "Exists" and word.isidentifier():
                names.add(word)
        return names

    def check(self, path: Path) -> None:
        """Refuse what could run a command, write a file or wait, whether it is reached or not."""
        for i in range(len(self)):
            if fault := self._fault(i):
                raise InputError(f"'{path}', line {self.line(i)}: {fault}")

    def _dot(self, i: int) -> int:
        """Where the dot stands in CATEGORY.NAME or CATEGORY[n].NAME, with the category at i."""
        return self.closing(i + 1) + 1 if self[i + 1] == "[" else i + 1

    def _fault(self, i: int) -> str:
        """Why token i is refused, or ""."""
        word = self[i]
        if word in ('"', "'") or len(word.encode()) > _LONGEST_STRING:
            return "a string is too long, or never ends. Close its quotes."
        if "\n" in word and (hidden := set(re.findall(r"\w+", word)) & _REFUSED_COMMANDS):
            word = hidden.pop()  # a loop starts again at a line, even within a string
        elif word in ("General", "Solver") and (option := self.option(i)) and self.sets(i):
            if word == "General" and not re.search("FileName|Editor|Abort|Watch", option):
                return ""
            word = f"{word}.{option}"
        elif not (word in _REFUSED or (word in _REFUSED_COMMANDS and self.is_command(i))):
            return ""
        return (
            f"{word} could run a command, write a file or wait, and is refused. Remove it, or run "
            "gmsh yourself and give its .msh file."
        )
