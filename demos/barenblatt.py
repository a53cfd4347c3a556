"""Convergence of the paper's scheme to Barenblatt's solution, for Δt ∝ Δx and Δt = Δx².

--size is the finest Δx.
"""

import numpy as np
from common import Demo, panels, profile

import femtumor
from femtumor.exact import Barenblatt

demo = Demo.from_arguments(__file__, __doc__, size=1 / 256)


def case_for(m, exact, dx, dt):
    return femtumor.Case(
        mesh={"shape": "interval", "bounds": [[-5 - dx / 2, 5 + dx / 2]], "size": dx},
        model={"m": m, "growth": 0},
        initial={"density": lambda x: exact.density(x, t=0)},
        time={"end": 0.1, "step": dt, "scheme": "linear"},
    )


def space_time_error(case, exact):
    simulation = femtumor.Simulation(case, progress=False)
    x, error = simulation.centres[:, 0], 0.0
    while simulation.status == "running":
        simulation.step()
        gap = np.abs(simulation.field("density") - exact.density(x, t=simulation.time))
        error += gap @ simulation.volumes * simulation.diagnostics["dt"]
    return simulation.mesh.comm.allreduce(error)


figure, (shape, linear, quadratic) = panels(1, 3)
exact = Barenblatt(3)
x, density = profile(demo.run(case_for(3, exact, 1 / 32, 0.01 / 32)), "density")
shape.plot(x, density, "o", markersize=2, label="computed")
shape.plot(x, exact.density(x, t=0.1), "k--", linewidth=1, label="exact")
shape.set(xlabel="x", ylabel="density", title="m = 3, t = 0.1")

rows, sizes = [], demo.size * np.array([4, 2, 1])
# At Δx = 1/32 and coarser, Δt = Δx² is beyond the stability limit of the start.
for m, axes, power in [(3, linear, 1), (15, linear, 1), (60, linear, 1), (3, quadratic, 2)]:
    exact = Barenblatt(m, constant=1 if m == 3 else 0.1)
    steps = 0.01 * sizes if power == 1 else sizes**2 * min(1, 1 / (64 * sizes[0]))
    errors = []
    for dx, dt in zip(sizes, steps, strict=True):
        errors.append(space_time_error(case_for(m, exact, dx, dt), exact))
        rows.append({"m": m, "power": power, "dx": dx, "dt": dt, "error": errors[-1]})
    order = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    axes.loglog(sizes, errors, "o-", label=f"m = {m}: order {order:.2f}")
    axes.set(xlabel="Δx", ylabel="space-time error", title="Δt ∝ Δx" + "²" * (power == 2))
    axes.set_xticks(sizes, [f"1/{1 / dx:.0f}" for dx in sizes])
    axes.set_xticks([], minor=True)
for axes in figure.axes:
    axes.legend()
demo.tabulate("errors.csv", rows)
demo.save(figure, "barenblatt.png")
