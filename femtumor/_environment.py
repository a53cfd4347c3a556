"""What the launcher and the machine tell us, and settings that MPI and BLAS read at start."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path


def prepare_environment() -> None:
    """Keep BLAS to one thread a rank, and stop ranks from spinning when they share cores."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    ranks = _number("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE") or 1
    if ranks > 1 and ranks > usable_cores():
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
        os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")


def usable_cores() -> float:
    """The cores that this node's ranks share."""
    cores = os.cpu_count() or 1
    with suppress(AttributeError, OSError):  # macOS has no affinity
        # A launcher that binds each rank to one core keeps the whole set for itself.
        cores = len(os.sched_getaffinity(0) | os.sched_getaffinity(os.getppid()))
    return min(cores, cpu_quota(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")))


def cpu_quota(root: Path, membership: Path) -> float:
    """The tightest limit, in cores, of this process's control groups (version 1 or 2)."""
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(name.lstrip("/"))
                groups |= {group, *group.parents}
    limit = math.inf
    for group in groups:
        old = [root / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for files in ([root / group / "cpu.max"], old):
            with suppress(OSError, ValueError):  # absent, or "max"
                quota, period = (int(word) for file in files for word in file.read_text().split())
                if quota > 0:
                    limit = min(limit, quota / period)
    return limit


def launched_as() -> tuple[int, int]:
    """This process's rank and the number of ranks, by the launcher's word; (0, 1) without one."""
    for rank, size in (("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("PMI_RANK", "PMI_SIZE")):
        if count := _number(size):
            return _number(rank) or 0, count
    # Only srun sets the step's size. A batch script has SLURM_NTASKS, yet is a single process,
    # and so is a command typed in the shell of `srun --pty`.
    if "SLURM_PTY_PORT" not in os.environ and (count := _number("SLURM_STEP_NUM_TASKS")):
        return _number("SLURM_PROCID") or 0, count
    return 0, 1


def is_first_rank() -> bool:
    """Whether this is the process that talks to the user. Does not start MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
        return bool(mpi.COMM_WORLD.rank == 0)
    return launched_as()[0] == 0


def _number(*names: str) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)
