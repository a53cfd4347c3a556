"""What `run_gmsh` can be asked to do. Only the Gmsh process imports this."""

import gmsh
import numpy as np

from femtumor.geometry.gmsh_model import extract, limit_size
from femtumor.geometry.raw import RawMesh


def box(bounds: tuple[tuple[float, float], ...], size: float) -> RawMesh:
    """A rectangle or a box. It is meshed at unit size, as OpenCASCADE's tolerance is absolute."""
    low, high = np.transpose(bounds)
    unit = (high - low).max()
    if len(bounds) == 2:
        gmsh.model.occ.addRectangle(0, 0, 0, *(high - low) / unit)
    else:
        gmsh.model.occ.addBox(0, 0, 0, *(high - low) / unit)
    raw = _mesh_shape(len(bounds), size / unit)
    share = raw.points[:, : len(bounds)] / ((high - low) / unit)
    raw.points[:, : len(bounds)] = low * (1 - share) + high * share
    return raw


def ball(dim: int, radius: float, size: float) -> RawMesh:
    """A disc or a ball about the origin."""
    if dim == 2:
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    else:
        gmsh.model.occ.addSphere(0, 0, 0, 1)
    raw = _mesh_shape(dim, min(size / radius, 1))
    raw.points *= radius
    return raw


def _mesh_shape(dim: int, size: float) -> RawMesh:
    gmsh.model.occ.synchronize()
    limit_size(size)
    gmsh.model.mesh.generate(dim)
    return extract()
