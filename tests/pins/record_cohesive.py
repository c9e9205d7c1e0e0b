"""Records a run on five cohesive elements of Abaqus, which commit 7af607f read as seven cells:

git archive 7af607f --prefix release/ | tar -x && PYTHONPATH=release python tests/pins/record_cohesive.py
"""

import tempfile
from pathlib import Path

from recording import RECORDED, record_runs

import ensemble as en

ARCHIVE = RECORDED / "cohesive.tar.xz"
STORED, EXTENDED = 2, 5


def write_crack(file):
    nodes = [f"{label}, {label % 6}, {label**2 / 50}" for label in range(1, 19)]
    corners = [(first, first + 1, first + 7, first + 6, first + 12, first + 13) for first in range(1, 6)]
    elements = [", ".join(map(str, [label, *row])) for label, row in enumerate(corners, start=1)]
    file.write_text("\n".join(["*Node", *nodes, "*Element, type=COH2D4P", *elements, ""]))
    return file


def members(file, count):
    return en.Ensemble(en.RandomField(en.Exponential(length=2.0), en.Mesh.read(file)), count, seed=1)


def record():
    with tempfile.TemporaryDirectory() as folder:
        file = write_crack(Path(folder, "crack.inp"))
        record_runs(
            ARCHIVE, ["crack"], lambda _, count: members(file, count), STORED, EXTENDED, lambda data: data.field.values
        )


if __name__ == "__main__":
    record()
