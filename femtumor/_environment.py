"""Settings that MPI and BLAS read once, when they start."""

import os


def prepare_environment() -> None:
    """Keep BLAS to one thread a rank, and stop ranks from spinning when they share cores."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if int(os.environ.get("MPI_LOCALNRANKS", "1")) > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
