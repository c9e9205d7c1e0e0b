"""A million corner-point cells with 20 wells, from the grid's file to the first realization."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measure import Row, megabytes, process

SIDE = 100
STEP = 50.0
WELLS = 20
SAMPLES = 50

PROGRAM = """
import sys, ensemble as en
grid = en.ModelGrid(sys.argv[1])
model = en.Spherical(length=(2000, 1000, 10), angle=50) + en.Nugget(variance=0.05)
field = en.RandomField(model, grid, observations="wells.csv")
members = en.Ensemble(field, 1, seed=1)
members[0].values
with open("error.txt", "w") as file:
    file.write(f"{members.covariance_error:.1e}")
"""


def write_site(folder: Path, side: int) -> None:
    """A rotated dome with a fault, whose layers differ in thickness and thin out towards one edge."""
    faces = np.append(0, np.cumsum(0.5 + np.random.default_rng(1).random(side)))

    def depth(u: np.ndarray, v: np.ndarray, level: np.ndarray, is_downthrown: np.ndarray) -> np.ndarray:
        pillars = np.arange(side + 1)
        dome = sum(np.interp(along, pillars, (pillars / side - 0.5) ** 2) for along in (u, v))
        return 2000 + 200 * dome + level * v / side + 30 * is_downthrown

    def on_map(u: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
        places = complex(4e5, 6e6) + STEP * (u + 1j * v) * np.exp(1j * np.radians(20))
        return [places.real, places.imag]

    east, north = on_map(*np.meshgrid(np.arange(side + 1), np.arange(side + 1)))
    row, down, column, across = np.indices((side, 2, side, 2))
    with (folder / "grid.grdecl").open("w") as file:
        file.write(f"SPECGRID\n{side} {side} {side} 1 F /\nCOORD\n")
        pillars = np.stack([east, north, 0 * east, east, north, 0 * east + 3000], axis=-1)
        np.savetxt(file, pillars.reshape(-1, 6), "%.2f")
        file.write("/\nZCORN\n")
        for level in np.repeat(faces, 2)[1:-1]:
            depths = depth(column + across, row + down, level, column >= side // 2)
            file.write("%.3f %.3f %.3f %.3f\n" * side**2 % tuple(depths.ravel().tolist()))
        file.write("/\n")
    generator = np.random.default_rng(2)
    u, v = np.repeat(generator.uniform(0.1 * side, 0.9 * side, (2, WELLS)), SAMPLES, axis=1)
    z = depth(u, v, np.tile(np.linspace(0.02, 0.98, SAMPLES), WELLS) * faces[-1], u >= side // 2)
    table = np.column_stack([*on_map(u, v), z, generator.normal(size=len(z))])
    np.savetxt(folder / "wells.csv", table, "%.3f", ",", header="x,y,depth,value", comments="")


def first_realization(side: int = SIDE) -> Iterator[Row]:
    import xtgeo

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_site(folder, side)
        xtgeo.grid_from_file(folder / "grid.grdecl").to_file(folder / "grid.EGRID", fformat="egrid")
        for file in ("grid.grdecl", "grid.EGRID"):
            usage = process(sys.executable, "-c", PROGRAM, file, cwd=folder)
            case = f"{side}³ corner-point cells from {file[5:].upper()}, {WELLS} wells of {SAMPLES} samples"
            reached = f"{usage.seconds:.1f} s, {megabytes(usage.peak_bytes)}"
            error = (folder / "error.txt").read_text()
            yield Row(f"{case}: the first realization", f"{reached}, error {error}", "", reached, "30 s, 2,000 MB")


CASES = {"model-grid": first_realization}
