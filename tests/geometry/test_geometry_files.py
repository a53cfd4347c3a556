"""Files that are meshed here: scripts, CAD and STL."""

import logging
from math import pi

import numpy as np
import pytest
import pyvista
from geometry_tools import CUBE, OCC, SQUARE, boundary_measure, domain_of, saved, volumes, written

from femtumor import FemtumorError


def side(domain):
    """The side of the equilateral triangle of the mean area."""
    return np.sqrt(volumes(domain).mean() * 4 / np.sqrt(3))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_scripts_as_editors_save_them(encoding, tmp_path):
    (tmp_path / "côtés").mkdir()
    written(tmp_path / "côtés/carré.geo", "// déjà\r\n" + SQUARE.replace("\n", "\r\n"), encoding)
    script = '// Include "x.geo";\r\nInclude "côtés\\carré.geo";\r\nPhysical Surface("é") = {1};'
    domain = domain_of(written(tmp_path / "l'été 1.GEO", script, encoding), size=0.5)
    assert volumes(domain) @ domain.cells_in("é", "key") == pytest.approx(1)


@pytest.mark.parametrize(
    ("more", "size", "expected", "said"),
    [
        ("", 0.25, 0.25, ""),
        ("MeshSize{:} = 0.3; Mesh.MeshSizeMin = 0.2; Mesh.MeshSizeFactor = 2;", 0.05, 0.05, ""),
        ("Mesh.MeshSizeMax = 0.02; Mesh.ElementOrder = 2; Mesh 2; Exit;", 0.1, 0.1, ""),
        ("MeshSize{:} = 0.05;", None, 0.05, ""),
        ("MeshSize{:} = 0.1; Mesh 2; RefineMesh;", None, 0.05, ""),
        ("MeshSize{:} = 0.05;", 0.2, 0.05, "has no effect"),
        ("Transfinite Curve{:} = 3; Transfinite Surface{1};", 0.1, 0.5, "Transfinite"),
    ],
)
def test_how_size_combines_with_a_scripts_own(more, size, expected, said, tmp_path, caplog):
    domain = domain_of(written(tmp_path / "a.geo", SQUARE + more), size=size)
    assert side(domain) == pytest.approx(expected, rel=0.1)
    assert said in caplog.text if said else not caplog.text


@pytest.mark.parametrize(
    ("script", "size"),
    [
        (SQUARE, 1e-9),
        (CUBE, 1e-3),
        (SQUARE + "MeshSize{:} = 1e-9;", None),
        (SQUARE + 'Field[1] = MathEval; Field[1].F = "3e-4"; Background Field = 1;', 0.1),
    ],
)
def test_too_many_cells_are_refused_before_meshing(script, size, tmp_path):
    with pytest.raises(FemtumorError, match=r"would give about.*max_cells"):
        domain_of(written(tmp_path / "a.geo", script), size=size)


def test_the_limit_counts_the_body_and_not_its_box(tmp_path):
    thin = (
        SQUARE
        + "Dilate {{0, 0, 0}, {10, 0.2, 1}} {Surface{1};}"
        + "Rotate {{0, 0, 1}, {0, 0, 0}, 0.8} {Surface{1};}"
    )
    domain = domain_of(written(tmp_path / "a.geo", thin), size=0.05, max_cells=2500)
    assert side(domain) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(("shift", "union"), [(0.5, 1.75), (1, 2)])
def test_bodies_that_overlap_or_touch_are_joined(shift, union, tmp_path, caplog):
    script = (
        CUBE
        + f"""Box(2) = {{{shift}, 0.5, 0, 1, 1, 1}}; Physical Surface("end") = {{2}};
        Physical Volume("a") = {{1}}; Physical Volume("b") = {{2}};"""
    )
    domain = domain_of(written(tmp_path / "a.geo", script), size=0.5)
    assert volumes(domain).sum() == pytest.approx(union)
    assert [volumes(domain) @ domain.cells_in(n, "key") for n in "ab"] == pytest.approx([1, 1])
    assert boundary_measure(domain) == pytest.approx(2 * union + 2 * (2.5 + shift))
    assert boundary_measure(domain, "end") == pytest.approx(0.5)
    assert not caplog.text


def test_joining_keeps_a_scripts_structured_mesh(tmp_path):
    script = (
        OCC
        + """Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence;
        Transfinite Curve{:} = 4; Transfinite Surface{:}; Recombine Surface{:};"""
    )
    assert domain_of(written(tmp_path / "a.geo", script)).cells.shape == (18, 4)


def test_an_overlap_in_gmshs_own_kernel_is_reported(tmp_path, caplog):
    script = SQUARE + "Translate {0.43, 0.37, 0} { Duplicata { Surface{1}; } }"
    domain_of(written(tmp_path / "a.geo", script), size=0.2)
    assert "overlap" in caplog.text


def test_a_body_in_no_group_is_left_out_with_a_warning(tmp_path, caplog):
    script = (
        OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0, 0, 0, 1}; Physical Surface(1) = {1};"
    )
    assert volumes(domain_of(written(tmp_path / "a.geo", script))).sum() == pytest.approx(1)
    assert "left out Surface 2" in caplog.text


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (SQUARE + "Line(5) = {1, 2", r"a\.geo', line \d+: syntax error"),
        (SQUARE + 'Include "gone.geo";', r"gone\.geo"),
        ('Include "a.geo";', "includes itself"),
        ('For i In {1:1e9}\nPrintf("' + "on and " * 100 + '");\nEndFor', "Gmsh stopped"),
        ("// nothing", "defines no"),
        (SQUARE + "Delete { Surface{1}; }", "only lines"),
    ],
)
def test_faulty_scripts_are_refused(script, message, tmp_path):
    with pytest.raises(FemtumorError, match=message):
        domain_of(written(tmp_path / "a.geo", script), size=0.5)


