"""A released run on a mesh that was misread goes on with the mesh that it has kept."""

import numpy as np
import pytest
from archives import unpack
from record_cohesive import ARCHIVE, EXTENDED, members, write_crack

import ensemble as en


@pytest.mark.slow
def test_the_refusal_names_the_way_to_extend_it(cli, tmp_path):
    unpack(ARCHIVE.read_bytes(), tmp_path)
    with pytest.raises(en.InputError, match=r"cells is 5, but 7.* export the run to \.vtu"):
        members(write_crack(tmp_path / "crack.inp"), EXTENDED).run(tmp_path / "crack")
    cli("export", "crack", "--to", "kept.vtu")
    run = members(tmp_path / "kept-0000.vtu", EXTENDED).run(tmp_path / "crack", report=False)
    np.testing.assert_allclose(run.fields().field, np.load(tmp_path / "crack.npy"), rtol=1e-9)
