"""EOFs and a correlation map of 5,000 stored fields of 256² nodes, beside xeofs, dask and xarray.

Each is timed in a process of its own, on all cores and without its imports. MEMBERS=1000 makes a quick trial.
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
from measure import Row, megabytes, process, times
from scipy import linalg

import ensemble as en

MEMBERS = int(os.environ.get("MEMBERS", "5000"))
SIDE = 256
MODES = 10
ACCURACY = 1e-3
# The settings of `svd_compressed` that are tried: for each oversampling, the fewest iterations that are accurate.
OVERSAMPLES = (10, 30)
MOST_ITERATIONS = 8
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def members(count: int, side: int = SIDE) -> en.Ensemble:
    nodes = np.linspace(0, 1, side)
    return en.Ensemble(en.RandomField(en.Exponential(length=0.1), en.Grid(x=nodes, y=nodes)), count, seed=1)


def opened(run: str) -> xr.DataArray:
    return xr.open_zarr(f"{run}/fields/level0.zarr").field


def by_gram_matrix(run: str) -> np.ndarray:
    rows = opened(run).values.reshape(MEMBERS, -1)
    rows -= rows.mean(axis=0)
    values = linalg.eigh(rows @ rows.T, eigvals_only=True, subset_by_index=(MEMBERS - MODES, MEMBERS - 1))
    return values[::-1] / (MEMBERS - 1)


def by_xeofs(run: str, in_memory: str) -> np.ndarray:
    import xeofs

    fields = opened(run).load() if in_memory == "yes" else opened(run)
    model = xeofs.single.EOF(n_modes=MODES, random_state=0).fit(fields, dim="realization")
    return model.explained_variance().values


def by_dask(run: str, oversamples: str, iterations: str) -> np.ndarray:
    rows = opened(run).data.reshape(MEMBERS, -1)
    rows = rows - rows.mean(axis=0).compute()
    options = {"n_power_iter": int(iterations), "n_oversamples": int(oversamples), "seed": 0}
    _, values, _ = dask.compute(*dask.array.linalg.svd_compressed(rows, MODES, **options))
    return values**2 / (MEMBERS - 1)


def by_xarray(run: str) -> np.ndarray:
    fields = opened(run)
    return xr.corr(fields, fields.sel(x=0.4, y=0.4, method="nearest"), dim="realization").values


def covariance_of(source: str, run: str) -> object:
    if source == "generated":
        return members(MEMBERS).sample_covariance()
    return en.open_run(run).sample_covariance() if source == "run" else en.sample_covariance(opened(run))


WORK: dict[str, Callable[..., np.ndarray]] = {
    "gram": by_gram_matrix,
    "xeofs": by_xeofs,
    "dask": by_dask,
    "xarray": by_xarray,
    "eofs": lambda run, source: covariance_of(source, run).eofs(MODES).eigenvalue.values,
    "map": lambda run, source: covariance_of(source, run).at(x=0.4, y=0.4).correlation.values,
}


@dataclass(frozen=True)
class Measured:
    seconds: float
    processor_seconds: float
    peak_bytes: int
    values: np.ndarray

    def error(self, exact: np.ndarray) -> float:
        return float(np.abs(self.values / exact - 1).max())

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s ({self.processor_seconds:.1f} s CPU), {megabytes(self.peak_bytes)}"


def measured(name: str, run: Path, *arguments: object) -> Measured:
    result = run.parent / "result.json"
    # What holds the whole ensemble leaves the cores to BLAS. The others have a task on each.
    is_in_memory = name == "gram" or (name, *arguments) == ("xeofs", "yes")
    unlimited = ["env", *(f"-u{limit}" for limit in THREAD_LIMITS)] if is_in_memory else []
    usage = process(*unlimited, sys.executable, __file__, result, name, run, *arguments)
    seconds, processor_seconds, values = json.loads(result.read_text())
    return Measured(seconds, processor_seconds, usage.peak_bytes, np.array(values))


def accurate_dask(run: Path, exact: np.ndarray) -> Iterator[tuple[Measured, str]]:
    for oversamples in OVERSAMPLES:
        for iterations in range(1, MOST_ITERATIONS + 1):
            result = measured("dask", run, oversamples, iterations)
            if result.error(exact) <= ACCURACY:
                yield result, f"{iterations} iterations, {oversamples} spare vectors"
                break


def eof_rows(run: Path) -> Iterator[Row]:
    exact = measured("gram", run).values
    case = f"{MODES} EOFs of {MEMBERS:,} × {SIDE}²"
    ours = {source: measured("eofs", run, source) for source in ("generated", "run", "array")}
    for source, result in ours.items():
        yield Row(f"{case}, {source}", f"{result}, error {result.error(exact):.0e}", "", "", "1,000 MB, 1e-3")
    peers = [(measured("xeofs", run, choice), f"xeofs {way}") for choice, way in (("yes", "in memory"), ("no", "lazy"))]
    best, settings = min(accurate_dask(run, exact), key=lambda each: each[0].seconds)
    for (peer, name), target in zip([*peers, (best, f"svd_compressed, {settings}")], ("5×", "5×", "1×"), strict=True):
        ratios = [times(peer.seconds / ours[source].seconds) for source in ("run", "array")]
        reached = f"{ratios[0]} as a run, {ratios[1]} as an array"
        yield Row(f"{case}, stored", "", f"{name}: {peer}, error {peer.error(exact):.0e}", reached, target)


def map_rows(run: Path) -> Iterator[Row]:
    peer = measured("xarray", run)
    for source in ("run", "array"):
        ours = measured("map", run, source)
        np.testing.assert_allclose(ours.values, peer.values, atol=1e-10)
        case = f"correlation map of {MEMBERS:,} × {SIDE}², {source}"
        yield Row(case, str(ours), f"xr.corr: {peer}", times(peer.seconds / ours.seconds), "5×")


def stored(rows: Callable[[Path], Iterator[Row]]) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder) / "run"
        members(MEMBERS).run(run, report=False, statistics={"max_lag": 0})
        yield from rows(run)


def scaling() -> Iterator[Row]:
    """Generated fields, at ten times the members and at ten times the nodes. Set-up is left out."""
    count = MEMBERS // 4  # past the size up to which EOFs and norms take a tighter tolerance
    sizes = ((count, SIDE // 2), (10 * count, SIDE // 2), (count, round(SIDE // 2 * 10**0.5)))
    methods = {
        "a map": lambda covariance: covariance.at(x=0.4, y=0.4),
        f"{MODES} EOFs": lambda covariance: covariance.eofs(MODES),
        "norms": lambda covariance: covariance.convergence(),
    }
    ensembles = [members(*size) for size in sizes]
    for name, method in methods.items():
        method(members(64, SIDE // 2).sample_covariance())
        seconds = []
        for each in ensembles:
            began = time.perf_counter()
            method(each.sample_covariance())
            seconds.append(time.perf_counter() - began)
        case = f"{name} of {count:,} × {SIDE // 2}², at 10× the members and 10× the nodes"
        reached = f"{times(seconds[1] / seconds[0])} and {times(seconds[2] / seconds[0])} the time"
        yield Row(case, ", ".join(f"{taken:.2f} s" for taken in seconds), "", reached, "10×")


CASES = {"eofs": lambda: stored(eof_rows), "correlation": lambda: stored(map_rows), "covariance-scaling": scaling}

if __name__ == "__main__":
    import zarr  # noqa: F401

    import ensemble.api.sample_covariance_sources

    if sys.argv[2] == "xeofs":
        import xeofs  # noqa: F401
    began = time.perf_counter(), time.process_time()
    values = WORK[sys.argv[2]](*sys.argv[3:])
    taken = time.perf_counter() - began[0], time.process_time() - began[1]
    Path(sys.argv[1]).write_text(json.dumps([*taken, values.tolist()]))
