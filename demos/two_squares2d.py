"""The paper's two rectangles, which merge into one round tumour (m = 40, G = 1)."""

from common import MESHES, Demo

import femtumor

demo = Demo.from_arguments(__file__, __doc__, size=0.05)
right, left = "0 < x < 0.5 and 0 < y < 0.5", "-0.6 < x < -0.2 and -0.2 < y < 0.8"
case = femtumor.Case(
    mesh={"file": MESHES / "square.geo", "size": demo.size},
    model={"m": 40, "growth": 1},
    initial={"density": f"0.99 * ({right} or {left})"},
    time={"end": 2},
    output={"times": [0, 1, 2]},
)
results = femtumor.Simulation(case, demo.out, overwrite=demo.overwrite).run()
demo.announce(results.path / "solution.xdmf", *results.plot())
