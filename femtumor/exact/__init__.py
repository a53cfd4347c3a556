"""Solutions in closed form, or up to an ordinary differential equation. The mobility is 1."""

from femtumor.exact.any_m import Barenblatt, Ellipsoid, TravellingWave
from femtumor.exact.limit import Annulus, RoundTumour

__all__ = ["Annulus", "Barenblatt", "Ellipsoid", "RoundTumour", "TravellingWave"]
