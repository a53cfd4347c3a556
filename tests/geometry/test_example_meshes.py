import numpy as np
import pytest
from geometry_tools import boundary_measure, volumes
from launching import ROOT
from mpi4py import MPI

from femtumor import Case
from femtumor.geometry import build_domain, initial_density

# Each start's mass, and the length or area of a named boundary.
EXPECTED = {
    "flower": (0.9 * 3 * np.pi / 8, "left", 4),
    "two_squares": (0.99 * 0.65, "top", 4),
    "duct": (np.pi * 0.25**2, "outlet", 0.6),
    "obstacles": (np.pi * 0.4**2, "obstacles", 12 * np.pi * (0.24 + 0.2)),
    "two_tissues": (np.pi * 0.45**2, "boundary", 16),
    "organ": (4 * np.pi / 3 * 0.42**3, None, None),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_an_example_starts_as_it_says_without_a_warning(name, caplog):
    mass, boundary, measure = EXPECTED[name]
    case = Case.from_file(ROOT / "meshes" / f"{name}.toml")
    domain = build_domain(case.mesh, MPI.COMM_WORLD)
    density = initial_density(domain, case.initial, np.sqrt, saturating=True)
    assert density @ volumes(domain) == pytest.approx(mass, rel=1e-3)
    assert all(domain.facets_in(name, "key").any() for name in case.boundaries)
    assert all(domain.cells_in(name, "key").any() for name in case.regions)
    if boundary:
        assert boundary_measure(domain, boundary) == pytest.approx(measure, rel=0.01)
    assert not caplog.records
