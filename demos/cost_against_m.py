"""Error and cost against m, for both schemes, on a growing ellipse that is exact at every m."""

import numpy as np
from common import Demo, panels

import femtumor
from femtumor.exact import Ellipsoid

demo = Demo.from_arguments(__file__, __doc__, size=0.08)
exponents = {"iterated": [3, 10, 30, 100, 300, 1000, np.inf], "linear": [3, 10, 30, 100, 300]}
figure, (errors, costs) = panels(1, 2)
rows = []
for scheme, values in exponents.items():
    for m in values:
        exact = Ellipsoid([1, 0.5], m)
        case = femtumor.Case(
            mesh={"shape": "rectangle", "bounds": [[-2, 2]] * 2, "cells": "quadrilateral"}
            | {"size": demo.size},
            model={"m": m, "growth": 1},
            initial={"pressure": lambda x, y, exact=exact: exact.pressure(x, y, t=0)},
            time={"end": 1, "scheme": scheme},
        )
        results = demo.run(case, f"{scheme}_{m:g}")
        # The exact mean over each square, from 16 × 16 points.
        x, y, _ = results.centres.T[:, :, None, None]
        within = np.sqrt(results.volumes[0]) * (np.arange(16) - 7.5) / 16
        means = exact.density(x + within[:, None], y + within, t=1).mean(axis=(1, 2))
        error = np.abs(results.field("density") - means).sum() / means.sum()
        solves = results.diagnostics["passes"].sum()
        rows.append({"scheme": scheme, "m": m, "error": error, "solves": solves})
    places, own = np.minimum(values, 1e4), rows[-len(values) :]
    errors.semilogx(places, [100 * row["error"] for row in own], "o-", label=scheme)
    costs.loglog(places, [row["solves"] for row in own], "o-", label=scheme)
errors.set(ylabel="density error (%)", ylim=(0, None))
costs.set(ylabel="linear solves")
errors.legend(loc="lower right")
for axes in (errors, costs):
    axes.set_xticks([10, 100, 1000, 1e4], ["10", "100", "1000", "∞"])
    axes.set_xlabel("m")
demo.tabulate("cost.csv", rows)
demo.save(figure, "cost_against_m.png")
