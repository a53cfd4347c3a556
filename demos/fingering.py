"""A wavy front grows fingers in vivo, and flattens in vitro (G = c, consumption 100 ρ, m = ∞).

The front starts as r = 1.5 + 0.03 cos 8θ. By linear stability, the amplitude's rate is then
+0.0055 in vivo and −0.134 in vitro. One sixteenth of the plane is computed, between mirror walls.
"""

import gmsh
import numpy as np
from common import Demo, panels
from mpi4py import MPI

import femtumor

demo = Demo.from_arguments(__file__, __doc__, size=0.0125)


def wedge():
    """A mesh that is fine where the front will be: any DOLFINx mesh can stand in a case."""
    from dolfinx.io.gmsh import model_to_mesh  # after mpi4py, which loads the MPI library

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    a, b, c = (geo.addPoint(z.real, z.imag, 0) for z in (0, 6, 6 * np.exp(1j * np.pi / 8)))
    loop = geo.addCurveLoop([geo.addLine(a, b), geo.addCircleArc(b, a, c), geo.addLine(c, a)])
    geo.addPhysicalGroup(2, [geo.addPlaneSurface([loop])])
    geo.synchronize()
    gmsh.model.mesh.setSizeCallback(
        lambda dim, tag, x, y, z, size: demo.size + max(0, abs(np.hypot(x, y) - 1.9) - 0.8) / 10
    )
    gmsh.model.mesh.generate(2)
    mesh = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2).mesh
    gmsh.finalize()
    return mesh


def amplitude(results, t):
    """Of cos 8θ in the front's radius R: ∫ρ r⁸ cos 8θ is π R⁹ times that over the whole plane."""
    x, y, _ = results.centres.T
    mass = 16 * results.field("density", t) * results.volumes
    return mass @ ((x + 1j * y) ** 8).real / (np.pi * np.sqrt(mass.sum() / np.pi) ** 9)


figure, (*planes, history) = panels(1, 3)
mesh, rows = wedge(), []
runs = [("in_vivo", 80, 2, 0.0055), ("in_vitro", 10, 0.2, -0.134)]
for (kind, end, early, predicted), axes in zip(runs, planes, strict=True):
    case = femtumor.Case(
        mesh=mesh,
        model={"m": "inf", "growth": "c"},
        nutrient={"kind": kind, "consumption": "100 * rho"},
        initial={"density": "r < 1.5 + 0.03 * cos(8*theta)"},
        time={"end": end},
        output={"times": [early, *np.linspace(0, end, 11)]},
    )
    results, title = demo.run(case, kind), kind.replace("_", " ")
    for shade, t in enumerate(np.linspace(0, end, 6)):
        front = results.front(t).points @ [1, 1j, 0]
        front = front[np.angle(front).argsort()]
        lobe = np.r_[front.conj()[::-1], front]
        ring = np.concatenate([lobe * np.exp(2j * np.pi * k / 8) for k in range(9)])
        axes.plot(ring.real, ring.imag, color=str(0.8 - 0.16 * shade))
    axes.set(aspect="equal", title=f"{title}: fronts until t = {end}")
    sizes = np.array([amplitude(results, t) for t in results.times])
    (line,) = history.semilogy(np.array(results.times) / end, sizes, "o-", label=title)
    history.plot([0, 0.4], sizes[0] * np.exp([0, 0.4 * end * predicted]), "k--", linewidth=1)
    rows.append({"kind": kind, "rate": np.log(sizes[1] / sizes[0]) / early, "theory": predicted})
history.set(xlabel="t / end", title="amplitude; dashes: initial rate in theory")
history.legend()
demo.tabulate("rates.csv", rows)
demo.save(figure, "fingering.png")
