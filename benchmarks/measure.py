"""Timing, and the rows of the results."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Row:
    case: str
    ours: str
    peer: str
    reached: str
    target: str


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_bytes: int


def best(function: Callable[[], object], repeats: int = 5) -> float:
    """The shortest time in seconds, on one thread and after one call to warm up."""
    times = []
    with threadpool_limits(1):
        for _ in range(repeats + 1):
            began = time.perf_counter()
            function()
            times.append(time.perf_counter() - began)
    return min(times[1:] or times)


def process(*command: object, cwd: Path | str | None = None) -> Usage:
    """The wall time of a whole process, and the peak resident memory of the largest in its tree."""
    with tempfile.TemporaryDirectory() as folder:
        # A child inherits its parent's peak, so a small process stands between this one and the measured one.
        result = Path(folder) / "usage"
        ended = subprocess.run(
            [sys.executable, __file__, result, *map(str, command)], cwd=cwd, capture_output=True, text=True
        )
        if ended.returncode:
            raise RuntimeError(f"{command} failed: {ended.stderr}")
        seconds, peak = result.read_text().split()
    return Usage(float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024))


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f} ms" if seconds >= 0.1 else f"{1e3 * seconds:.3g} ms"


def megabytes(count: int) -> str:
    return f"{count / 1e6:,.0f} MB"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.2f}×" if ratio < 2 else f"{ratio:.1f}×"


if __name__ == "__main__":
    start = time.perf_counter()
    _, status, usage = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[2], sys.argv[2:]), 0)
    Path(sys.argv[1]).write_text(f"{time.perf_counter() - start} {usage.ru_maxrss}")
    sys.exit(os.waitstatus_to_exitcode(status))
