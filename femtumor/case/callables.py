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
    return hashlib.sha256(b"\0".join(_ingredients(function, set()))).hexdigest()[:16]


def _ingredients(value: Any, seen: set[int]) -> Iterator[bytes]:
    if isinstance(value, int | float | str | np.generic):
        yield str(value).encode(errors="replace")
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield value.tobytes()
    elif id(value) not in seen:
        seen.add(id(value))
        for part in _parts(value):
            yield from _ingredients(part, seen)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, CodeType):
        return [value.co_code.hex(), *value.co_names, *value.co_consts]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value):
        if "-packages" in value.__code__.co_filename:  # a library's own state is not the case
            return [value.__qualname__]
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__]
        parts += [value.__globals__.get(name) for name in value.__code__.co_names]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # not assigned yet
                parts.append(cell.cell_contents)
        return parts
    if inspect.ismodule(value) or inspect.isclass(value):
        return []
    attributes = getattr(value, "__dict__", {}).items()
    numbers = [item for _, item in attributes if isinstance(item, int | float | np.ndarray)]
    return [type(value).__name__, inspect.getattr_static(value, "__call__", 0), *numbers]
