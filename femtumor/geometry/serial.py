"""A clean mesh on one process, and the file that keeps it for a resumed run."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from femtumor._arrays import Floats, Integers
from femtumor._errors import FemtumorError
from femtumor.geometry.cells import facet_vertices, qualities, signed_volumes
from femtumor.geometry.raw import Groups, Label, spell_bounds

FORMAT_VERSION = 1


@dataclass(frozen=True)
class SerialMesh:
    """Conforming affine cells of one kind, with their vertices in Basix's order."""

    kind: str
    points: Floats  # (n, dim): `origin + points @ axes` are the file's coordinates
    cells: Integers
    origin: Floats
    axes: Floats
    regions: Groups  # of cells
    boundaries: Groups  # of outer facets, each as cell * facets per cell + local facet

    def facet_nodes(self, facets: Integers) -> Integers:
        local = facet_vertices(self.kind)
        return self.cells[facets[:, None] // len(local), local[facets % len(local)]]

    def report(self) -> str:
        dim = self.points.shape[1]
        volumes = signed_volumes(self.points, self.cells)
        quality = qualities(self.points, self.cells)
        space = self.origin + self.points @ self.axes
        shown = (
            dim if np.array_equal(space[:, :dim], self.points) and not space[:, dim:].any() else 3
        )
        measure = ("length", "area", "volume")[dim - 1]
        regions = [
            f"  {label}: {len(cells):,} cells, {measure} {volumes[cells].sum():.6g}"
            for label, cells in self.regions.items()
        ]
        boundaries = [
            f"  {label}: {len(facets):,} facets"
            if len(facets)
            else f"  {label}: not on the boundary"
            for label, facets in self.boundaries.items()
        ]
        lines = [
            f"Mesh: {len(self.cells):,} {self.kind} cells and {len(self.points):,} nodes in {dim}D",
            f"Bounds: {spell_bounds(space.min(axis=0)[:shown], space.max(axis=0)[:shown])}",
            f"Total {measure}: {volumes.sum():.6g}; a cell's is {volumes.min():.3g} "
            f"to {volumes.max():.3g}",
            f"Quality (1 is regular, 0 is flat): worst {quality.min():.2g}, "
            f"median {np.median(quality):.2g}",
            "Regions:" if regions else "Regions: none",
            *regions,
            "Boundaries:",
            *boundaries,
        ]
        return "\n".join(lines)

    def save(self, path: Path) -> None:
        """Write a NumPy archive, whole or not at all."""
        header = {
            "format_version": FORMAT_VERSION,
            "kind": self.kind,
            "regions": list(self.regions),
            "boundaries": list(self.boundaries),
        }
        partial = path.with_name(path.name + ".partial")
        try:
            with partial.open("wb") as file:
                np.savez(
                    file,
                    *self.regions.values(),
                    *self.boundaries.values(),
                    header=json.dumps(header),
                    points=self.points,
                    cells=self.cells,
                    origin=self.origin,
                    axes=self.axes,
                )
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise FemtumorError(
                f"Cannot write {path}: {error.strerror}. Free some space, or use another folder."
            ) from error

    @classmethod
    def load(cls, path: Path) -> "SerialMesh":
        try:
            with path.open("rb") as file, np.load(file) as archive:
                header = json.loads(str(archive["header"]))
                if header["format_version"] != FORMAT_VERSION:
                    raise FemtumorError(
                        f"{path} has format {header['format_version']}, and this femtumor reads "
                        f"format {FORMAT_VERSION}. Resume with the version that began the run."
                    )
                members = (archive[f"arr_{i}"] for i in range(len(archive)))
                regions = {Label(*label): next(members) for label in header["regions"]}
                boundaries = {Label(*label): next(members) for label in header["boundaries"]}
                points, cells, origin, axes = (
                    archive[name] for name in ("points", "cells", "origin", "axes")
                )
        except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
            raise FemtumorError(
                f"The run's stored mesh {path} is missing or damaged. "
                "Restore it, or start again with --overwrite."
            ) from error
        return cls(header["kind"], points, cells, origin, axes, regions, boundaries)
