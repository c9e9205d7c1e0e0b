"""Records runs with the measurement errors that commit 7af607f took wrongly through a transform:

git archive 7af607f --prefix release/ | tar -x && PYTHONPATH=release python tests/pins/record_errors.py
"""

import numpy as np
from recording import RECORDED, record_runs

import ensemble as en

ARCHIVE = RECORDED / "errors.tar.xz"
NAMES = ("one", "two")
STORED, EXTENDED = 2, 5


def members(name, count):
    values = np.array([1e-4, 2e-4, 5e-5, 1e-9, 1e-4])
    wells = {"x": np.arange(5.0), "value": values, "error": values / 2}
    options = {"transform": "lognormal", "observations": wells}
    variance = 9.0
    if name == "two":
        transforms = {"b": en.Lognormal(mean=2e-5, std=1.6e-5)}
        options = {"variables": ["a", "b"], "transform": transforms, "observations": {"b": wells}}
        variance = [[1.0, 8e-6], [8e-6, 2.56e-10]]
    covariance = en.Exponential(length=1.0, variance=variance)
    field = en.RandomField(covariance, en.Grid(x=np.arange(6.0)), method="cholesky", **options)
    return en.Ensemble(field, count, seed=1)


def record():
    record_runs(ARCHIVE, NAMES, members, STORED, EXTENDED)


if __name__ == "__main__":
    record()
