"""The backward difference in time, fitted so that constant growth is integrated exactly."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femtumor._arrays import Floats

# Beyond this |G| Δt the second-order difference of an exponential stops being monotone.
SECOND_ORDER_LIMIT = 0.5


@dataclass(frozen=True)
class Growth:
    """The total density's growth rate at the end of a step, as a function of the pressure."""

    rate: Callable[[Floats], Floats]
    uses_pressure: bool


@dataclass(frozen=True)
class BackwardDifference:
    """γ(G) ρⁿ⁺¹ = ρⁿ + α (ρⁿ − ρⁿ⁻¹) − τ div F: BDF2, or Euler when there is no earlier step."""

    dt: float
    earlier_dt: float = 0.0

    @property
    def ratio(self) -> float:
        return self.dt / self.earlier_dt if self.earlier_dt else 0.0

    @property
    def alpha(self) -> float:
        return self.ratio**2 / (1 + 2 * self.ratio)

    @property
    def tau(self) -> float:
        return self.dt * (1 + self.ratio) / (1 + 2 * self.ratio)

    def gamma(self, rate: Floats) -> Floats:
        """1 − τG to leading order, and such that ρ = exp(Gt) solves the difference equation."""
        limit = (SECOND_ORDER_LIMIT if self.earlier_dt else 30) / max(self.dt, self.earlier_dt)
        fitted = np.clip(rate, -limit, 30 / self.dt)
        factor = np.exp(-fitted * self.dt) * (1 - self.alpha * np.expm1(-fitted * self.earlier_dt))
        return factor + self.tau * np.maximum(fitted - rate, 0)

    def linearised(self, growth: Growth, pressure: Floats) -> tuple[Floats, Floats | float]:
        """γ and ∂γ/∂p. Growth that rises with pressure is left explicit, as it destabilises."""
        gamma = self.gamma(growth.rate(pressure))
        if not growth.uses_pressure:
            return gamma, 0.0
        nudge = 1e-6 * (pressure + 1e-2)
        return gamma, np.maximum(self.gamma(growth.rate(pressure + nudge)) - gamma, 0) / nudge
