"""A small study whose progress a test can hold up, and what runs are compared by."""

import json
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

import ensemble as en
from ensemble.cli.commands.run import request_of
from ensemble.execution.interrupt import Interrupt
from ensemble.runs.launch import launch

COUNT, BLOCK, HELD_AT = 30, 4, 14

_STUDY = """
seed = 5
realizations = {realizations}
levels = {levels}
[grid]
x = {{ step = 0.5, size = 9 }}
y = {{ step = 0.25, size = 6 }}
units = "m"
[covariance]
model = "exponential"
length = 1.5
separable = true
[output]
path = "run"
block_size = {block}
report = false
"""

_MODEL = f"""
import os, pathlib, time

def total(field):
    here, number = pathlib.Path(__file__).parent, int(field.realization)
    with open(here / "calls", "a") as calls:
        print(number, os.getpid(), file=calls)
    if number == 0 and (here / "hold").exists():
        time.sleep(float((here / "hold").read_text() or 0))
    while number >= {HELD_AT} and (here / "hold").exists():
        time.sleep(0.02)
    return {{"total": field.values.sum(), "edge": field.values[0]}}
"""


def write_study(folder, realizations=COUNT, levels=0, model=True, held=False):
    """While the file `hold` exists, the model does not get past realization HELD_AT.

    A number in that file delays the first realization by so many seconds.
    """
    text = _STUDY.format(realizations=realizations, levels=levels, block=BLOCK)
    (folder / "study.toml").write_text(text + '[model]\nfunction = "model.py:total"\n' * model)
    (folder / "model.py").write_text(_MODEL)
    if held:
        (folder / "hold").touch()
    return folder / "study.toml"


def calls(folder):
    """The realization and the process of each call of the model."""
    lines = (folder / "calls").read_text().splitlines(keepends=True) if (folder / "calls").exists() else []
    return [tuple(map(int, line.split())) for line in lines if line.endswith("\n")]


def finished(path):
    try:
        return en.open_run(path).realizations
    except en.InputError:
        return 0


def is_held(folder, path=None):
    """Some work is checkpointed, and the model is waiting."""
    return any(number >= HELD_AT for number, _ in calls(folder)) and finished(path or folder / "run") > 0


def launched(study, output=None, **changes):
    """What `ensemble run` does, in this process."""
    directory, request = request_of(study, str(output or study.parent / "run"), None, 1)
    attempt = launch(directory, replace(request, **changes), Interrupt())
    if attempt.is_report_due:
        en.Run(directory).report()
    return attempt


def stores(path):
    """Everything that a run holds, as bare xarray reads it."""
    import fsspec

    files, root = fsspec.core.url_to_fs(str(path), use_listings_cache=False)
    names = sorted("/".join(name.split("/")[-3:-1]) for name in files.glob(f"{root}/*/*.zarr/zarr.json"))
    return {name: xr.open_zarr(f"{path}/{name}", chunks=None).load() for name in names}


@cache
def undisturbed(realizations=COUNT, levels=0, model=True):
    with tempfile.TemporaryDirectory() as folder:
        launched(write_study(Path(folder), realizations, levels, model))
        return stores(Path(folder) / "run")


def assert_same(found, expected):
    """Fields and outputs bit for bit, and statistics to 1e-12."""
    assert found.keys() == expected.keys()
    for name, store in expected.items():
        assert found[name].attrs.get("realizations") == store.attrs.get("realizations")
        if name.startswith("statistics"):
            xr.testing.assert_allclose(found[name], store, rtol=1e-12, atol=1e-12)
        else:
            assert all(np.isfinite(values).all() for values in store.values())
            xr.testing.assert_identical(found[name], store)


def assert_undisturbed(path, *study, **options):
    assert_same(stores(path), undisturbed(*study, **options))
    assert en.open_run(path).status()["state"] == "complete"


def snapshot(folder):
    """Tells whether a file was written again, even with the same bytes."""
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {path.relative_to(folder).as_posix(): (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def printed(process):
    return json.loads(process.output)
