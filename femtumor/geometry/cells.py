"""Geometry of affine cells, whose vertices are in Basix's order."""

from math import factorial

import basix
import numpy as np

from femtumor._arrays import Floats, Integers, Mask


def reference_vertices(kind: str) -> Floats:
    return np.asarray(basix.geometry(basix.CellType[kind]), dtype=float)


def facet_vertices(kind: str) -> Integers:
    return np.array(basix.topology(basix.CellType[kind])[-2])


def is_simplex(vertices: int, dim: int) -> bool:
    return vertices == dim + 1


def edge_vectors(points: Floats, cells: Integers) -> Floats:
    """(cell, edge, axis): a cell is its first vertex plus reference coordinates times these."""
    dim = points.shape[1]
    ends = [1, 2, 3] if is_simplex(cells.shape[1], dim) else [1, 2, 4]
    return points[cells[:, ends[:dim]]] - points[cells[:, :1]]


def signed_volumes(points: Floats, cells: Integers) -> Floats:
    dim = points.shape[1]
    share = 1 / factorial(dim) if is_simplex(cells.shape[1], dim) else 1
    return share * np.linalg.det(edge_vectors(points, cells))


def qualities(points: Floats, cells: Integers) -> Floats:
    """The mean ratio: 1 for an equilateral simplex, a square or a cube, and 0 for a flat cell."""
    dim = points.shape[1]
    edges = edge_vectors(points, cells)
    if is_simplex(cells.shape[1], dim):
        edges = np.linalg.inv(np.linalg.cholesky(np.eye(dim) + 1)) @ edges
    squares = np.maximum((edges**2).sum(axis=(1, 2)), np.finfo(float).tiny)
    return dim * np.abs(np.linalg.det(edges)) ** (2 / dim) / squares


def contain(points: Floats, cells: Integers, probes: Floats, margin: float = 1e-9) -> Mask:
    """Whether each cell holds the probe in the same row."""
    matrices = edge_vectors(points, cells).transpose(0, 2, 1)
    local = np.linalg.solve(matrices, (probes - points[cells[:, 0]])[..., None])[..., 0]
    reach = local.sum(axis=1) if is_simplex(cells.shape[1], points.shape[1]) else local.max(axis=1)
    return (local.min(axis=1) >= -margin) & (reach <= 1 + margin)
