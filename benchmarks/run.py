"""All benchmarks, side by side in one run: python -m benchmarks.run [PART ...]

It prints the tables of docs/performance.md and redraws its plot. Keep the machine idle.
"""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import peers

ROOT = Path(__file__).parent.parent


def python(*arguments, ranks=1):
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)] * (ranks > 1)
    command = [*launcher, sys.executable, *arguments]
    ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if ended.returncode:
        sys.exit(ended.stderr)
    return ended.stdout


def ours(cells, size, ranks=1, **settings):
    request = json.dumps({"cells": cells, "size": size, **settings})
    return json.loads(python("-m", "benchmarks.measure", request, ranks=ranks))


def row(*entries):
    print("|", " | ".join(map(str, entries)), "|", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def seconds_to_reach(runs, error):
    """From a power law fitted to time against error."""
    errors, seconds = (np.log([run[key] for run in runs]) for key in ("error", "seconds"))
    return np.exp(np.polyval(np.polyfit(errors, seconds, 1), np.log(error)))


def work_precision():
    from matplotlib.figure import Figure

    def series(cells, grids, m, **settings):
        return [ours(cells, 4 / n, m=m, errors=True, **settings) for n in grids]

    grids, figure = (60, 100, 160), Figure((9, 3.8), layout="constrained")
    header("m", "solver", "cells", "error", "seconds", "seconds for 0.3 %")
    for m, axes in zip((80, 1000), figure.subplots(1, 2, sharey=True), strict=True):
        explicit = peers.py_pde_best(m, grids)
        curves = {
            "femtumor, squares": series("quadrilateral", (60, 100, 250, 160), m),
            "femtumor, triangles": series("triangle", (60, 100, 250, 160), m),
            f"py-pde, Δt = h²/({explicit[-1]['divisor']} m)": explicit,
        }
        if m == 80:
            curves["femtumor, linear scheme"] = series("quadrilateral", grids, m, scheme="linear")
            curves["FiPy"] = [peers.fipy_best(m, n) for n in (40, 60, 100)]
        for name, runs in curves.items():
            last, points = runs[-1], sorted((run["seconds"], 100 * run["error"]) for run in runs)
            reach = "" if name == "FiPy" else f"{seconds_to_reach(runs, 0.003):.2g}"
            row(
                m,
                name,
                f"{last['cells']:,}",
                f"{last['error']:.2%}",
                f"{last['seconds']:.3g}",
                reach,
            )
            axes.loglog(*np.transpose(points), "o-", label=name)
        axes.set(xlabel="seconds", ylabel="density error (%)" * (m == 80), title=f"m = {m}")
        axes.set_yticks([0.1, 0.3, 1, 3], ["0.1", "0.3", "1", "3"])
        axes.legend(fontsize=8)
    figure.savefig(ROOT / "docs" / "images" / "work_precision.png", dpi=120)


def growth_with_size():
    header("cells", "counts", "ms a pass", "factor", "memory factor", "kB a cell")
    for cells, size, dim in [
        ("quadrilateral", 0.004, 2),
        ("triangle", 0.00608, 2),
        ("hexahedron", 0.0328, 3),
        ("tetrahedron", 0.0545, 3),
    ]:
        # The same number of steps, so that both include the preconditioner's set-ups alike.
        small, large = (
            ours(cells, h, steps=12 if dim == 3 else 40) for h in (size * 10 ** (1 / dim), size)
        )
        times = [1e3 * run["seconds"] / run["passes"] for run in (small, large)]
        to_tenfold = 10 * small["cells"] / large["cells"]
        row(
            cells,
            f"{small['cells']:,} and {large['cells']:,}",
            f"{times[0]:.0f} and {times[1]:.0f}",
            f"{times[1] / times[0] * to_tenfold:.1f}",
            f"{large['bytes'] / small['bytes'] * to_tenfold:.1f}",
            f"{large['bytes'] / large['cells'] / 1e3:.2f}",
        )
    header("ranks", "peak memory after 1,000 steps over that after 200")
    for ranks in (1, 2):
        run = ours("quadrilateral", 0.02, ranks, step=0.001)
        row(ranks, f"{run['bytes'] / run['bytes_after_a_fifth']:.3f}")


def two_ranks():
    def seconds(ranks, shift):
        return ours("quadrilateral", 0.0073, ranks, shift=shift)["seconds"]

    def two_separate_runs(shift):
        with ThreadPoolExecutor() as pool:
            return max(pool.map(seconds, [1, 1], [shift, shift])) / 2

    header("case", "seconds on 1 core", "on 2", "speed-up", "its range")
    for name, shift, on_two_cores in [
        ("tumour in the centre", 0, partial(seconds, 2)),
        ("tumour off centre", 0.6, partial(seconds, 2)),
        ("two separate runs: the machine's limit", 0, two_separate_runs),
    ]:
        # In turns, since a shared machine's speed drifts.
        one, two = np.transpose([(seconds(1, shift), on_two_cores(shift)) for _ in range(5)])
        low, middle, high = np.quantile(one / two, [0, 0.5, 1])
        medians = (f"{np.median(times):.1f}" for times in (one, two))
        row(name, *medians, f"{middle:.2f}", f"{low:.2f} to {high:.2f}")


def shares():
    for ranks in (1, 2):
        print(python("-m", "benchmarks.shares", ranks=ranks), end="", flush=True)


def flower():
    def seconds(ranks):
        with TemporaryDirectory() as out:
            start = time.perf_counter()
            python("demos/flower2d.py", "--out", out, ranks=ranks)
            return time.perf_counter() - start

    seconds(1)  # fills the cache of compiled forms
    header("ranks", "seconds from start to picture")
    for ranks in (1, 2, 8):
        row(ranks, f"{seconds(ranks):.1f}")


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (work_precision, growth_with_size, two_ranks, shares, flower)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
