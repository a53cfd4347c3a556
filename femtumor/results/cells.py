"""The five cell types, as XDMF and VTK know them."""

from typing import NamedTuple


class CellType(NamedTuple):
    xdmf: str
    vtk: int
    from_dolfinx: tuple[int, ...]  # VTK walks round a face; DOLFINx counts in tensor order
    mirrored: tuple[int, ...]  # the order that turns a VTK cell inside out
    axes: tuple[int, ...]  # the vertices that, seen from the first, span a VTK cell
    share: float  # the cell's part of the parallelepiped on those axes


CELL_TYPES = {
    "interval": CellType("Polyline", 3, (0, 1), (1, 0), (1,), 1),
    "triangle": CellType("Triangle", 5, (0, 1, 2), (0, 2, 1), (1, 2), 1 / 2),
    "quadrilateral": CellType("Quadrilateral", 9, (0, 1, 3, 2), (0, 3, 2, 1), (1, 3), 1),
    "tetrahedron": CellType("Tetrahedron", 10, (0, 1, 2, 3), (0, 2, 1, 3), (1, 2, 3), 1 / 6),
    "hexahedron": CellType(
        "Hexahedron", 12, (0, 1, 3, 2, 4, 5, 7, 6), (4, 5, 6, 7, 0, 1, 2, 3), (1, 3, 4), 1
    ),
}
