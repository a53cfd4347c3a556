"""Expressions and Python functions give what the mathematics says, or are refused."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femtumor import FemtumorError
from femtumor.case import Formula

X = np.array([-2.0, 0.0, 0.5, 3.0])


def values_of(source):
    return Formula(source, "model.growth")({"x": X, "y": 2 * X, "t": 1.5, "theta": 2.0}, X.size)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (2, [2, 2, 2, 2]),
        (np.float32(0.5), [0.5] * 4),
        ("1 + 2*x^2", [9, 1, 1.5, 19]),
        ("-x^2", [-4, 0, -0.25, -9]),
        ("2^3^2", [512] * 4),
        ("2**-1 + 1/4", [0.75] * 4),
        ("(x > 0) + (x > 1)", [0, 0, 1, 2]),
        ("(x > 0) - (x > 1)", [0, 0, 1, 0]),
        ("-(x > 0)", [0, 0, -1, -1]),
        ("-1 < x <= 0.5", [0, 1, 1, 0]),
        ("x < 0 or x > 1 and not t > 2", [1, 0, 0, 1]),
        ("x and 7", [1, 0, 1, 1]),
        ("min(x, 1, t) + max(x, 0)", [-2, 0, 1, 4]),
        ("where(x > 0, 1/x, 0)", [0, 0, 2, 1 / 3]),
        ("sqrt(x) if x > 0 else -1", [-1, -1, 0.5**0.5, 3**0.5]),
        ("exp(-exp(1000 * x))", [1, 1 / math.e, 0, 0]),
        ("clip(x, 0, 1)", [0, 0, 0.5, 1]),
        ("x % 2", [0, 0, 0.5, 1]),
        ("hypot(x, y)", 5**0.5 * abs(X)),
        ("erf(x) + atan2(1, 1)", [math.erf(x) + math.pi / 4 for x in X]),
        ("  1 +\n\t x", 1 + X),
        ("θ × π − x²", 2 * math.pi - X**2),
        (lambda y, x: y - x, X),
        (lambda t: 1 if t > 1 else 0, [1] * 4),
        (lambda x, t: 2.0, [2] * 4),
        (lambda x: [x[i] ** 2 for i in range(len(x))], X**2),
        (lambda x, /, scale=3: scale * (x > 0), [0, 0, 3, 3]),
        (partial(lambda x, r: r * x, r=4), 4 * X),
    ],
)
def test_value(source, expected):
    assert values_of(source) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("open('f')", "not allowed"),
        ("np.sin(x)", r"write sin\(x\)"),
        ("x[0]", "write x, y and z"),
        ("(x > 0) & (x < 1)", "write and, or and not"),
        ("lambda: 1", "not allowed"),
        ("'a' * 3", "not allowed"),
        ("1j", "not allowed"),
        ("0,5", "decimal point"),
        ("2x", r"product with \*"),
        ("c(1 - p)", r"write c \* "),
        ("1 # - p", "comments"),
        ("", "not an expression"),
        ("sinn(x)", 'Did you mean "sin"'),
        ("sin(x, y)", "takes 1"),
        ("max(x)", "2 or more"),
        ("rho", '"rho", which is not a variable of this key.*c, p, t, x'),
        ("9**9**9", "too large"),
        ("9" * 400, "too large"),
        ("1/0", "not finite"),
        (math.nan, "not finite"),
        (math.inf, "not finite"),
        ("x" + "+x" * 6000, "at most 10,000 characters"),
        ("x" + "+x" * 4000, "at most 200 operations"),
        ("-" * 9000 + "x", "at most 200 operations"),
        (True, "must be a number"),
        ([1], "must be a number"),
        (lambda q: q, '"q", which is not a variable'),
        (lambda *x: 1, "Wrap it"),
        (lambda x, r=0.5: x < r, "rename the parameter"),
        (lambda x: x[0], "as DOLFINx does"),
        (lambda x, c: c * (x[0] ** 2 + x[1] ** 2 < 1), "as DOLFINx does"),
        (lambda x: np.linalg.norm(x, axis=0) < 1, "as DOLFINx does"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else None,
)
def test_refused_when_read(source, cause):
    with pytest.raises(FemtumorError, match=f"^model.growth .*{cause}"):
        Formula(source, "model.growth")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("1/x", r"not finite \(inf\) at x = 0"),
        ("t * sqrt(x)", r"not finite \(nan\) at t = 1.5, x = -2"),
        ("10^(50*x)", "too large .* at x = 3"),
        (lambda x: np.log(x), "not finite"),
        (lambda x: math.sin(x), "raised TypeError"),
        (lambda y: y[:1], r"shape \(1,\)"),
        (lambda x: None, "real number"),
        (lambda x: x * 1j, "real number"),
        (lambda x: np.negative(x, out=x), "read-only"),
    ],
)
def test_refused_when_evaluated(source, cause):
    with pytest.raises(FemtumorError, match=f"^model.growth .*{cause}"):
        values_of(source)


def test_a_result_is_the_callers_own():
    assert not np.shares_memory(values_of("x"), X)


def test_a_rank_without_cells_gets_an_empty_result():
    assert Formula(lambda x: x / x.max())({"x": np.empty(0)}, 0).shape == (0,)


def test_a_formula_knows_its_variables_also_after_pickling():
    formula = pickle.loads(pickle.dumps(Formula("c * (1 - p) * pi")))
    assert formula.variables == {"c", "p"}
    assert formula({"c": 2.0, "p": 0.5}, 1) == [math.pi]


# Pairs of an expression and its value at x = 3, computed in exact integers.
arithmetic = st.recursive(
    st.just(("x", 3)) | st.integers(0, 9).map(lambda n: (str(n), n)),
    lambda terms: st.tuples(terms, terms).flatmap(
        lambda pair: st.sampled_from(combinations(*pair[0], *pair[1]))
    ),
    max_leaves=6,
)


def combinations(left, a, right, b):
    return [
        (f"({left} + {right})", a + b),
        (f"({left} - {right} * {left})", a - b * a),
        (f"({left} < {right})", int(a < b)),
        (f"(not {left} or {right})", int(not a or bool(b))),
        (f"max({left}, -{right}^2)", max(a, -(b**2))),
    ]


@given(arithmetic)
def test_random_arithmetic_equals_integer_arithmetic(pair):
    text, exact = pair
    assert Formula(text)({"x": 3.0}, 1) == pytest.approx([exact], rel=1e-12)


@given(st.text("x19.e+-*/^()<=, %[]'\\\0jnotif", max_size=12) | st.text(max_size=6))
def test_any_text_gives_finite_values_or_our_error(text):
    try:
        result = Formula(text, "key", ["x"])({"x": X}, X.size)
    except FemtumorError as error:
        assert str(error).startswith("key = ")
    else:
        assert np.isfinite(result).all()
