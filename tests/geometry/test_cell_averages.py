from functools import cache
from itertools import product
from math import factorial, pi

import numpy as np
import pytest
from geometry_tools import centres, domain_of, grid, start_of, volumes
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from femtumor import FemtumorError
from femtumor.geometry import cell_averages

KINDS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


@cache
def unit(kind):
    import dolfinx.mesh as dm

    if kind == "interval":
        return grid(1, 1 / 6)
    dim = 2 if kind in ("triangle", "quadrilateral") else 3
    create = dm.create_unit_square if dim == 2 else dm.create_unit_cube
    return domain_of(dolfinx=create(MPI.COMM_WORLD, *[(6, 4)[dim - 2]] * dim, dm.CellType[kind]))


def share_below(domain, normal, level):
    """The exact share of each cell where normal · x < level: the integral of a (box) spline."""
    heights = domain.points[domain.cells] @ normal
    dim = len(normal)
    powers = np.maximum(level - heights, 0) ** dim
    if heights.shape[1] == dim + 1:
        gaps = heights[:, None, :] - heights[:, :, None] + np.eye(dim + 1)
        return (powers / gaps.prod(axis=2)).sum(axis=1)
    signs = [(-1) ** sum(corner) for corner in product((0, 1), repeat=dim)]
    edges = heights[:, [1, 2, 4][:dim]] - heights[:, :1]
    return powers @ signs / (factorial(dim) * edges.prod(axis=1))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8)
@given(level=st.floats(0.1, 0.9), tilt=st.floats(0.01, 0.4))
def test_each_cut_cell_gets_its_exact_share(kind, level, tilt):
    domain = unit(kind)
    normal = np.array([1, tilt, 0.43 * tilt])[: domain.points.shape[1]]
    found = cell_averages(domain, lambda x: 1.0 * (x @ normal < level))
    error = np.abs(found - share_below(domain, normal, level)).max()
    assert error < (1e-5, 0.003, 0.012)[len(normal) - 1]
    assert found.min() >= 0
    assert found.max() <= 1


@pytest.mark.parametrize("kind", KINDS)
def test_constants_and_aligned_shapes_are_exact(kind):
    domain = unit(kind)
    assert (cell_averages(domain, lambda x: np.full(len(x), 0.3)) == 0.3).all()
    for inside in (np.less, np.less_equal):
        found = cell_averages(domain, lambda x, inside=inside: 1.0 * inside(x[:, 0], 0.5))
        assert np.array_equal(found, centres(domain)[:, 0] < 0.5)


@pytest.mark.parametrize("kind", KINDS)
def test_smooth_functions_and_kinks(kind):
    domain = unit(kind)
    smooth = cell_averages(domain, lambda x: np.exp(x.sum(axis=1)))
    assert smooth @ volumes(domain) == pytest.approx((np.e - 1) ** domain.points.shape[1], 1e-9)
    kink = cell_averages(domain, lambda x: np.maximum(x[:, 0] - 0.37, 0))
    assert kink @ volumes(domain) == pytest.approx(0.63**2 / 2, 1e-4)


@pytest.mark.parametrize(("symmetry", "power"), [("cylindrical", 1), ("spherical", 2)])
def test_radial_cells_are_weighted(symmetry, power):
    found = start_of(grid(1, 1, symmetry=symmetry), density="r < 0.3")
    assert found == pytest.approx([0.3 ** (power + 1)], abs=1e-5)


def test_many_cells_in_chunks_give_the_discs_area(caplog):
    domain = grid(2, 1 / 320)
    assert start_of(domain, density="r < 0.7") @ volumes(domain) == pytest.approx(
        pi * 0.49 / 4, 1e-6
    )
    assert not caplog.records


def test_a_pressure_start_averages_the_density_and_not_the_pressure():
    assert start_of(grid(1, 1), pressure="x") == pytest.approx([2 / 3], abs=1e-5)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ({"density": "x - 0.01"}, r"initial\.density is -0\.0.* negative"),
        ({"pressure": "x - 0.5"}, r"initial\.pressure is -0\.5 .* negative"),
        ({"density": "x > 2"}, r"initial\.density .*empty"),
        ({"density": "1.5 * (r < 0.05)"}, r"is 1\.5 .* above 1"),
        ({"density": "sqrt(x - 0.5)"}, r"initial\.density"),
        ({"region": "core"}, r"initial\.region"),
    ],
)
def test_bad_starts_are_refused(initial, message):
    with pytest.raises(FemtumorError, match=message):
        start_of(unit("triangle"), saturating=True, **initial)


def test_a_density_above_one_is_kept_at_finite_m():
    assert (start_of(unit("triangle"), density=1.5) == 1.5).all()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("radius", "coarse"), [(0.03, True), (0.12, True), (0.5, False)])
def test_a_shape_of_few_cells_draws_a_warning(dim, radius, coarse, caplog):
    start_of(grid(dim, 0.1, -0.6, 0.6), density=f"r < {radius}")
    assert ("too coarse" in caplog.text) == coarse
