"""Text into an expression. The text is tokenised and parsed, and never run."""

import ast
import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import reduce

from brinkflow.core import limits
from brinkflow.core.errors import InputError, brief, suggest
from brinkflow.core.expressions.graph import (
    FUNCTIONS,
    Concentration,
    Expression,
    apply,
    number,
    symbol,
)

RESERVED = ("x", "y", "t", "pi", "and", "or", "not")
_ALIASES = {"ln": "log", "minimum": "min", "maximum": "max", "arctan2": "atan2"} | {
    f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}
_TYPESET = str.maketrans("\u2212\u2013\u00d7", "--*")  # as word processors write - and *
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<operator>\*\*|[<>=!]=|[-+*/^%<>(),])|(?P<other>\S)"
)
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "pow",
    ast.Mod: "mod",
    ast.And: "and",
    ast.Or: "or",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_TOO_DEEP = (
    f"the expression nests deeper than the limit of {limits.EXPRESSION_DEPTH} operations. "
    "Simplify it, or give the values as a raster or a series."
)


def parse(
    text: str,
    parameters: Mapping[str, float],
    variables: Collection[Hashable],
    series: Mapping[str, Expression] | None = None,
    solutes: Sequence[str] = (),
) -> Expression:
    """Parse `text`, which may use the parameters, `variables` and, with t, series.

    The variables are among x, y, z, t, and the `Concentration` of each of the `solutes`.
    """
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(
            f"the expression has {len(text)} characters, and the limit is "
            f"{limits.EXPRESSION_CHARACTERS}. Shorten it, or use a raster or a series."
        )
    return _Parser(text, parameters, variables, series or {}, solutes).parse()


