"""Small simulators for tests, written for sh."""

import tempfile

import numpy as np
import pytest

import ensemble as en
from ensemble.models.simulators.warden import end_idle_wardens

LINE = en.Grid(x=np.linspace(0, 1, 5))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """The folder for temporary files. The test runs beside it."""
    end_idle_wardens()
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.chdir(tmp_path)
    yield folder
    end_idle_wardens()


def members_of(count=6, grid=LINE, **options):
    return en.Ensemble(en.RandomField(en.Exponential(length=0.5), grid, **options), count, seed=1)


def shell(script, **options):
    return en.Simulator(["sh", "-c", script], **{"write": "k.npy", "read": "stdout.log"} | options)
