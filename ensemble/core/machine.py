"""How much memory, and how many threads, this process may use."""

from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil

from ensemble.core.errors import InputError
from ensemble.core.overlapping import SharedSetting
from ensemble.core.wording import byte_size

# So few bytes are taken without asking the system, which is slow to answer.
_ALWAYS_FITS = 2**26
_BLAS_THREADS = SharedSetting()


def memory_limit() -> int:
    """Bytes that can still be taken, under the machine's, the container's and the shell's limits."""
    process = psutil.Process()
    usage = process.memory_info()
    limits = [psutil.virtual_memory().available, *(limit - usage.rss for limit in _cgroup_limits())]
    if hasattr(psutil, "RLIMIT_AS"):
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space > 0:
            limits.append(address_space - usage.vms)
    return max(0, min(limits))


def require_memory(needed: float, purpose: str, way_out: str = "Use fewer nodes", key: str = "grid") -> None:
    """Raise `InputError` if `needed` bytes are not available. Call it before allocating a large array."""
    if needed <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"needs {byte_size(needed)} of memory for {purpose}, but {byte_size(limit)} is available. "
            f"{way_out}, or a machine with more memory.",
            key,
        )


def single_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread, because tasks already run in parallel and results must not depend on the cores."""
    return _BLAS_THREADS.held(lambda: _thread_pools().limit(limits=1, user_api="blas"))


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def _cgroup_limits() -> list[int]:
    """Containers and batch systems set their limit on the process's control group or on one above it."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{controllers}{folder}", name).read_text()))
    return limits
