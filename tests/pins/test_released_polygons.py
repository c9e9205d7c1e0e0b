"""A released run keeps its polygons' places, although a new run has its values at their centroids."""

import numpy as np
import pytest
from archives import unpack
from record_polygons import ARCHIVE, EXTENDED, NAMES, members

import ensemble as en
from ensemble.runs.integrity import faults_of
from ensemble.runs.repair import repair_files


@pytest.mark.slow
@pytest.mark.parametrize("has_lost_its_sampler", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_it_extends_with_its_own_realizations(name, has_lost_its_sampler, tmp_path, caplog):
    unpack(ARCHIVE.read_bytes(), tmp_path)
    if has_lost_its_sampler:
        (source,) = (tmp_path / name / "records").glob("source-*.npz")
        source.unlink()
    for count in (EXTENDED - 1, EXTENDED):
        run = members(name, count).run(tmp_path / name, report=False)
    np.testing.assert_allclose(run.fields().to_dataarray(), np.load(tmp_path / f"{name}.npy"), rtol=1e-9)
    assert run.fields().x[0] == run.statistics().x[0] == 700 / 9
    assert "For values at the centroids, run again in another folder" in caplog.text


def test_a_new_run_extends_at_the_centroids(tmp_path, caplog):
    for count in (2, 3):
        run = members("plain", count).run(tmp_path, report=False)
    assert run.fields().x[0] == pytest.approx(50)
    assert "earlier release" not in caplog.text


def test_it_is_repaired_from_its_own_mesh(tmp_path):
    unpack(ARCHIVE.read_bytes(), tmp_path)
    (tmp_path / "plain/records/stores.npz").unlink()
    directory = en.open_run(tmp_path / "plain")._directory
    assert repair_files(directory, faults_of(directory)[1], None)[1] == set()
    assert en.open_run(tmp_path / "plain").fields().x[0] == 700 / 9
