"""A released run keeps the measurement errors that it was begun with, although a new run gets corrected ones."""

import numpy as np
import pytest
from archives import unpack
from record_errors import ARCHIVE, EXTENDED, NAMES, members


@pytest.mark.slow
@pytest.mark.parametrize("has_lost_its_sampler", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_it_extends_with_its_own_realizations(name, has_lost_its_sampler, tmp_path, caplog):
    unpack(ARCHIVE.read_bytes(), tmp_path)
    released = np.load(tmp_path / f"{name}.npy")
    if has_lost_its_sampler:
        (source,) = (tmp_path / name / "records").glob("source-*.npz")
        source.unlink()
    for count in (EXTENDED - 1, EXTENDED):
        run = members(name, count).run(tmp_path / name, report=False)
    np.testing.assert_allclose(run.fields().to_dataarray(), released, rtol=1e-7)
    assert "For the right spread, run again in another folder" in caplog.text

    caplog.clear()
    for count in (EXTENDED - 1, EXTENDED):
        fresh = members(name, count).run(tmp_path / "new", report=False)
    assert not np.allclose(fresh.fields().to_dataarray(), released, rtol=0.01, atol=0)
    assert "earlier release" not in caplog.text
