"""Python functions as formulas: which variables they take, and whether they have changed."""

import hashlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType
from typing import Any

import numpy as np

from femtumor.case.grammar import Evaluator
from femtumor.case.messages import nearest


def adapt(function: Callable[..., Any], allowed: Sequence[str]) -> tuple[Evaluator, frozenset[str]]:
    """An evaluator that passes the variables that `function` names. Raises `ValueError`."""
    mend = f"Name its parameters after the variables it needs, from {', '.join(allowed)}."
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        raise ValueError(f"does not show its parameters. Wrap it in a lambda. {mend}") from None
    bound = function.keywords if isinstance(function, partial) else {}
    by_position, by_name = [], []
    for name, parameter in parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            raise ValueError(f"takes {parameter}. Wrap it in a lambda. {mend}")
        if parameter.default is not parameter.empty:
            if name in allowed and name not in bound:
                raise ValueError(
                    f'gives a default to "{name}", which is also a variable. '
                    "Drop the default to get the variable, or rename the parameter."
                )
        elif name not in allowed:
            raise ValueError(
                f'takes "{name}", which is not a variable of this key. '
                f"{nearest(name, allowed)}{mend}"
            )
        elif parameter.kind is parameter.POSITIONAL_ONLY:
            by_position.append(name)
        else:
            by_name.append(name)

    def evaluate(values: Mapping[str, Any]) -> Any:
        return function(
            *[_read_only(values[name]) for name in by_position],
            **{name: _read_only(values[name]) for name in by_name},
        )

    variables = frozenset(by_position + by_name)
    if "x" in variables and _takes_x_as_rows(evaluate, variables):
        raise ValueError(
            "treats x as DOLFINx does, with a row for each coordinate. Here x is the first "
            "coordinate alone: for `lambda x: x[0] + x[1]` write `lambda x, y: x + y`."
        )
    return evaluate, variables


def _read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def _takes_x_as_rows(evaluate: Evaluator, variables: frozenset[str]) -> bool:
    """Given 3 rows of 7 points, only a function in DOLFINx's style returns 7 values."""
    trial: dict[str, Any] = dict.fromkeys(variables, np.float64(0.5))
    trial["x"] = np.linspace(0.1, 0.9, 21).reshape(3, 7)
    with suppress(Exception), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return np.shape(evaluate(trial)) in {(7,), (1, 7)}
    return False


def fingerprint(function: Callable[..., Any]) -> str:
    """A digest of a function's code, and of the numbers, arrays and functions that it names."""
    return hashlib.sha256(b"\0".join(_ingredients(function, set(), set()))).hexdigest()[:16]


def _ingredients(value: Any, seen: set[int], words: set[str]) -> Iterator[bytes]:
    if isinstance(value, int | float | str | np.generic):
        words.add(str(value))
        yield str(value).encode(errors="replace")
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield value.tobytes()
    elif id(value) not in seen:
        seen.add(id(value))
        for part in _parts(value, words):
            yield from _ingredients(part, seen, words)


def _parts(value: Any, words: set[str]) -> Iterator[Any]:
    """Code comes first, so that `words` tells which of an object's entries the code uses.

    The other entries must not count: a script's options also hold `resume` and the end time.
    """
    if isinstance(value, tuple | list):
        yield from value
    elif isinstance(value, dict):
        yield from [item for key, item in value.items() if key in words] or value.values()
    elif isinstance(value, CodeType):
        yield from (value.co_code.hex(), *value.co_names, *value.co_consts)
    elif isinstance(value, partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif inspect.ismethod(value):
        yield from (value.__func__, value.__self__)
    elif inspect.isfunction(value):
        if "-packages" not in value.__code__.co_filename:  # a library's state is not the case
            yield from (value.__code__, value.__defaults__, *(value.__kwdefaults__ or {}).values())
            yield from (value.__globals__.get(name) for name in value.__code__.co_names)
            for cell in value.__closure__ or ():
                with suppress(ValueError):  # not assigned yet
                    yield cell.cell_contents
        yield value.__name__
    elif not (inspect.ismodule(value) or inspect.isclass(value)):
        yield from (type(value).__name__, inspect.getattr_static(value, "__call__", 0))
        for name, item in list(getattr(value, "__dict__", {}).items()):
            if name in words or isinstance(item, np.ndarray):
                yield item
