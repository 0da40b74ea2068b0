"""Settings of the whole process, made by the commands and by their own child processes."""

import ctypes
import sys

BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")  # in the environment


def keep_freed_memory() -> None:
    """Have glibc reuse large arrays' memory. Mapping it afresh takes a fifth of the run time."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        mallopt(-3, 32 << 20)  # M_MMAP_THRESHOLD
        mallopt(-1, 128 << 20)  # M_TRIM_THRESHOLD
        mallopt(-2, 64 << 20)  # M_TOP_PAD
        mallopt(-8, 1)  # M_ARENA_MAX: arrays are made in one thread and freed in another
