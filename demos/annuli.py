"""The paper's one and two annuli (G = 1), radially and on a 2D mesh, against the limit.

--size is the radial Δr. The triangles are three times as wide.
"""

import numpy as np
from common import Demo, panels, profile

import femtumor
from femtumor.exact import Annulus

demo = Demo.from_arguments(__file__, __doc__, size=0.0125)
meshes = {
    "radial": {"shape": "interval", "bounds": [[0, 2.2]], "symmetry": "cylindrical"},
    "plane": {"shape": "disc", "radius": 2.2, "size": 3 * demo.size},
}
experiments = {
    "one": (100, 0.8, [Annulus(0.6, 1)]),
    "two": (80, 0.6, [Annulus(0.6, 0.9), Annulus(1.5, 1.8)]),
}
figure, rows = panels(2, 2, sharex=True)
for (name, (m, end, rings)), row in zip(experiments.items(), rows, strict=True):

    def limit(r, t=0, rings=rings):
        return sum(ring.pressure(r, t=t) for ring in rings)

    radial, plane = (
        demo.run(
            femtumor.Case(
                mesh={"size": demo.size, **mesh},
                model={"m": m, "growth": 1},
                initial={"pressure": lambda r, limit=limit: limit(r)},
                time={"end": end},
                output={"every": end / 2},
            ),
            f"{name}_{kind}",
        )
        for kind, mesh in meshes.items()
    )
    r = np.linspace(0, 2.2, 1000)
    for colour, t in zip(("C0", "C1"), radial.times[1:], strict=True):
        exact = {"density": limit(r, t) > 0, "pressure": limit(r, t)}
        for axes, (field, values) in zip(row, exact.items(), strict=True):
            cloud = np.linalg.norm(plane.centres, axis=1), plane.field(field, t)
            axes.plot(*cloud, ".", color=colour, markersize=1, alpha=0.15)
            axes.plot(*profile(radial, field, t), color=colour, label=f"t = {t:g}")
            axes.plot(r, values, "k--", linewidth=0.8)
            axes.set(xlabel="r", title=f"{field}, m = {m}")
    row[1].legend()
    demo.announce(*plane.plot())
figure.suptitle("Lines: radial mesh. Dots: triangles. Dashes: m = ∞.")
demo.save(figure, "annuli.png")
