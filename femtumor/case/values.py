"""The kinds of value that settings take. A `ValueError` here completes "key = value ..."."""

import os
import unicodedata
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from femtumor._errors import FemtumorError
from femtumor.case.expressions import Formula
from femtumor.case.grammar import MAX_MAGNITUDE
from femtumor.case.messages import nearest, shown

# What TOML makes of the backslash in "meshes\tumour.geo", turned back into a folder's end.
_WINDOWS_SEPARATORS = str.maketrans(
    {"\\": "/", "\b": "/b", "\t": "/t", "\n": "/n", "\f": "/f", "\r": "/r"}
)


def _real(value: Any) -> float:
    if isinstance(value, str):
        value = value.replace("∞", "inf").replace("−", "-")
    try:
        if isinstance(value, Real | str) and not isinstance(value, bool):
            return float(value)
    except OverflowError:
        raise ValueError("is too large.") from None
    except ValueError:
        pass
    raise ValueError("must be a number, such as 2 or 0.05.")


def number(test: Callable[[float], bool], demand: str) -> Callable[[Any], float]:
    def check(value: Any) -> float:
        if not test(real := _real(value)):
            raise ValueError(f"must be {demand}.")
        return real

    return check


finite = number(lambda value: abs(value) <= MAX_MAGNITUDE, "a finite number")
positive = number(lambda value: 0 < value <= MAX_MAGNITUDE, "a finite number above 0")
non_negative = number(lambda value: 0 <= value <= MAX_MAGNITUDE, "a finite number, 0 or more")


def whole(value: Any) -> int:
    if not (real := _real(value)).is_integer():
        raise ValueError("must be a whole number.")
    return int(real)


def count(value: Any) -> int:
    if (result := whole(value)) < 1:
        raise ValueError("must be 1 or more.")
    return result


def group_name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | Integral) or value == "":
        raise ValueError("must be a physical group's name or number.")
    return str(value)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def several[T](check: Callable[[Any], T], most: int) -> Callable[[Any], tuple[T, ...]]:
    """A list of values, or one value that stands for a list of one."""

    def check_all(value: Any) -> tuple[T, ...]:
        items = value if _is_list(value) else [value]
        if not 1 <= len(items) <= most:
            raise ValueError(f"must hold 1 to {most:,} values.")
        results = []
        for item in items:
            try:
                results.append(check(item))
            except ValueError as error:
                prefix = f"holds {shown(item)}, which " if _is_list(value) else ""
                raise ValueError(f"{prefix}{error}") from None
        return tuple(results)

    return check_all


def ranges(value: Any) -> tuple[tuple[float, float], ...]:
    pairs = value if _is_list(value) and any(map(_is_list, value)) else [value]
    if not all(_is_list(pair) and len(pair) == 2 for pair in pairs):
        raise ValueError("must hold a [low, high] pair for each axis, as in [[-2, 2], [0, 1]].")
    result = tuple((low, high) for low, high in map(several(finite, 2), pairs))
    if not all(low < high for low, high in result):
        raise ValueError("must have low < high in each pair, as in [[x0, x1], [y0, y1]].")
    return result


def choice(*options: str) -> PlainValidator:
    def check(value: Any) -> str:
        word = "_".join(str(value).lower().replace("-", " ").split())
        if word not in options:
            listed = ", ".join(map(shown, options))
            raise ValueError(f"is not known. {nearest(word, options)}Choose from {listed}.")
        return word

    return PlainValidator(check)


def formula(*allowed: str, above_zero: bool = False) -> PlainValidator:
    def check(value: Any, info: ValidationInfo) -> Formula:
        key = f"{(info.context or {})['section']}.{info.field_name}"
        result = Formula(value, key, allowed)
        if above_zero and result.constant is not None and result.constant <= 0:
            raise FemtumorError(
                f"{key} = {shown(value)} must be above 0. For tissue that hardly yields use a "
                "small value such as 0.001; for a solid obstacle leave a hole in the mesh."
            )
        return result

    return PlainValidator(check)


def existing_file(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError("must be a file's name in quotes.")
    folders: Sequence[Path] = (info.context or {})["folders"]
    name = os.fsdecode(value)
    portable = name.translate(_WINDOWS_SEPARATORS)
    spellings = [name, *(unicodedata.normalize(form, portable) for form in ("NFC", "NFD"))]
    try:
        paths = [folder / Path(text).expanduser() for folder in folders for text in spellings]
        if found := next(filter(Path.is_file, paths), None):
            return found.absolute()
        wanted = paths[1].absolute()
        beside = [path.name for path in wanted.parent.glob("*") if path.is_file()]
    except (OSError, RuntimeError, ValueError) as error:
        raise ValueError(f"cannot be read: {getattr(error, 'strerror', error)}.") from None
    raise ValueError(
        f"names no file: there is none at {wanted}. {nearest(wanted.name, beside)}"
        "In a case file, a path is relative to that file's folder."
    )


Positive = Annotated[float, PlainValidator(positive)]
NonNegative = Annotated[float, PlainValidator(non_negative)]
File = Annotated[Path, PlainValidator(existing_file)]
