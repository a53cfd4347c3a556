"""Growth fed by a nutrient: slabs, round tumours, necrosis and the three species."""

import numpy as np

from femtumor.exact import RoundTumour
from verification.tools import Run, line, radii

# From fine finite-difference runs of the paper's scheme at m = 80.
SLAB_MASSES = {"in_vitro": 5.38, "in_vivo": 3.679}
SPECIES_MASSES = {"in_vitro": (1.638, 0.849, 3.227), "in_vivo": (0.230, 0.290, 2.440)}
# For G = c − 0.5 in vitro at m = ∞, where the central pressure falls to zero.
NECROSIS_RADII = {2: 2.2517, 3: 2.8197}


def slab_mass(kind, size, **time):
    limit = RoundTumour(1, kind)
    run = Run(
        mesh=line(5, size),
        model={"m": 80},
        nutrient={"kind": kind},
        initial={"pressure": lambda x: limit.pressure(x, t=0)},
        time={"end": 1.875, **time},
    )
    return run.finished()["mass"][-1]


def round_speed(kind, dim, mesh, end=0.2):
    """The relative error of the front's mean speed from R = 1, at m = ∞."""
    run = Run(
        mesh=mesh,
        model={"m": np.inf},
        nutrient={"kind": kind},
        initial={"density": "r < 1"},
        time={"end": end},
    ).finished()
    radius = (run["mass"][-1] / run["mass"][0]) ** (1 / dim)
    return abs((radius - 1) / (RoundTumour(1, kind, dim).radius(end) - 1) - 1)


def surroundings(dim, size, folder):
    """A disc or ball of radius 5, with cells of `size` within 1.3 that grow beyond."""
    path = folder / f"surroundings_{dim}.geo"
    body = "Disk(1) = {0, 0, 0, 5};" if dim == 2 else "Sphere(1) = {0, 0, 0, 5};"
    path.write_text(
        f'SetFactory("OpenCASCADE");\n{body}\nField[1] = MathEval;\n'
        f'Field[1].F = "{size} * (1 + 1.5 * Max(Sqrt(x*x + y*y + z*z) - 1.3, 0))";\n'
        "Background Field = 1;\nMesh.MeshSizeExtendFromBoundary = 0;\n"
    )
    return {"file": path}


def necrosis_radius(dim, size):
    """The tumour's radius when its centre first loses its pressure."""
    run = Run(
        mesh=radii(dim, 4, size),
        model={"m": np.inf, "growth": "c - 0.5"},
        nutrient={"kind": "in_vitro"},
        initial={"density": "r < 2"},
        time={"end": 20},
    )
    simulation, start = run.simulation, run["mass"][0]
    centre, sizes, pressures = simulation.centres[:, 0] < size, [], []
    while (pressure := run.integral(simulation.field("pressure") * centre)) > 0:
        sizes.append(2 * (simulation.diagnostics["mass"] / start) ** (1 / dim))
        pressures.append(pressure)
        simulation.step()
    return np.polyval(np.polyfit(pressures[-3:], sizes[-3:], 1), 0)


def species_masses(kind, size, **time):
    run = Run(
        mesh=line(8, size),
        model={"m": 80},
        nutrient={"kind": kind},
        species={"quiescence": 1 if kind == "in_vitro" else 2, "reactivation": 1, "death": 1},
        initial={"pressure": "max(0, 1 - cosh(x) / cosh(1.025))"},
        time={"end": 4, **time},
    ).finished()
    return np.array([run[name][-1] for name in ("proliferating", "quiescent", "dead")])
