"""The method tiled: against the whole grid at once, for a small window, and in a run."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import dask
from measure import Row, best, megabytes, milliseconds, process, times

import ensemble as en

_WORKFLOW = """
seed = 1
realizations = 2
method = "tiled"
[grid]
{axes}
[covariance]
model = "exponential"
length = 100
[output]
report = false
"""


def members(size: int, ndim: int, method: str, length: float = 100.0) -> en.Ensemble:
    grid = en.Grid(**{axis: {"step": 1.0, "size": size} for axis in "xyz"[:ndim]})
    return en.Ensemble(en.RandomField(en.Exponential(length=length), grid, method=method), 100, seed=1)


def tiles() -> Iterator[Row]:
    """The time for each node of one default tile, against that of `auto` on a grid of as many nodes."""
    for size, ndim, side in ((40_000, 2, 2000), (1200, 3, 200)):
        whole = members(side, ndim, "auto")
        tile = members(size, ndim, "tiled").to_xarray().field.data.blocks[(0, *[1] * ndim)]
        with dask.config.set(scheduler="sync"):
            ours, peer = best(tile.compute, 3) / tile.size, best(lambda whole=whole: whole[0], 3) / side**ndim
        case, other = f"a tile of {size:,}{'²³'[ndim - 2]} nodes", f"{whole.field.sampler.name} {1e9 * peer:.0f} ns"
        yield Row(case, f"{1e9 * ours:.0f} ns a node", other, f"{times(ours / peer)} the time", "at most 4×")


def windows() -> Iterator[Row]:
    for length in (100, 100_000):
        field = members(10**6, 2, "tiled", length).to_xarray().field
        window = {"realization": 3, "x": slice(500_000, 500_512), "y": slice(2000, 2512)}
        with dask.config.set(scheduler="sync"):
            seconds = best(lambda field=field, window=window: field.isel(window).values)
        yield Row(
            f"a 512² window of 1,000,000² nodes, length {length:,}", milliseconds(seconds), "", "", "under 200 ms"
        )
    began = time.perf_counter()
    members(10**5, 2, "tiled").to_xarray()
    yield Row("set-up and graph of 100 × 100,000² nodes", milliseconds(time.perf_counter() - began), "", "", "seconds")


def tile_memory() -> Iterator[Row]:
    """Runs with the default tiles of 40,000² and 1,200³ nodes, on grids of a few such tiles."""
    cases = {"2,000²": ((4000, 4000), "x = 2000, y = 2000"), "200³": ((400, 240, 240), "x = 200, y = 200, z = 200")}
    for name, (sizes, tile) in cases.items():
        axes = "\n".join(f"{axis} = {{ step = 1, size = {size} }}" for axis, size in zip("xyz", sizes, strict=False))
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "flow.toml").write_text(f"{_WORKFLOW.format(axes=axes)}tile = {{ {tile} }}\n")
            usage = process(sys.executable, "-m", "ensemble", "run", "flow.toml", "--workers", 1, cwd=folder)
        yield Row(f"a worker's memory, in tiles of {name}", megabytes(usage.peak_bytes), "", "", "under 1,500 MB")


CASES = {"tiles": tiles, "tile-windows": windows, "tile-memory": tile_memory}
