"""The discrepancy u + ∇p of the paper's scheme: corrected, relaxed, and left to itself."""

import numpy as np
from common import Demo, panels, profile

import femtumor
from femtumor.exact import Ellipsoid

demo = Demo.from_arguments(__file__, __doc__, size=0.025)
exact = Ellipsoid([1], m=10)
figure, (history, shape) = panels(1, 2)
rows = []
for relaxation in (np.inf, 0.3, 0.1, 0):
    case = femtumor.Case(
        mesh={"shape": "interval", "bounds": [[-4, 4]], "size": demo.size},
        model={"m": 10, "growth": 1},
        initial={"pressure": lambda x: exact.pressure(x, t=0)},
        time={"end": 1, "step": demo.size / 50, "scheme": "linear", "relaxation": relaxation},
        output={"every": 0.05},
    )
    results, sizes = demo.run(case, f"relaxation_{relaxation:g}"), []
    for t in results.times:
        x, pressure = profile(results, "pressure", t)
        velocity = profile(results, "velocity", t)[1][:, 0]
        sizes.append(np.trapezoid(np.abs(velocity + np.gradient(pressure, x)), x))
    label = {np.inf: "no correction", 0: "full correction"}.get(relaxation, f"ε = {relaxation}")
    history.plot(results.times, sizes, label=label)
    shape.plot(x, pressure)
    rows.append({"relaxation": relaxation, "discrepancy": np.mean(sizes)})
shape.plot(x, exact.pressure(x, t=1), "k--", linewidth=1, label="exact")
history.set(xlabel="t", ylabel="∫ |u + ∇p| dx", title="discrepancy, m = 10")
history.set_yscale("symlog", linthresh=1e-3)
shape.set(xlabel="x", title="pressure at t = 1")
history.legend()
shape.legend()
demo.tabulate("discrepancy.csv", rows)
demo.save(figure, "discrepancy.png")
