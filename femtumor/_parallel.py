"""Failing together: an error on one rank is raised on all of them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from femtumor._errors import FemtumorError


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run rank-local code, then raise the lowest rank's `FemtumorError` on every rank.

    Collective. The block itself must hold no collective call.
    """
    failure = None
    try:
        yield
    except FemtumorError as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        message = comm.bcast(str(failure), root=first)
        raise failure if failure is not None and comm.rank == first else FemtumorError(message)


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 and give every rank its result, or its error. Collective."""
    with together(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)
