"""Accuracy and cost with G = 1."""

import numpy as np
import pytest

from femtumor.exact import Annulus, Ellipsoid
from verification import shapes
from verification.tools import Run, cube, graded_square, line, order, radii, square, squeezed_square

SIZES = (0.16, 0.08, 0.04)
AXES = (0.9, 0.6, 0.5)


def converged(m, mesh, **time):
    errors = np.array([shapes.ellipsoid(m, mesh(size), **time) for size in SIZES])
    assert order(SIZES, errors[:, 0]) >= 0.9
    return errors[-1]


@pytest.mark.parametrize("m", [1.5, 3, 80, 1000, np.inf])
def test_ellipse_on_triangles(m):
    assert np.all(converged(m, square) <= [0.006, 0.015])


@pytest.mark.parametrize("m", [1.5, 3, 40])
def test_ellipse_with_the_linear_scheme(m):
    assert np.all(converged(m, square, scheme="linear") <= [0.006, 0.015])


@pytest.mark.parametrize("m", [3, np.inf])
def test_ellipse_on_distorted_meshes(m, tmp_path):
    assert np.all(converged(m, squeezed_square) <= [0.012, 0.015])
    # The few coarsest cells at the front set the error, which makes a fitted order erratic.
    coarse, fine = (shapes.ellipsoid(m, graded_square(size, tmp_path)) for size in (0.16, 0.04))
    assert np.all(fine <= [0.006, 0.015])
    assert np.all(fine < coarse / 2.5)


@pytest.mark.parametrize("m", [80, np.inf])
def test_ellipsoid_on_tetrahedra(m):
    assert np.all(shapes.ellipsoid(m, {**shapes.BALL, "size": 0.14}, AXES) <= [0.05, 0.045])


@pytest.mark.parametrize("scheme", ["iterated", "linear"])
@pytest.mark.parametrize(
    ("mesh", "axes", "bound"),
    [
        (line(3, 0.05), (1,), 0.01),
        (square(0.1, cells="quadrilateral"), (1, 0.5), 0.015),
        (cube(0.1, cells="hexahedron"), AXES, 0.025),
        (cube(0.2), AXES, 0.07),
    ],
)
def test_both_schemes_on_other_cells(scheme, mesh, axes, bound):
    assert shapes.ellipsoid(5, mesh, axes, scheme=scheme)[0] < bound


@pytest.mark.parametrize("scheme", ["iterated", "linear"])
@pytest.mark.parametrize("dim", [2, 3])
def test_radial_meshes(scheme, dim):
    ball, rest = Ellipsoid([1] * dim, 10), [0] * (dim - 1)
    run = Run(
        mesh=radii(dim, 2, 0.02),
        model={"m": 10},
        initial={"pressure": lambda r: ball.pressure(r, *rest, t=0)},
        time={"end": 1, "scheme": scheme},
    ).finished()
    assert run.error("density", lambda r: ball.density(r, *rest, t=1)) < 0.004
    assert run.error("pressure", lambda r: ball.pressure(r, *rest, t=1)) < 0.01


def test_cost_does_not_depend_on_m():
    runs = [shapes.ellipsoid_run(m, square(0.06)).finished() for m in (80, 1000, 1e6, np.inf)]
    solves = [run["passes"].sum() for run in runs]
    assert max(solves[1:]) <= 1.3 * solves[0]


@pytest.mark.parametrize("m", [1.5, 3, 80, np.inf])
@pytest.mark.parametrize("cells", ["triangle", "quadrilateral"])
def test_time_error_is_below_space_error(m, cells):
    mesh = square(0.08, cells=cells)
    automatic, fine = (
        shapes.ellipsoid_run(m, mesh, time=t).finished() for t in ({}, {"step": 0.005})
    )
    gap = automatic.simulation.field("density") - fine.simulation.field("density")
    assert fine.integral(np.abs(gap)) / fine["mass"][-1] < shapes.ellipsoid_errors(fine, m)[0]


@pytest.mark.parametrize("m", [80, np.inf])
@pytest.mark.parametrize(("mesh", "size"), [(square, 0.05), (squeezed_square, 0.03)])
def test_pressure_and_velocity_are_those_of_the_output_time(m, mesh, size):
    """A step's mean pressure would be 5 % low with this step."""
    run = shapes.ellipsoid_run(m, mesh(size), time={"step": 0.1}).finished()
    assert shapes.ellipsoid_errors(run, m)[1] < 0.025
    exact, centres = Ellipsoid((1, 0.5), m), run.simulation.centres[:, :2]
    axes = exact.semi_axes(1)
    inner = ((centres / axes) ** 2).sum(axis=1) < 0.7
    velocity = 2 * exact.pressure(0, 0, t=1) * centres[inner] / axes**2
    found = run.simulation.field("velocity")[inner, :2]
    assert np.abs(found - velocity).sum() < 0.03 * np.abs(velocity).sum()


def test_the_obstacle_reference_is_right_for_an_annulus():
    x = (np.arange(512) + 0.5) / 128 - 2
    inner, outer = Annulus(0.6, 1).radii(0.8)
    r = np.hypot(x[:, None], x)
    density = shapes.obstacle_solution(shapes.ring, 0.8)
    assert density[(r < inner - 0.01) | (r > outer + 0.01)].max() < 1e-9
    assert density[(r > inner + 0.01) & (r < outer - 0.01)].min() > 1 - 1e-9


def test_flower_solves_the_obstacle_problem():
    assert shapes.against_obstacle(shapes.flower, (1, 2), 0.05)[0].max() <= 0.01


@pytest.mark.parametrize("start", [shapes.ring, shapes.two_discs])
def test_holes_close_and_discs_merge(start):
    errors, run = shapes.against_obstacle(start, (1.2,), 0.05)
    assert errors[0] <= 0.01
    middle = np.linalg.norm(run.simulation.centres, axis=1) < 0.1
    assert run.simulation.field("density")[middle].min() > 0.9999


@pytest.mark.parametrize(("rings", "end"), [([(0.6, 1)], 0.8), ([(0.6, 0.9), (1.5, 1.8)], 0.6)])
def test_radii_of_annuli(rings, end):
    assert shapes.annuli(rings, end, 0.0125) <= 0.01