class _Parser:
    """Parses one text. Python's grammar gives the precedence, but sees only placeholders."""

    def __init__(
        self,
        text: str,
        parameters: Mapping[str, float],
        variables: Collection[Hashable],
        series: Mapping[str, Expression],
        solutes: Sequence[str],
    ) -> None:
        self.text = text
        self.parameters = parameters
        self.variables = variables
        self.series = series
        self.solutes = solutes
        self.words: dict[str, str | float] = {}
        self.brackets: dict[str, ast.expr] = {}

    def parse(self) -> Expression:
        tokens = list(map(self._token, _TOKEN.finditer(self.text.translate(_TYPESET))))
        try:
            return self._convert(self._tree(tokens), 0)
        except SyntaxError:
            raise self._malformed() from None
        except (RecursionError, MemoryError):
            raise InputError(_TOO_DEEP) from None

    def _tree(self, tokens: list[str]) -> ast.expr:
        """The syntax tree of the tokens.

        Python nests only 200 brackets. So each pair is parsed alone, with its function's name, and
        then stands as a placeholder.
        """
        pending: list[str] = []
        starts = []
        for token in tokens:
            if token == "(":
                starts.append(len(pending) - (bool(pending) and pending[-1] in self.words))
                if len(starts) > limits.EXPRESSION_DEPTH:
                    raise InputError(_TOO_DEEP)
            pending.append(token)
            if token == ")" and starts:
                start, placeholder = starts.pop(), f"_bracket{len(self.brackets)}"
                self.brackets[placeholder] = self._parsed(pending[start:])
                pending[start:] = [placeholder]
        return self._parsed(pending)

    def _parsed(self, tokens: list[str]) -> ast.expr:
        return self._inside(ast.parse(" ".join(tokens), mode="eval").body)

    def _inside(self, node: ast.expr) -> ast.expr:
        """What a node stands for, if it is the placeholder of a pair of brackets."""
        return self.brackets.get(node.id, node) if isinstance(node, ast.Name) else node

    def _token(self, match: re.Match[str]) -> str:
        """A token as Python sees it: an operator, or a placeholder for a name or a number."""
        word = match.group()
        if match.lastgroup == "other":
            cure = "Compare with '=='." if word == "=" else "Use + - * / ** and round brackets."
            raise InputError(f"{word!r} cannot stand in the expression {brief(self.text)}. {cure}")
        if match.lastgroup == "operator":
            return "**" if word == "^" else word
        if word.lower() in ("and", "or", "not") and word not in self.parameters:
            return word.lower()
        placeholder = f"_{len(self.words)}"
        self.words[placeholder] = float(word) if match.lastgroup == "number" else word
        return placeholder

    def _malformed(self) -> InputError:
        return InputError(
            f"cannot read the expression {brief(self.text)}. Check its brackets, write products "
            "with '*', and write decimals with a point."
        )

    def _convert(self, node: ast.expr, depth: int) -> Expression:
        if depth > limits.EXPRESSION_DEPTH:
            raise InputError(_TOO_DEEP)
        depth += 1
        match self._inside(node):
            case ast.Name(id=placeholder):
                return self._leaf(self.words[placeholder])
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                a, b = self._convert(left, depth), self._convert(right, depth)
                return apply(_OPERATORS[type(operator)], a, b)
            case ast.UnaryOp(ast.USub(), operand):
                return -self._convert(operand, depth)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._convert(operand, depth)
            case ast.UnaryOp(ast.Not(), operand):
                return apply("not", self._convert(operand, depth))
            case ast.BoolOp(operator, values):
                return _fold(_OPERATORS[type(operator)], [self._convert(v, depth) for v in values])
            case ast.Compare(left, operators, others):
                sides = [self._convert(side, depth) for side in (left, *others)]
                tests = zip(operators, sides, sides[1:], strict=False)
                return _fold("and", [apply(_OPERATORS[type(op)], a, b) for op, a, b in tests])
            case ast.Call(ast.Name(id=placeholder), arguments, []):
                return self._call(
                    self.words[placeholder], [self._convert(a, depth) for a in arguments]
                )
        raise self._malformed()

    def _leaf(self, word: str | float) -> Expression:
        """The expression for a number or a name."""
        if isinstance(word, float):
            return number(word)
        if word in self.parameters:
            return number(self.parameters[word])
        if word in self.series:
            if "t" not in self.variables:
                raise InputError(
                    f"this value cannot depend on t, as the series '{word}' does. Use a parameter."
                )
            return self.series[word]
        is_reaction = Concentration(0) in set(self.variables)
        if word in self.solutes:
            if not is_reaction:
                raise InputError(
                    f"this value cannot depend on the solute '{word}'; only a solute_source and "
                    "fluid.density can. For a number, use a name from [parameters]."
                )
            return symbol(Concentration(self.solutes.index(word)))
        if word.lower() == "pi":
            return number(math.pi)
        word = word.lower() if word in ("X", "Y", "Z") else word  # but T is often a parameter
        if word in self.variables:
            return symbol(word)
        known = [
            *(name for name in self.variables if isinstance(name, str)),
            *(self.solutes if is_reaction else ()),
            "pi",
            *self.parameters,
            *(self.series if "t" in self.variables else ()),
        ]
        if word == "z" and "y" in self.variables:
            raise InputError(f"a 2D mesh has no z. Use only {', '.join(known)}.")
        if word in RESERVED or word == "z":
            raise InputError(f"this value cannot depend on {word}. Use only {', '.join(known)}.")
        raise InputError(
            f"unknown name '{word}' in {brief(self.text)}. {suggest(word, known)} "
            "Or define it under [parameters]."
        )

    def _call(self, word: str | float, arguments: list[Expression]) -> Expression:
        if isinstance(word, float):
            raise self._malformed()
        name = _ALIASES.get(word.lower(), word.lower())
        if word in self.series and name not in FUNCTIONS:
            if arguments != [symbol("t")]:
                raise InputError(f"a series takes no argument but t. Write {word} alone.")
            return self._leaf(word)
        if name not in FUNCTIONS:
            raise InputError(f"unknown function '{word}'. {suggest(word, FUNCTIONS)}")
        if name in ("min", "max") and len(arguments) > 2:
            return _fold(name, arguments)
        if len(arguments) != FUNCTIONS[name][0]:
            raise InputError(
                f"{name} takes {FUNCTIONS[name][0]} argument(s), not {len(arguments)}. "
                "Part arguments with commas, and write decimals with a point."
            )
        return apply(name, *arguments)


def _fold(operation: str, operands: list[Expression]) -> Expression:
    return reduce(lambda a, b: apply(operation, a, b), operands)
