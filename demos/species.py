"""The paper's four runs with proliferating, quiescent and dead cells (m = 80).

The paper prints its starting profile as a density, and its other runs use it as a pressure.
Both readings are run: solid lines start from the pressure, and dotted ones from the density.
"""

from common import Demo, panels, profile

import femtumor

demo = Demo.from_arguments(__file__, __doc__, size=0.04)
runs = [
    ("in_vitro", 1, 1, 1),
    ("in_vivo", 2, 1, 1),
    ("in_vitro", 1, 2, 0.5),
    ("in_vivo", 2, 1, 0.5),
]
colours = {"density": "k", "proliferating": "C2", "quiescent": "C0", "dead": "C3"}
figure, rows = panels(4, 2, sharex=True, sharey=True)
for number, ((kind, a, b, d), row) in enumerate(zip(runs, rows, strict=True), start=1):
    for start, style in (("pressure", "-"), ("density", ":")):
        case = femtumor.Case(
            mesh={"shape": "interval", "bounds": [[-8, 8]], "size": demo.size},
            model={"m": 80, "growth": "c"},
            nutrient={"kind": kind},
            species={"quiescence": a, "reactivation": b, "death": d, "clearance": 0},
            initial={start: "max(0, 1 - cosh(x) / cosh(1.025))"},
            time={"end": 4},
            output={"every": 2},
        )
        results = demo.run(case, f"run{number}_{start}")
        for axes, t in zip(row, (2, 4), strict=True):
            for name, colour in colours.items():
                label = name if start == "pressure" else None
                axes.plot(*profile(results, name, t), style, color=colour, label=label)
            title = f"{kind.replace('_', ' ')}, a, b, d = {a}, {b}, {d}; t = {t}"
            axes.set(xlim=(-5, 5), xlabel="x", title=title)
rows[1, 0].legend()
demo.save(figure, "species.png")
