"""The parser against Python's own arithmetic, and derivatives against differences."""

import math

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from brinkflow import InputError
from brinkflow.core.expressions.calculus import derivative, separate
from brinkflow.core.expressions.graph import COMPARISONS, FUNCTIONS, evaluate, walk
from brinkflow.core.expressions.intervals import enclose
from brinkflow.core.expressions.parser import parse

SEEDED = settings(max_examples=200)
POINT = {"x": 0.3, "y": 0.7, "t": 1.9}


def parsed(text):
    return parse(text, {"a": 2.5, "lambda": 4.0}, "xyt")


def value(expression, **changes):
    return float(evaluate([expression], POINT | changes)[0])


def grow(children):
    """Pairs of a text and the value that it should have."""
    two = st.tuples(children, children)
    return st.one_of(
        two.map(lambda p: (f"({p[0][0]} + {p[1][0]})", p[0][1] + p[1][1])),
        two.map(lambda p: (f"({p[0][0]}-{p[1][0]})", p[0][1] - p[1][1])),
        two.map(lambda p: (f"{p[0][0]} * {p[1][0]}", p[0][1] * p[1][1])),
        two.map(lambda p: (f"max({p[0][0]}, {p[1][0]})", max(p[0][1], p[1][1]))),
        two.map(lambda p: (f"where(x < y, {p[0][0]}, {p[1][0]})", p[0][1])),
        children.map(lambda p: (f"-({p[0]})^2", -(p[1] ** 2))),
        children.map(lambda p: (f"SIN({p[0]})", math.sin(p[1]))),
    )


LEAVES = st.sampled_from([*POINT.items(), ("a", 2.5), ("pi", math.pi), (".5", 0.5), ("1E-1", 0.1)])
EXPRESSIONS = st.recursive(LEAVES, grow, max_leaves=8)


@SEEDED
@given(EXPRESSIONS)
def test_random_expressions_have_their_values(pair):
    assert value(parsed(pair[0])) == pytest.approx(pair[1], rel=1e-9, abs=1e-9)


@SEEDED
@given(EXPRESSIONS)
def test_separated_expressions_keep_their_values(pair):
    terms = separate(parsed(pair[0]))
    assume(terms)
    assert all(g.symbols <= {"t"} and "t" not in h.symbols for g, h in terms.items())
    total = sum(value(g) * value(h) for g, h in terms.items())
    assert total == pytest.approx(pair[1], rel=1e-9, abs=1e-9)


@SEEDED
@given(
    st.lists(
        st.sampled_from([*"xy1.e+-*/^()<>=,!'[]_ \0", "sin", "not ", " if ", "**"]), max_size=9
    )
)
def test_any_text_is_an_expression_or_bad_input(words):
    try:
        expression = parsed("".join(words))
    except InputError as error:
        assert str(error).endswith(".")
    else:
        assert isinstance(value(expression), float)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-2**2", -4),
        ("1 + 2*3^2", 19),
        ("1/2 + 007", 7.5),
        ("0 < x < 0.5 AND not y > 1", 1),
        ("(x > 1 or y > 0) * 3", 3),
        ("lambda * a", 10),
        ("min(3, x, 1)", 0.3),
        ("7 % 4", 3),
        ("5 \u2013 2 \u00d7 3", -1),
        ("\u22121 + ln(1)", -1),
        ("+".join(["x"] * 300), 90),
    ],
)
def test_grammar(text, expected):
    assert value(parsed(text)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "cannot stand"),
        ("x.real", "cannot stand"),
        ("exec(1)", "unknown function"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("lamda", "Did you mean 'lambda'"),
        ("T", "unknown name"),
        ("2x", "write products"),
        ("1,5", "decimals with a point"),
        ("x = 1", "Compare with '=='"),
        ("sin(x, y)", "takes 1 argument"),
        ("", "cannot read"),
        ("(" * 401 + "x" + ")" * 401, "nests deeper"),
        ("-" * 5000 + "x", "nests deeper"),
        ("x+" * 6000 + "x", "the limit is 10000"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parsed(text)


def test_huge_powers_overflow_at_once():
    assert value(parsed("9**9**9**9")) == np.inf


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives(name):
    inner = "1 + x*y" if name == "acosh" else "x*y + 0.1"
    arguments = [inner, "x*x / y", "x^3"][: FUNCTIONS[name][0]]
    expression = parsed(f"{name}({', '.join(arguments)})")
    difference = (value(expression, x=0.3 + 1e-6) - value(expression, x=0.3 - 1e-6)) / 2e-6
    assert value(derivative(expression, "x")) == pytest.approx(difference, rel=1e-7, abs=1e-9)


def in_time(children):
    names = [name for name, (count, _) in FUNCTIONS.items() if count == 1]
    calls = [name for name, (count, _) in FUNCTIONS.items() if count == 2]
    signs = ["+", "-", "*", "/", "and", "or", *COMPARISONS]
    return st.one_of(
        st.builds("{}({})".format, st.sampled_from([*names, "not"]), children),
        st.builds("{}({}, {})".format, st.sampled_from(calls), children, children),
        st.builds("({1} {0} {2})".format, st.sampled_from(signs), children, children),
        st.builds("where({}, {}, {})".format, children, children, children),
    ).map("({})".format)


@settings(max_examples=1000)
@example(text="mod(-1, t)", start=-0.2, length=1e-3)
@given(
    text=st.recursive(
        st.sampled_from(["t", "(t - 1)", "(-3 * t)", "x", "2", "3", "(-1)", "(-2)", "0.5"]),
        in_time,
        max_leaves=4,
    ),
    start=st.sampled_from([-2.3, -0.2, 0, 0.4, 1, 1.5, 4.6]),
    length=st.sampled_from([1e-3, 0.2, 1, 7]),
)
def test_enclosures_hold_every_value(text, start, length):
    expression, times = parsed(text), np.linspace(start, start + length, 201)
    parts = evaluate(walk([expression]), POINT | {"t": times})
    assume(all(np.isfinite(part).all() for part in parts))
    [(low, high)] = enclose([expression], POINT, (times[:1], times[-1:]))
    slack = 1e-9 * abs(parts[-1]).max()
    assert np.all((low - slack <= parts[-1]) & (parts[-1] <= high + slack))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("exp(-((t - 2) / 1e-9)^2)", (0, 1)),
        ("(t - 2) * (t - 2)", (0, 4)),
        ("cos(t)", (-1, math.cos(1))),
        ("mod(t, 5)", (1, 4)),
        ("where(t > 5, log(t - 5), 1 / t)", (0.25, 1)),
        ("t == 7 or not t < 9", (0, 0)),
    ],
)
def test_enclosures_are_tight(text, expected):
    [bounds] = enclose([parsed(text)], {}, (np.float64(1), np.float64(4)))
    assert bounds == pytest.approx(expected)
