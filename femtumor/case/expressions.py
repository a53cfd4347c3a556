"""A setting that varies: a number, an expression or a Python function."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from femtumor._arrays import Floats
from femtumor._errors import FemtumorError
from femtumor.case import callables, grammar
from femtumor.case.messages import shown

POSITION = ("x", "y", "z", "r", "theta")
GROWTH_VARIABLES = ("c", "p", "t", *POSITION)


class Formula:
    """The value of the case's `key`, as a function of some of the `allowed` variables.

    `constant` is its value if that is one number, and `description` is what `run.json` records.
    """

    def __init__(
        self, source: Any, key: str = "formula", allowed: Sequence[str] = GROWTH_VARIABLES
    ) -> None:
        if isinstance(source, Formula):
            source = source._source
        self.key, self._allowed = key, allowed
        self._source: Any = source
        self._label = f"{key} (a function)" if callable(source) else f"{key} = {shown(source)}"
        self._term: grammar.Term
        self.variables: frozenset[str] = frozenset()
        self.description: str | float
        try:
            if isinstance(source, str):
                self._term, self.variables = grammar.parse(source, allowed)
                self.description = source if callable(self._term) else self._term
            elif callable(source):
                self._term, self.variables = callables.adapt(source, allowed)
                self.description = f"Python function {callables.fingerprint(source)}"
            elif isinstance(source, Real) and not isinstance(source, bool):
                self._term = self.description = grammar.checked_constant(source)
            else:
                raise ValueError("must be a number, or an expression in quotes.")
        except ValueError as error:
            raise FemtumorError(f"{self._label} {error}") from None
        self.constant = None if callable(self._term) else self._term

    def __call__(self, values: Mapping[str, Floats | float], size: int) -> Floats:
        """A new array of `size` finite values. Errors are local to the rank."""
        result = np.empty(size)
        if not callable(self._term):
            result.fill(self._term)
        elif size:
            with np.errstate(all="ignore"):
                if callable(self._source):
                    result[:] = self._call_function(self._term, values, size)
                else:
                    result[:] = self._term(values)
            if not -grammar.MAX_MAGNITUDE <= result.min() <= result.max() <= grammar.MAX_MAGNITUDE:
                raise self._not_finite(result, values)
        return result

    def _call_function(
        self, function: grammar.Evaluator, values: Mapping[str, Floats | float], size: int
    ) -> Floats:
        try:
            result = np.asarray(function(values))
        except Exception as error:
            raise FemtumorError(
                f"{self._label} raised {type(error).__name__}: {error} "
                "(it is called with NumPy arrays, one value for each point)."
            ) from error
        if result.dtype.kind not in "biuf" or result.shape not in {(), (size,)}:
            raise FemtumorError(
                f"{self._label} returned {result.dtype} values of shape {result.shape}. "
                f"Return one real number, or one for each of the {size} points."
            )
        return result

    def _not_finite(self, result: Floats, values: Mapping[str, Floats | float]) -> FemtumorError:
        first = np.argmin(np.abs(result) <= grammar.MAX_MAGNITUDE)
        place = ", ".join(
            f"{name} = {np.broadcast_to(values[name], result.shape)[first]:.6g}"
            for name in self._allowed
            if name in self.variables
        )
        fault = "too large" if np.isfinite(result[first]) else "not finite"
        return FemtumorError(
            f"{self._label} is {fault} ({result[first]:g}){' at ' if place else ''}{place}. "
            "Guard it, as in sqrt(max(1 - r, 0)) or where(r > 0, 1/r, 0)."
        )

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Formula, (self._source, self.key, self._allowed)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.description == other.description

    def __hash__(self) -> int:
        return hash(self.description)

    def __repr__(self) -> str:
        return f"Formula({self.description!r})"
