"""Constant growth: the ellipse and ellipsoid, annuli, and any shape as an obstacle problem."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from femtumor.exact import Annulus, Ellipsoid
from verification.tools import Run, radii, square

BALL = {"shape": "ball", "radius": 1.3}


def ellipsoid_run(m, mesh, axes=(1, 0.5), time=(), **sections):
    exact = Ellipsoid(axes, m)
    starts = {
        1: lambda x: exact.pressure(x, t=0),
        2: lambda x, y: exact.pressure(x, y, t=0),
        3: lambda x, y, z: exact.pressure(x, y, z, t=0),
    }
    model, initial = {"m": m, "growth": 1}, {"pressure": starts[len(axes)]}
    return Run(mesh=mesh, model=model, initial=initial, time={"end": 1, **dict(time)}, **sections)


def ellipsoid_errors(run, m, axes=(1, 0.5)):
    exact, t = Ellipsoid(axes, m), run.simulation.time
    return np.array(
        [
            run.error("density", lambda *x: exact.density(*x, t=t)),
            run.error("pressure", lambda *x: exact.pressure(*x, t=t)),
        ]
    )


def ellipsoid(m, mesh, axes=(1, 0.5), **time):
    """The errors of density and pressure at t = 1."""
    return ellipsoid_errors(ellipsoid_run(m, mesh, axes, time).finished(), m, axes)


def annuli(rings, end, size):
    """The largest relative error of the radii at m = ∞, on a radial mesh."""
    density = " or ".join(f"{inner} < r < {outer}" for inner, outer in rings)
    run = Run(
        mesh=radii(2, 2.5, size),
        model={"m": np.inf, "growth": 1},
        initial={"density": density},
        time={"end": end},
    ).finished()
    r, empty = run.simulation.centres[:, 0], 1 - run.simulation.field("density")
    exact = np.ravel([Annulus(*ring).radii(end) for ring in rings])
    # Between two marks lies one front, and the empty area there places it.
    marks = np.round(np.r_[0, (exact[1:] + exact[:-1]) / 2, 2.5] / size) * size
    found = []
    for index in range(len(exact)):
        gap = run.integral(empty * ((marks[index] < r) & (r < marks[index + 1]))) / np.pi
        found.append(marks[index + 1] ** 2 - gap if index % 2 else marks[index] ** 2 + gap)
    return np.abs(np.sqrt(found) / exact - 1).max()


def flower(x, y):
    return 0.9 * (np.hypot(x, y) < 0.5 + np.sin(4 * np.arctan2(y, x)) / 2)


def ring(x, y):
    return 1.0 * ((np.hypot(x, y) > 0.6) & (np.hypot(x, y) < 1))


def two_discs(x, y):
    return 1.0 * (np.hypot(np.abs(x) - 0.5, y) < 0.4)


@cache
def obstacle_solution(start, t, points=512):
    """ρ = eᵗρ₀ + Δw ≤ 1 with w ≥ 0 and w (1 − ρ) = 0, by finite differences on [−2, 2]².

    It shares no code with femtumor. Each grid starts from the saturated set of a coarser one.
    """
    fine = (np.arange(4 * points) + 0.5) / points - 2
    grown = np.exp(t) * start(fine[:, None], fine)
    saturated = np.zeros((16, 16), dtype=bool)
    while len(saturated) < points:
        n = 2 * len(saturated)
        source = grown.reshape(n, len(fine) // n, n, -1).mean(axis=(1, 3)).ravel()
        second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
        laplacian = sparse.kronsum(second, second, format="csr")
        active, tried = saturated.repeat(2, 0).repeat(2, 1).ravel(), None
        while not np.array_equal(active, tried):
            w = np.zeros(n * n)
            if active.any():
                w[active] = spsolve(laplacian[active][:, active], 1 - source[active])
            density = source + laplacian @ w
            active, tried = np.where(active, w > 0, density > 1 + 1e-12), active
        saturated = active.reshape(n, n)
    return density.reshape(points, points)


def against_obstacle(start, times, size):
    """The density's error at each time, at m = ∞ on triangles; and the run."""
    run = Run(
        mesh=square(size),
        model={"m": np.inf, "growth": 1},
        initial={"density": start},
        time={"end": times[-1]},
    )
    errors = []
    for t in times:
        run.simulation.advance(t)
        pixels = obstacle_solution(start, t)

        def exact(x, y, pixels=pixels):
            return pixels[tuple(((np.array([x, y]) + 2) / 4 * len(pixels)).astype(int))]

        errors.append(run.error("density", exact))
    return np.array(errors), run
