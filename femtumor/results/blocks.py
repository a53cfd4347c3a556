"""HDF5 files in the input order, of which each rank writes and reads one block of rows.

h5py is serial. It only lays out a file's contiguous datasets, in memory; the ranks then write
plain bytes at the datasets' offsets. So HDF5 never holds a file open on disk, and never meets a
full one.
"""

import io
import math
from collections.abc import Buffer, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femtumor._arrays import Integers
from femtumor._parallel import on_root, together
from femtumor.results.files import discard, draft_of, publish, write_at, writing

type Array = NDArray[Any]


class InputOrder:
    """Moves rows between the ranks that own them and equal blocks of the input order."""

    def __init__(self, comm: MPI.Comm, index: Integers) -> None:
        self._comm = comm
        self.total: int = comm.allreduce(int(index.max(initial=-1)) + 1, op=MPI.MAX)
        edges = np.arange(comm.size + 1) * self.total // comm.size
        self.rows = slice(int(edges[comm.rank]), int(edges[comm.rank + 1]))
        self._sorting = np.argsort(index)
        ascending = index[self._sorting].astype(np.int64)
        self._sent = np.diff(np.searchsorted(ascending, edges))
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)
        self._places = self._exchange(ascending, self._sent, self._received) - self.rows.start

    def to_block(self, owned: Array, unowned: Array | float = 0) -> Array:
        """This rank's block. Rows that no rank owns are `unowned`. Collective."""
        block = np.full((self.rows.stop - self.rows.start, *owned.shape[1:]), unowned, owned.dtype)
        block[self._places] = self._exchange(owned[self._sorting], self._sent, self._received)
        return block

    def from_block(self, block: Array) -> Array:
        """The rows that this rank owns. Collective."""
        ascending = self._exchange(block[self._places], self._received, self._sent)
        owned = np.empty_like(ascending)
        owned[self._sorting] = ascending
        return owned

    def _exchange(self, rows: Array, sent: Integers, received: Integers) -> Array:
        width = math.prod(rows.shape[1:])
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result


def write_blocks(
    path: Path,
    comm: MPI.Comm,
    datasets: Mapping[str, tuple[InputOrder, Array]],
    attributes: Mapping[str, Any],
) -> None:
    """Write each rank's blocks to one file, which appears whole or not at all. Collective."""
    draft = draft_of(path)

    def lay_out() -> dict[str, int]:
        header = io.BytesIO()
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        # One block holds all metadata, so that the header ends before the first dataset.
        with h5py.File(header, "w", meta_block_size=4096 + 1024 * len(datasets)) as file:
            file.attrs.update(attributes)
            offsets = {
                name: file.create_dataset(
                    name,
                    (order.total, *block.shape[1:]),
                    block.dtype,
                    dcpl=properties.copy(),
                    fill_time="never",
                ).id.get_offset()
                for name, (order, block) in datasets.items()
            }
            size = file.id.get_filesize()
        with writing(path), draft.open("wb") as target:
            target.write(header.getvalue())
            target.truncate(size)
        return offsets

    try:
        offsets = on_root(comm, lay_out)
        pieces: list[tuple[int, Buffer]] = [
            (offsets[name] + order.rows.start * block[0].nbytes, block.data)
            for name, (order, block) in datasets.items()
            if len(block)
        ]
        with together(comm), writing(path):
            write_at(draft, pieces)
        with together(comm), writing(path):
            if comm.rank == 0:
                publish(draft, path)
    finally:
        if comm.rank == 0:
            discard(draft)
