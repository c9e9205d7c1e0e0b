"""Warnings and summaries say only what applies to the run."""

import numpy as np
import pytest

import ensemble as en
from ensemble.runs.summary import sentences

GRID = en.Grid(x=np.arange(30.0))
COVARIANCE = en.Exponential(length=1.0)
X = np.arange(6.0) * 5
VALUES = [0.2, 1.5, 0.1, 0.9, 2.0, 0.4]


@pytest.mark.parametrize("header", ["log10_K", "lnT", "logperm", "Ln(zinc)", "lnZinc", "K, log", "lg k"])
def test_logarithms_may_be_negative(header, caplog):
    en.RandomField(COVARIANCE, GRID, observations={"x": X, header: VALUES})
    assert not caplog.messages


@pytest.mark.parametrize("header", ["zinc", "logged depth", "analogue", "algae", "kiln"])
def test_other_positive_values_get_a_warning_whose_way_out_works(header, caplog):
    wells = en.Observations({"x": X, header: VALUES}, value=header)
    en.RandomField(COVARIANCE, GRID, observations=wells)
    assert "will be negative" in caplog.text
    field = en.RandomField(COVARIANCE, GRID, observations=wells, transform="lognormal")
    assert (en.Ensemble(field, 20, seed=1)[:] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("observations", [None, {"x": X, "logk": VALUES}])
def test_only_a_run_with_observations_speaks_of_the_data(observations, tmp_path):
    run = en.Ensemble(en.RandomField(COVARIANCE, GRID, observations=observations), 100, seed=1).run(tmp_path / "out")
    assert run.statistics().verdict == "agrees"
    assert "the data" not in run.statistics().verdict_reason
    for text in (" ".join(sentences(run.status())), (tmp_path / "out/report.html").read_text("utf-8")):
        assert ("the data" in text) == bool(observations)
