"""Whether a run equals the undisturbed one."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

# Sums are merged in another order on a cluster, so statistics differ in their last bits.
_TOLERANCE = 1e-10


def _data_files(run: Path) -> dict[str, Path]:
    files = (path for path in run.glob("*/*.zarr/**/*") if path.is_file())
    return {name: path for path in files if not (name := str(path.relative_to(run))).startswith("statistics")}


def _statistics(run: Path) -> dict[str, xr.Dataset]:
    return {path.name: xr.open_zarr(path, chunks=None) for path in run.glob("statistics/*.zarr")}


def differences(run: Path, expected: Path) -> Iterator[str]:
    """Fields and model outputs must have the same files with the same bytes, and statistics the same values."""
    found_files, files = _data_files(run), _data_files(expected)
    found_stores, stores = _statistics(run), _statistics(expected)
    assert stores, f"{expected} has no statistics"
    for name in sorted((found_files.keys() ^ files.keys()) | (found_stores.keys() ^ stores.keys())):
        yield f"{name} is in only one of the runs"
    for name in sorted(found_files.keys() & files.keys()):
        if found_files[name].read_bytes() != files[name].read_bytes():
            yield f"{name} has other bytes"
    for name in sorted(found_stores.keys() & stores.keys()):
        if found_stores[name].attrs.get("realizations") != stores[name].attrs.get("realizations"):
            yield f"statistics/{name} counts other realizations"
        try:
            xr.testing.assert_allclose(found_stores[name], stores[name], rtol=_TOLERANCE, atol=_TOLERANCE)
        except AssertionError as error:
            yield f"statistics/{name} differs: {error}"


def _chunk(run: Path) -> Path:
    return max(run.glob("fields/level0.zarr/field/c.*"))


def _flip_a_bit(run: Path) -> None:
    data = _chunk(run).read_bytes()
    _chunk(run).write_bytes(bytes([data[0] ^ 1]) + data[1:])


def _lose_a_chunk(run: Path) -> None:
    _chunk(run).unlink()


def _shift_a_mean(run: Path) -> None:
    mean = zarr.open_array(run / "statistics/level0.zarr/mean", mode="r+")
    values = np.array(mean)
    values.flat[np.nanargmin(abs(values))] += 1e-8
    mean[...] = values


def check_the_comparison(expected: Path, copy: Path) -> None:
    """Spoil copies of a run, and demand that each is told from the original."""
    for spoil in (_flip_a_bit, _lose_a_chunk, _shift_a_mean):
        shutil.copytree(expected, copy)
        spoil(copy)
        assert any(differences(copy, expected)), f"The comparison does not notice {spoil.__name__}."
        shutil.rmtree(copy)
