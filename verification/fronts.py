"""One-dimensional fronts: Barenblatt's, the travelling wave, and a slab of two tissues."""

import numpy as np

from femtumor.exact import Barenblatt, TravellingWave
from verification.tools import Run, line, radii

# The paper's finite differences with Δt = 0.01 Δx, for 1/Δx = 16, 32, 64, 128 and 256.
BARENBLATT_GRIDS = (16, 32, 64, 128, 256)
BARENBLATT_ERRORS = {
    3: (2.1e-3, 8.6e-4, 4.6e-4, 2.5e-4, 1.4e-4),
    15: (3.3e-3, 2.2e-3, 6.1e-4, 3.6e-4, 2.7e-4),
    60: (3.3e-3, 2.6e-3, 7.1e-4, 3.7e-4, 2.0e-4),
}


def barenblatt(m, grid):
    """The paper's space-time error, of the linear scheme on the paper's grid."""
    exact, dx = Barenblatt(m, constant=1 if m == 3 else 0.1), 1 / grid
    run = Run(
        mesh=line(5 + dx / 2, dx),
        model={"m": m, "growth": 0},
        initial={"density": lambda x: exact.density(x, t=0)},
        time={"end": 0.1, "step": 0.01 * dx, "scheme": "linear"},
    )
    simulation, x, error = run.simulation, run.simulation.centres[:, 0], 0.0
    while simulation.status == "running":
        simulation.step()
        gap = simulation.field("density") - exact.density(x, t=simulation.time)
        error += run.integral(np.abs(gap)) * 0.01 * dx
    return error


def travelling_wave(m, size, scheme="iterated"):
    """The relative errors of the speed and of the pressure, for G = 1 − p."""
    wave = TravellingWave(m)
    run = Run(
        mesh={"shape": "interval", "bounds": [[-10, 3]], "size": size},
        model={"m": m, "growth": "1 - p"},
        initial={"pressure": lambda x: wave.pressure(x, t=0)},
        time={"end": 2, "scheme": scheme},
    ).finished()
    behind = wave.density(-np.inf, t=0)
    speed = (run["mass"][-1] - run["mass"][0]) / behind / 2
    return abs(speed / wave.speed - 1), run.error("pressure", lambda x: wave.pressure(x, t=2))


def inhibited_slab(radius, size):
    """G = 1 − p at m = ∞: the largest relative error of the central pressure, over all steps."""
    run = Run(
        mesh=radii(1, radius + 2, size),
        model={"m": np.inf, "growth": "1 - p"},
        initial={"density": f"x < {radius}"},
        time={"end": 1},
    ).finished()
    front = np.arcsinh(np.exp(run["time"]) * np.sinh(radius))
    return np.abs(run["max_pressure"] / (1 - 1 / np.cosh(front)) - 1).max()


def two_layers(mesh, end=0.3):
    """The pressure's error in a slab from x = 0 to R = eᵗ, with k = 1 below x = 0.5, then 0.1."""
    run = Run(
        mesh=mesh,
        model={"m": np.inf, "growth": 1, "mobility": "where(x < 0.5, 1, 0.1)"},
        initial={"density": "x < 1"},
        time={"end": end},
    ).finished()

    def exact(x, *_):  # u = x, so p′ = −x/k
        outer = np.maximum(np.exp(2 * end) - np.maximum(x, 0.5) ** 2, 0) / (2 * 0.1)
        return outer + np.maximum(0.25 - x**2, 0) / 2

    return run.error("pressure", exact)
