"""The share of the time in which the workers' commands run."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from cluster import two_workers
from measure import Row

import ensemble as en

FIELD = en.RandomField(en.Exponential(length=8), en.Grid(x=range(32), y=range(32)))
# The longest calls come early, since no order could keep all workers busy beside a long last call.
MIXED = [0.1, 10, *[0.1] * 8, 5, *[0.1] * 10, 3, 3, *[1, 0.1, 0.1, 0.3, 0.1] * 10, *[0.1] * 30]


def busy_share(lengths: list[float], workers: int, **options: Any) -> float:
    """The time that the commands sleep, over the workers times the whole of `run`."""

    def write(field: Any, folder: Path) -> None:
        np.save(folder / "field.npy", field.values)
        (folder / "length").write_text(f"{lengths[int(field.realization)]}\n")

    simulator = en.Simulator(["sh", "-c", "read length < length; exec sleep $length"], write=write, read="length")
    members = en.Ensemble(FIELD, len(lengths), seed=1)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        members.run(folder, model=simulator, workers=workers, report=False, **options)
        return sum(lengths) / workers / (time.perf_counter() - began)


def simulator() -> Iterator[Row]:
    def row(case: str, share: float) -> Row:
        return Row(case, f"{100 * share:.0f} % busy", "", "", "90 %")

    busy_share([0.0] * 4, 2)  # compiles the kernels
    yield row("120 calls of 0.1 s on two threads", busy_share([0.1] * 120, 2))
    yield row("20 calls of 1 s on four threads", busy_share([1] * 20, 4))
    yield row(f"{len(MIXED)} calls of 0.1 to 10 s on four threads", busy_share(MIXED, 4))
    with two_workers():
        busy_share([0.0] * 4, 2)
        yield row("120 calls of 0.1 s on a cluster of two workers", busy_share([0.1] * 120, 2))


CASES = {"simulator": simulator}