@pytest.mark.parametrize("suffix", [".step", ".brep"])
def test_cad_bodies_are_joined_and_numbered(suffix, tmp_path, capfd):
    path = saved(tmp_path / f"a{suffix}", CUBE + "Box(2) = {1, 0, 0, 2, 1, 1};", 1)
    capfd.readouterr()
    domain = domain_of(path.rename(tmp_path / f"pièce 1{suffix.upper()}"), size=0.5)
    assert volumes(domain) @ domain.cells_in("2", "key") == pytest.approx(2)
    assert boundary_measure(domain) == pytest.approx(14)
    assert boundary_measure(domain, "1") == pytest.approx(1)
    assert capfd.readouterr() == ("", "")


def test_a_body_exported_as_its_faces_is_closed(tmp_path):
    path = saved(tmp_path / "a.step", CUBE + "Delete { Volume{1}; }", 1)
    assert volumes(domain_of(path, size=0.5)).sum() == pytest.approx(1)


def box(*bounds):
    mesh = pyvista.Box(bounds=bounds).triangulate()
    return mesh.points[mesh.regular_faces]


def stl(path, triangles, binary=True):
    if binary:
        records = [np.append([0, 0, 0], t).astype("<f4").tobytes() + b"\0\0" for t in triangles]
        head = b"solid, yet binary".ljust(80) + len(records).to_bytes(4, "little")
        path.write_bytes(head + b"".join(records))
        return path
    facets = (
        "facet normal 0 0 0\r\nouter loop\r\n"
        + "".join(f"vertex {x} {y} {z}\r\n" for x, y, z in t)
        + "endloop\r\nendfacet\r\n"
        for t in triangles
    )
    return written(path, f"solid é\r\n{''.join(facets)}endsolid é", "utf-8-sig")


UNIT = box(0, 1, 0, 1, 0, 1)


@pytest.mark.parametrize(("binary", "scale"), [(True, 1e3), (False, 1e-3)])
def test_size_governs_an_stl_and_its_edges_stay_sharp(binary, scale, tmp_path):
    untidy = scale * np.array([*UNIT[:5], *UNIT[5:, ::-1], UNIT[0], UNIT[0, [0, 0, 1]]])
    domain = domain_of(stl(tmp_path / "é.STL", untidy, binary), size=0.15 * scale)
    assert volumes(domain).sum() / scale**3 == pytest.approx(1)
    assert len(domain.cells) == pytest.approx(5 / 0.15**3, rel=0.3)


def test_a_fine_stl_is_coarsened(tmp_path):
    pyvista.Icosphere(nsub=4).save(tmp_path / "a.stl")
    domain = domain_of(tmp_path / "a.stl", size=0.25)
    assert volumes(domain).sum() == pytest.approx(4 * pi / 3, rel=0.04)
    assert len(domain.cells) < 2500


def test_a_scan_with_tiny_triangles_is_meshed_anew(tmp_path, caplog):
    image = pyvista.ImageData(dimensions=(17, 17, 17), origin=(-8, -8, -8))
    image["r"] = np.linalg.norm(image.points, axis=1)
    image.contour([7.0001]).save(tmp_path / "a.stl")  # it passes just beside many grid points
    domain = domain_of(tmp_path / "a.stl", size=2)
    assert volumes(domain).sum() == pytest.approx(4 * pi / 3 * 7**3, rel=0.06)
    assert len(domain.cells) < 1500
    assert not caplog.text


def test_stl_shells_are_bodies_or_cavities(tmp_path, caplog):
    caplog.set_level(logging.INFO, "femtumor")
    shells = [*box(-1, 2, -1, 2, -1, 2), *UNIT, *box(3, 5, 0, 1, 0, 1)]
    domain = domain_of(stl(tmp_path / "a.stl", shells), size=0.7)
    assert volumes(domain).sum() == pytest.approx(28)
    assert [boundary_measure(domain, n) for n in "123"] == pytest.approx([54, 10, 6])
    assert "1 of its 3 shells" in caplog.text


def test_an_stl_that_touches_itself_keeps_its_triangles(tmp_path, caplog):
    voxels = np.ones((2, 2, 3), dtype=int)
    voxels[0, 0, 1] = voxels[1, 1, 1] = 0
    image = pyvista.ImageData(dimensions=(3, 3, 4)).extract_cells(np.flatnonzero(voxels.T))
    faces = [
        cell.points for solid in image.cast_to_unstructured_grid().cell for cell in solid.faces
    ]
    keys = [tuple(face.mean(axis=0)) for face in faces]
    outer = [face for face, key in zip(faces, keys, strict=True) if keys.count(key) == 1]
    triangles = [face[list(half)] for face in outer for half in ((0, 1, 2), (1, 3, 2))]
    assert volumes(domain_of(stl(tmp_path / "a.stl", triangles), size=1)).sum() == pytest.approx(10)
    assert "keeps its own triangles" in caplog.text


def test_stl_bodies_that_overlap_are_reported(tmp_path, caplog):
    domain_of(stl(tmp_path / "a.stl", [*UNIT, *np.add(UNIT, [0.43, 0.31, 0.52])]), size=0.5)
    assert "overlap" in caplog.text


@pytest.mark.parametrize("binary", [True, False])
def test_faulty_stl_files_are_refused(binary, tmp_path):
    with pytest.raises(FemtumorError, match=r"a\.stl.*is open: 3 edges"):
        domain_of(stl(tmp_path / "a.stl", UNIT[1:], binary))
    path = stl(tmp_path / "a.stl", UNIT, binary)
    with pytest.raises(FemtumorError, match="max_cells"):
        domain_of(path, size=1e-3)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(FemtumorError, match="cut off"):
        domain_of(path)
