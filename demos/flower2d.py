"""The paper's flower: four petals grow, merge and round off (m = 40, G = 1)."""

from common import MESHES, Demo

import femtumor

demo = Demo.from_arguments(__file__, __doc__, size=0.05)
case = femtumor.Case(
    mesh={"file": MESHES / "square.geo", "size": demo.size},
    model={"m": 40, "growth": 1},
    initial={"density": "0.9 * (r < 0.5 + sin(4*theta)/2)"},
    time={"end": 2},
    output={"times": [0, 1, 2]},
)
results = femtumor.Simulation(case, demo.out, overwrite=demo.overwrite).run()
demo.announce(results.path / "solution.xdmf", *results.plot())
