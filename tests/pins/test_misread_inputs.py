"""A run whose input a release misread goes on as it began, with a warning. A new run reads the input rightly."""

import numpy as np
import pytest
from archives import unpack
from misread_inputs import ARCHIVE, CASES, EXTENDED_COUNT, run
from numpy.testing import assert_allclose

import ensemble as en


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_extends_with_the_same_realizations(name, tmp_path, caplog):
    unpack(ARCHIVE.read_bytes(), tmp_path)
    released = np.load(tmp_path / f"{name}.npy")
    extended = run(name, tmp_path, EXTENDED_COUNT)
    assert_allclose(extended.fields().to_dataarray(), released, atol=1e-9)
    assert "An earlier release began this run, and misread the" in caplog.text
    if name == "labelled":
        statistics = extended.statistics()
        assert_allclose(statistics.turned.transpose("y", "x"), statistics["mean"], atol=1e-12)
        assert_allclose(extended.outputs()["head"], released[0, :, 1, :2], atol=1e-9)
    fresh = en.Ensemble(CASES[name](tmp_path), EXTENDED_COUNT, seed=1)[:]
    assert not np.allclose(fresh["a"] if name == "variables" else fresh, released[0], equal_nan=True)
