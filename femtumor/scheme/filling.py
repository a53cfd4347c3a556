"""Closed parts of the domain at m = ∞: once one is full, growth has no solution."""

import math

import numpy as np

from femtumor._arrays import Floats
from femtumor.scheme.operators import Operators

_FULL = 1e-4  # the share of a part's volume that is left when it counts as full


class Enclosures:
    def __init__(self, operators: Operators) -> None:
        self._comm = operators.graph.comm
        self.components = operators.graph.components()
        self._count = int(operators.graph.largest(self.components)[0]) + 1
        self._capacity, openings = self._sums(
            self.components, operators.volume, operators.is_open.sum(axis=0)
        )
        self._closed = openings == 0

    def time_left(self, components: Floats, mass: Floats, rate: Floats) -> float:
        """Until the first closed part is full, with these cells' masses and growth rates."""
        held, gain = self._sums(components, mass, mass * rate)
        filling = self._closed & (gain > 1e-12 * held)
        room = np.log(self._capacity[filling] / held[filling])
        times = np.where(room > _FULL, room * held[filling] / gain[filling], 0)
        return float(times.min(initial=math.inf))

    def _sums(self, components: Floats, *arrays: np.ndarray) -> Floats:
        labels = components.astype(np.int64)
        local = np.array([np.bincount(labels, array, self._count) for array in arrays], dtype=float)
        summed = np.empty_like(local)
        self._comm.Allreduce(local, summed)
        return summed
