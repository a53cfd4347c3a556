"""Turn the text of an expression into NumPy calls, node by node, from a whitelist."""

import ast
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from femtumor.case.messages import nearest

MAX_LENGTH = 10_000
MAX_DEPTH = 200
MAX_MAGNITUDE = 1e100

type Evaluator = Callable[[Mapping[str, Any]], Any]
type Term = Evaluator | float


def _erf(value: Any) -> Any:
    from scipy.special import erf

    return erf(value)


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    # NumPy's booleans would make True + True equal 1, and refuse True - True.
    return lambda *operands: test(*operands) * 1.0


_ONE_ARGUMENT: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in ("abs", "sign", "floor", "ceil", "sqrt", "exp", "log", "log2", "log10")
    },
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        prefix + name: getattr(np, "arc" + name)
        for prefix in ("a", "arc")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "ln": np.log,
    "erf": _erf,
}
# Each function with its number of arguments; None is two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (function, 1) for name, function in _ONE_ARGUMENT.items()},
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "pow": (np.power, 2),
    "mod": (np.mod, 2),
    "hypot": (np.hypot, None),
    "min": (np.minimum, None),
    "max": (np.maximum, None),
    "clip": (np.clip, 3),
    "where": (np.where, 3),
}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: _as_number(np.logical_not),
    ast.And: _as_number(np.logical_and),
    ast.Or: _as_number(np.logical_or),
    ast.Lt: _as_number(np.less),
    ast.LtE: _as_number(np.less_equal),
    ast.Gt: _as_number(np.greater),
    ast.GtE: _as_number(np.greater_equal),
    ast.Eq: _as_number(np.equal),
    ast.NotEq: _as_number(np.not_equal),
}
# Python's own ^ binds more loosely than +, so it is respelt before parsing. The rest is what
# arrives when a formula is pasted from a paper.
_SPELLINGS = str.maketrans(
    {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="}
    | {"²": "**2", "³": "**3", "π": "pi", "θ": "theta", "ρ": "rho"}
)
_SYNTAX = (
    "Use numbers with a decimal point, + - * / ^, comparisons, and, or, not, and functions "
    "such as sin(x) or where(x > 0, 1, 2); write every product with *."
)


def parse(text: str, allowed: Sequence[str]) -> tuple[Term, frozenset[str]]:
    """An expression's value or evaluator, and the variables it uses. Raises `ValueError`."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"is too long: at most {MAX_LENGTH:,} characters. Use a Python function.")
    source = " ".join(text.translate(_SPELLINGS).split())
    if "#" in source:
        raise ValueError("holds a #. Put comments outside the quotes.")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval")
    except (SyntaxError, ValueError) as error:
        cause = str(getattr(error, "msg", error)).split(". ")[0].split(";")[0]
        raise ValueError(f"is not an expression ({cause}). {_SYNTAX}") from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    builder = _Builder(allowed)
    return builder.build(tree.body, 0), frozenset(builder.used)


def checked_constant(value: Any) -> float:
    if not abs(value if isinstance(value, int) else float(value)) <= MAX_MAGNITUDE:
        raise ValueError(
            f"is not finite or too large: no number in it may pass {MAX_MAGNITUDE:g}. "
            "Look for a division by zero, a huge power, or a root of a negative number."
        )
    return float(value)


def _too_deep() -> ValueError:
    return ValueError(
        f"is too large: at most {MAX_DEPTH} operations may nest or follow each other. "
        "Group its terms in brackets, or use a Python function."
    )


def _apply(function: Callable[..., Any], *terms: Term) -> Term:
    """`function` of the terms: computed now if they are all constant."""
    if not any(map(callable, terms)):
        with np.errstate(all="ignore"):
            return checked_constant(function(*terms))
    return lambda values: function(*[term(values) if callable(term) else term for term in terms])


def _fold(function: Callable[..., Any], terms: Sequence[Term]) -> Term:
    return _apply(lambda *operands: reduce(function, operands), *terms)


def _compare(tests: Sequence[Callable[..., Any]], terms: Sequence[Term]) -> Term:
    """A chain such as a < b <= c, with each term evaluated once."""

    def chain(*sides: Any) -> Any:
        return reduce(np.multiply, (test(*sides[i : i + 2]) for i, test in enumerate(tests)))

    return _apply(chain, *terms)


class _Builder:
    def __init__(self, allowed: Sequence[str]) -> None:
        self.allowed = allowed
        self.used: set[str] = set()

    def build(self, node: ast.expr, depth: int) -> Term:
        if depth > MAX_DEPTH:
            raise _too_deep()

        def parts(*nodes: ast.expr) -> list[Term]:
            return [self.build(part, depth + 1) for part in nodes]

        match node:
            case ast.Constant(value=int() | float() as value):
                return checked_constant(value)
            case ast.Name(id=name):
                return self.name(name)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _apply(_OPERATORS[type(op)], *parts(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _apply(_OPERATORS[type(op)], *parts(left, right))
            case ast.BoolOp(op=op, values=operands):
                return _fold(_OPERATORS[type(op)], parts(*operands))
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(
                type(op) in _OPERATORS for op in ops
            ):
                return _compare([_OPERATORS[type(op)] for op in ops], parts(left, *rest))
            case ast.IfExp(test=test, body=body, orelse=orelse):
                return _apply(np.where, *parts(test, body, orelse))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                function, count = self.function(name, len(arguments))
                terms = parts(*arguments)
                return _apply(function, *terms) if count else _fold(function, terms)
        raise ValueError(f"is not allowed: {_objection(node)}")

    def name(self, name: str) -> Term:
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name in FUNCTIONS:
            raise ValueError(f"uses the function {name} without brackets. Write {name}(...).")
        if name not in self.allowed:
            known = [*self.allowed, *_CONSTANTS]
            raise ValueError(
                f'uses "{name}", which is not a variable of this key. {nearest(name, known)}'
                f"It may use {', '.join(known)}."
            )
        self.used.add(name)
        return lambda values: values[name]

    def function(self, name: str, given: int) -> tuple[Callable[..., Any], int | None]:
        if name in self.allowed or name in _CONSTANTS:
            raise ValueError(f"calls {name} like a function. For a product write {name} * (...).")
        if name not in FUNCTIONS:
            raise ValueError(
                f'calls "{name}", which is not allowed. {nearest(name, FUNCTIONS)}'
                f"The functions are {', '.join(FUNCTIONS)}."
            )
        function, count = FUNCTIONS[name]
        if given != count if count else given < 2:
            raise ValueError(f"gives {name} {given} argument(s). It takes {count or '2 or more'}.")
        return function, count


def _objection(node: ast.expr) -> str:
    match node:
        case ast.Subscript():
            return "there is no indexing. For x[0], x[1] and x[2] write x, y and z."
        case ast.Attribute() | ast.Call(func=ast.Attribute()):
            return "there are no attributes. For np.sin(x) write sin(x)."
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.UnaryOp(op=ast.Invert()):
            return "for &, | and ~ write and, or and not."
    return f"it is not plain arithmetic. {_SYNTAX}"
