"""Whole processes: the 3-d study, stored and reduced, and the fixed cost of a run."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measure import Row, Usage, megabytes, process, times

HERE = Path(__file__).parent
WORKFLOWS = HERE.parent / "workflows"


def quickest(*command: object, repeats: int = 3) -> Usage:
    """Each time in a new folder, and with nothing left for the disk to write."""
    usages = []
    for _ in range(repeats):
        os.sync()
        with tempfile.TemporaryDirectory() as folder:
            usages.append(process(sys.executable, *command, cwd=folder))
    return min(usages, key=lambda usage: usage.seconds)


def run(workflow: Path, count: int, workers: int = 2, repeats: int = 3) -> Usage:
    return quickest("-m", "ensemble", "run", workflow, "--realizations", count, "--workers", workers, repeats=repeats)


def shown(usage: Usage) -> str:
    return f"{usage.seconds:.1f} s, {megabytes(usage.peak_bytes)}"


def study() -> Iterator[Row]:
    workflow = WORKFLOWS / "exponential-3d.toml"
    run(workflow, 2, repeats=1)  # compiles the kernels
    ours, plain = run(workflow, 400), quickest(HERE / "plain_study.py", "plain.zarr", 400, repeats=1)
    case = "the 3-d study, 400 realizations, two cores"
    yield Row(case, shown(ours), f"plain dask {shown(plain)}", times(plain.seconds / ours.seconds), "10×; 1,000 MB")
    mixed = quickest(HERE / "plain_study.py", "plain.zarr", 400, "ours", repeats=1)
    peer = f"plain dask with our sampler {shown(mixed)}"
    yield Row("the same", shown(ours), peer, times(mixed.seconds / ours.seconds), "")

    few, many = run(workflow, 100), run(workflow, 1000)
    growth = f"{times(many.seconds / few.seconds)} the time, {times(many.peak_bytes / few.peak_bytes)} the memory"
    yield Row("1,000 realizations against 100", shown(many), shown(few), growth, "at most 11× and 1.2×")

    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "single.toml").write_text(workflow.read_text("utf-8") + 'dtype = "float32"\n', "utf-8")
        single = run(Path(folder) / "single.toml", 400)
    yield Row(
        "the 3-d study in float32",
        shown(single),
        f"float64 {shown(ours)}",
        times(ours.seconds / single.seconds),
        "1.5×",
    )


def workers() -> Iterator[Row]:
    """One and two in turn, since the time that the system takes to store the fields drifts."""
    for case, fields in (("stored", "true"), ("statistics alone", "false")):
        with tempfile.TemporaryDirectory() as folder:
            workflow = Path(folder) / "study.toml"
            workflow.write_text(
                (WORKFLOWS / "exponential-3d.toml").read_text("utf-8") + f"fields = {fields}\n", "utf-8"
            )
            turns = [[run(workflow, 1000, count, repeats=1).seconds for count in (2, 1)] for _ in range(3)]
        two, one = map(min, zip(*turns, strict=True))
        yield Row(f"two workers against one, {case}", f"{two:.1f} s", f"{one:.1f} s", times(one / two), "1.8×")


def worker_samples(count: int, option: str) -> int:
    """The samples that py-spy takes of the worker's thread in one run: all with `--idle`, or some with `--gil`."""
    spy = [Path(sys.executable).with_name("py-spy"), "record", "--rate", 200, "--threads", "--nonblocking", option]
    study = [sys.executable, "-m", "ensemble", "run", WORKFLOWS / "exponential-3d.toml", "--realizations", count]
    with tempfile.TemporaryDirectory() as folder:
        command = [*spy, "--format", "raw", "--output", "samples", "--", *study, "--workers", 1]
        # Its status says little, as it may fail to reap the child whose samples it has written.
        subprocess.run(list(map(str, command)), cwd=folder, capture_output=True)
        stacks = (Path(folder) / "samples").read_text("utf-8", "replace").splitlines()
    return sum(int(stack.rpartition(" ")[2]) for stack in stacks if ": ensemble_" in stack.partition(";")[0])


def lock() -> Iterator[Row]:
    """One worker, which then never waits for the lock."""
    run(WORKFLOWS / "exponential-3d.toml", 2, repeats=1)  # compiles the kernels
    held, whole = (worker_samples(200, option) for option in ("--gil", "--idle"))
    case = "the share of a worker's time that holds the interpreter's lock"
    yield Row(case, f"{held:,} samples", f"of {whole:,}", f"1/{whole / held:.0f}", "1/32")


def fixed_cost() -> Iterator[Row]:
    ours = run(WORKFLOWS / "quickstart.toml", 1, repeats=6).seconds
    imports = quickest("-c", "import dask.array, xarray, zarr, numba", repeats=6).seconds
    peer = f"importing dask.array, xarray, zarr and numba {imports:.2f} s"
    yield Row(
        "the quickstart with one realization",
        f"{ours:.2f} s",
        peer,
        f"{times(ours / imports)} the time",
        "at most 1.5×",
    )
    yield Row("`ensemble --help`", f"{quickest('-m', 'ensemble', '--help', repeats=6).seconds:.2f} s", "", "", "0.5 s")


CASES = {"study": study, "workers": workers, "lock": lock, "fixed-cost": fixed_cost}
