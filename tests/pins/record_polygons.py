"""Records runs on polygons, which commit 7af607f placed at the means of their corners:

git archive 7af607f --prefix release/ | tar -x && PYTHONPATH=release python tests/pins/record_polygons.py
"""

from pathlib import Path

from recording import RECORDED, record_runs

import ensemble as en

ARCHIVE = RECORDED / "polygons.tar.xz"
NAMES = ("plain", "trend", "two")
STORED, EXTENDED = 2, 5


def members(name, count):
    mesh = en.Mesh.read(Path(__file__).parents[1] / "fixtures/meshes/hanging.vtu")
    wells = {"x": [60.0, 0, 10, 90, 40], "y": [50.0, 0, 90, 10, 70], "value": [1.5, 0.5, 1, 2, 0]}
    options = {
        "plain": {},
        "trend": {"mean": en.Trend(degree=1), "observations": wells},
        "two": {"variables": ["a", "b"], "mean": {"a": lambda x, y: x / 10}, "observations": {"b": wells}},
    }
    covariance = en.Exponential(length=80.0, variance=[[1.0, 0.5], [0.5, 1.0]] if name == "two" else 1.0)
    return en.Ensemble(en.RandomField(covariance, mesh, **options[name]), count, seed=1)


def record():
    record_runs(ARCHIVE, NAMES, members, STORED, EXTENDED)


if __name__ == "__main__":
    record()
