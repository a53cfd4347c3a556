"""Closed curves in a plane and closed surfaces in space, and the mesh of what they enclose."""

from math import factorial
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from femtumor._arrays import Floats, Integers
from femtumor._errors import FemtumorError
from femtumor.geometry.gmsh_process import GmshError, run_gmsh
from femtumor.geometry.raw import RawMesh, check_size, node_set_keys, spell_point


class Shell(NamedTuple):
    points: Floats
    facets: Integers  # segments or triangles, all facing the same way
    neighbours: Integers  # pairs of facets
    volume: float
    around: tuple[int, ...] = ()  # the shells that enclose this one, from the outside in

    @property
    def is_cavity(self) -> bool:
        return len(self.around) % 2 == 1


def closed_shells(points: Floats, facets: Integers) -> list[Shell]:
    """The connected parts, largest first. Refuses facets that do not close."""
    facets = _distinct(facets)
    count = len(facets)
    pairs, agree = _neighbours(points, facets)
    # Each facet is two nodes of a graph, one for each way that it may face.
    one, other = pairs[:, 0], pairs[:, 1] + count * ~agree
    links = np.append(one, one + count), np.append(other, (other + count) % (2 * count))
    graph = coo_array((np.ones(len(links[0])), links), shape=(2 * count, 2 * count))
    front, back = connected_components(graph, directed=False)[1].reshape(2, count)
    facets = np.where((back < front)[:, None], facets[:, ::-1], facets)
    part = np.minimum(front, back)
    shells = []
    for number in np.unique(part):
        rows = np.flatnonzero(part == number)
        nodes, local = np.unique(facets[rows], return_inverse=True)
        x = points[facets[rows]] - points[nodes].mean(axis=0)
        volume = abs(np.linalg.det(x).sum()) / factorial(points.shape[1])
        own_pairs = np.searchsorted(rows, pairs[part[pairs[:, 0]] == number])
        shells.append(Shell(points[nodes], local.reshape(len(rows), -1), own_pairs, volume))
    shells = sorted((shell for shell in shells if shell.volume > 0), key=lambda s: -s.volume)
    if not shells:
        raise FemtumorError("its surface encloses no volume. Export a solid body.")
    return [
        shell._replace(around=tuple(j for j in range(i) if _encloses(shells[j], shell)))
        for i, shell in enumerate(shells)
    ]


def enclosed(shells: list[Shell]) -> float:
    return sum(-shell.volume if shell.is_cavity else shell.volume for shell in shells)


def fill(shells: list[Shell], size: float | None, max_cells: int) -> RawMesh:
    """Simplices between the shells, which keep their facets and are numbered as boundaries."""
    if size is None:
        longest = max(np.ptp(shell.points[shell.facets], axis=1).max() for shell in shells)
        check_size(enclosed(shells), shells[0].points.shape[1], longest, max_cells, "its facets")
    bodies = [
        [i, *(j for j, inner in enumerate(shells) if inner.around[-1:] == (i,))]
        for i, shell in enumerate(shells)
        if not shell.is_cavity
    ]
    try:
        raw = run_gmsh("fill", [(shell.points, shell.facets) for shell in shells], bodies, size)
        if raw.dim != shells[0].points.shape[1]:
            raise GmshError("Gmsh made no cells.")
    except GmshError as error:
        raise GmshError(
            "its inside cannot be meshed, most likely because its surface crosses itself. "
            f"Repair it, as with MeshLab or Blender. {error}"
        ) from None
    return raw


def _distinct(facets: Integers) -> Integers:
    """Without collapsed facets and copies. Two back to back, where bodies touch, cancel."""
    facets = facets[np.diff(np.sort(facets, axis=1), axis=1).all(axis=1)]
    _, first, copy_of = np.unique(node_set_keys(facets), return_index=True, return_inverse=True)
    if facets.shape[1] == 3:
        sense = np.sign(np.roll(facets, 1, axis=1) - facets).prod(axis=1)
        first = first[np.bincount(copy_of, sense, len(first)) != 0]
    return facets[np.sort(first)]


def _neighbours(points: Floats, facets: Integers) -> tuple[Integers, np.ndarray]:
    """The two facets at each edge (each node, for curves), and whether they face the same way."""
    width = facets.shape[1]
    if width == 3:
        joints = facets[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
        sense = joints[:, 0] < joints[:, 1]
    else:
        joints, sense = facets.reshape(-1, 1), np.arange(facets.size) % 2 == 0
    keys = node_set_keys(joints)
    _, first, uses = np.unique(keys, return_index=True, return_counts=True)
    for faulty, fault, mend in (
        (uses == 1, "is open: {} edges belong to one triangle only", "Close its holes"),
        (
            uses > 2,
            "touches itself: {} edges belong to more than two triangles",
            "Unite its bodies",
        ),
    ):
        if faulty.any():
            place = spell_point(points[joints[first[faulty][0]]].mean(axis=0))
            raise FemtumorError(
                f"its surface {fault.format(f'{faulty.sum():,}')}, as near {place}, so it has no "
                f"inside to mesh. {mend}, as with MeshLab or Blender."
            )
    order = np.argsort(keys, kind="stable").reshape(-1, 2)
    return order // width, sense[order[:, 0]] != sense[order[:, 1]]


def _encloses(outer: Shell, inner: Shell) -> bool:
    """By the angle under which `outer` is seen from a point of `inner`."""
    if (inner.points.min(axis=0) < outer.points.min(axis=0)).any():
        return False
    if (inner.points.max(axis=0) > outer.points.max(axis=0)).any():
        return False
    rays = outer.points[outer.facets] - inner.points[inner.facets[0]].mean(axis=0)
    rays /= np.maximum(np.linalg.norm(rays, axis=2, keepdims=True), np.finfo(float).tiny)
    cosines = (rays * np.roll(rays, 1, axis=1)).sum(axis=2)
    across = cosines[:, 0] if rays.shape[1] == 2 else 1 + cosines.sum(axis=1)
    return bool(abs(np.arctan2(np.linalg.det(rays), across).sum()) > 1.5 * np.pi)
