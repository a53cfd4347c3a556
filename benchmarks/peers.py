"""The standard ellipse in py-pde and FiPy, on an N × N grid, each at its best step."""

import time
import warnings

import numpy as np

from femtumor.exact import Ellipsoid


def exact_means(m, n, t):
    """Cell averages from 16 × 16 points."""
    x = (np.arange(16 * n) + 0.5) * 4 / (16 * n) - 2
    density = Ellipsoid((1, 0.5), m).density(x[:, None], x, t=t)
    return density.reshape(n, 16, n, 16).mean(axis=(1, 3))


def _result(m, density, seconds):
    exact = exact_means(m, len(density), 1)
    error = float(np.abs(density - exact).sum() / exact.sum())
    return {"cells": density.size, "seconds": seconds, "error": error}


def py_pde(m, n, divisor):
    """Explicit Euler with Δt = h² / (divisor m), compiled by Numba before the clock starts."""
    import pde

    state = pde.ScalarField(pde.CartesianGrid([[-2, 2]] * 2, n), exact_means(m, n, 0))
    equation = pde.PDE({"r": f"laplace(r**{m}) + r"}, bc={"derivative": 0})
    dt = 1 / np.ceil(divisor * m / (4 / n) ** 2)
    step = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(state, dt)
    step(state.copy(), 0, 2 * dt)
    start = time.perf_counter()
    step(state, 0, 1)
    result = _result(m, state.data, time.perf_counter() - start)
    # An instability shows first in the pressure, which overshoots at the centre.
    stable = state.data.max() < 1.1 ** (1 / m) * exact_means(m, n, 1).max()
    return {**result, "divisor": divisor, "stable": stable}


def py_pde_best(m, grids):
    """A run on each grid, with the longest step that was stable on it and on the coarser ones."""
    divisors = iter(np.arange(10, 41) / 10)
    divisor, runs = next(divisors), []
    for n in grids:
        while not (run := py_pde(m, n, divisor))["stable"]:
            divisor = next(divisors)
        runs.append(run)
    return runs


def fipy(m, n, dt):
    """Implicit Euler with lagged diffusivity and three sweeps a step."""
    import fipy

    density = fipy.CellVariable(
        mesh=fipy.Grid2D(dx=4 / n, dy=4 / n, nx=n, ny=n),
        value=exact_means(m, n, 0).ravel(),
        hasOld=True,
    )
    diffusivity = (m * density ** (m - 1)).arithmeticFaceValue
    equation = fipy.TransientTerm() == fipy.DiffusionTerm(diffusivity) + fipy.ImplicitSourceTerm(1)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        for _ in range(round(1 / dt)):
            density.updateOld()
            for _ in range(3):
                equation.sweep(var=density, dt=dt)
    return _result(m, np.reshape(density.value, (n, n)), time.perf_counter() - start)


def fipy_best(m, n):
    """The most accurate of two steps near its stability limit."""
    runs = [fipy(m, n, factor / n) for factor in (0.4, 0.2)]
    return min((run for run in runs if np.isfinite(run["error"])), key=lambda run: run["error"])
