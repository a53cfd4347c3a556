"""The same cases under real `mpirun`, compared cell by cell."""

from pathlib import Path

import numpy as np
import pytest
from launching import ROOT, python

CELLS = (
    "interval",
    "spherical",
    "triangle",
    "squeezed",
    "quadrilateral",
    "tetrahedron",
    "hexahedron",
)


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    found = {}
    for ranks in (1, 2, 3):
        out = tmp_path_factory.mktemp("ranks") / "fields.npz"
        script = Path(__file__).with_name("many_cases.py")
        python(script, out, *(CELLS if ranks < 3 else ["few cells"]), ranks=ranks, cwd=ROOT)
        with np.load(out) as file:
            found[ranks] = dict(file)
    return found


def test_ranks_agree(fields):
    assert len(fields[2]) >= 3 * 7 * len(CELLS)
    for ranks in (2, 3):
        for name, values in fields[ranks].items():
            gap = np.abs(values - fields[1][name]).sum() / (np.abs(fields[1][name]).sum() + 1e-3)
            assert gap < (1e-4 if "default" in name else 1e-8), (ranks, name)
