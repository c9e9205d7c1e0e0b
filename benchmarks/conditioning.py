"""The cost of conditioning: on a large grid against the unconditional field, and on the Meuse data against peers."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Row, best, megabytes, milliseconds, process, times

import ensemble as en

MEUSE = Path(__file__).parents[2] / "shared" / "data" / "meuse.csv"
LARGE = en.Grid(x=np.arange(1000.0), y=np.arange(1000.0))
COVARIANCES = {
    "exponential": en.Exponential(length=50.0),
    "exponential with a nugget": en.Exponential(length=50.0, variance=0.9) + en.Nugget(variance=0.1),
    "spherical with a nugget": en.Spherical(length=50.0, variance=0.9) + en.Nugget(variance=0.1),
    "separable exponential": en.Exponential(length=50.0, separable=True),
}


def _large_field(covariance: en.Covariance, where: str) -> en.RandomField:
    rng = np.random.default_rng(0)
    on_nodes = LARGE.positions(rng.choice(LARGE.size, 1000, replace=False))
    x, y = on_nodes if where == "on" else rng.uniform(0, 999, (2, 1000))
    return en.RandomField(covariance, LARGE, 0.0, observations={"x": x, "y": y, "value": rng.normal(size=1000)})


def _seconds_each(field: en.RandomField, count: int) -> float:
    members = en.Ensemble(field, count, seed=1)
    return best(lambda: members[:]) / count


def conditioning_cost() -> list[Row]:
    rows = []
    for name, covariance in COVARIANCES.items():
        plain = _seconds_each(en.RandomField(covariance, LARGE), 2)
        for where, most in (("on", 3), ("between", 10)):
            ours = _seconds_each(_large_field(covariance, where), 2)
            rows.append(
                Row(
                    f"1,000 observations {where} the nodes of 1000², {name}, one realization",
                    milliseconds(ours),
                    f"{milliseconds(plain)} unconditional",
                    f"{times(ours / plain)} the cost",
                    f"at most {most}×",
                )
            )
    return rows


def conditioning_memory() -> list[Row]:
    rows = []
    for where in ("on", "between"):
        usage = process(sys.executable, __file__, where)
        case = f"1,000 observations {where} the nodes of 1000²: set-up, 8 realizations, statistics and kriging targets"
        rows.append(Row(case, f"{usage.seconds:.0f} s", "", f"{megabytes(usage.peak_bytes)} at peak", "under 2 GB"))
    return rows


def _gstat(table: dict[str, np.ndarray], grid: en.Grid, *numbers: float) -> tuple[str, float] | None:
    """Its name and its seconds for each realization, if R has it. The numbers are the arguments of gstat.R."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(gstat)"], capture_output=True).returncode
    ):
        return None
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(table).to_csv(observations := Path(folder) / "observations.csv")
        pd.DataFrame(dict(zip("xy", grid.positions(np.arange(grid.size)), strict=True))).to_csv(
            nodes := Path(folder) / "nodes.csv"
        )
        command = ["Rscript", Path(__file__).with_name("gstat.R"), observations, nodes, *map(str, numbers)]
        version, seconds = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return f"gstat {version}, 30 neighbours", float(seconds)


def meuse() -> list[Row]:
    import gstools

    grid = en.Grid(x=np.arange(178_460, 181_541, 40.0), y=np.arange(329_620, 333_741, 40.0))
    if MEUSE.exists():
        name, table = "Meuse log zinc", pd.read_csv(MEUSE)
        x, y, values = table.x.to_numpy(float), table.y.to_numpy(float), np.log(table.zinc.to_numpy())
    else:
        name, rng = "155 synthetic points in place of the Meuse data", np.random.default_rng(0)
        (x, y), values = (rng.uniform(*ends, 155) for ends in grid.bounds()), rng.normal(5.9, 0.7, 155)
    length, variance, nugget = 897.0209, 0.5906078, 0.05066243
    covariance = en.Spherical(length=length, variance=variance) + en.Nugget(variance=nugget)
    observations = {"x": x, "y": y, "value": values}
    ours = _seconds_each(en.RandomField(covariance, grid, 5.9, observations=observations), 64)

    model = gstools.Spherical(dim=2, var=variance, len_scale=length, nugget=nugget)
    peer = gstools.CondSRF(gstools.krige.Simple(model, [x, y], values, mean=5.9, exact=True))
    peer.set_pos([grid.x, grid.y], "structured")  # so that it keeps its kriging field between realizations
    seeds = iter(range(100))
    peers = [
        (f"GSTools {gstools.__version__} CondSRF", best(lambda: peer(seed=next(seeds)))),
        _gstat(observations, grid, length, variance, nugget, 5.9, 100),  # its realizations share their weights
    ]
    case = f"{name} on 78 × 104 nodes, one realization"
    return [
        Row(case, milliseconds(ours), f"{milliseconds(theirs)} {who}", f"{times(theirs / ours)} faster", "")
        for who, theirs in filter(None, peers)
    ]


def intervals() -> list[Row]:
    """Rain gauges of which 70 % are dry, against the same gauges with exact values."""
    rows, covariance, rng = [], en.Exponential(length=20), np.random.default_rng(0)
    grid = en.Grid(x=np.arange(100.0), y=np.arange(100.0))
    for count in (200, 2000):
        x, y = grid.positions(rng.choice(grid.size, count, replace=False))
        scores = en.Ensemble(en.RandomField(covariance, en.Points(x, y)), 1, seed=1)[0].values
        seconds = []
        for values in (scores, np.maximum(scores - np.quantile(scores, 0.7), 0)):
            table = {"x": x, "y": y, "value": values}
            field = en.RandomField(covariance, grid, transform="normal-score", observations=table)
            seconds.append(_seconds_each(field, 8))
        case = f"{count:,} rain gauges on 100² nodes, 70 % of them dry, one realization"
        rows.append(Row(case, milliseconds(seconds[1]), f"{milliseconds(seconds[0])} with none dry", "", ""))
    return rows


CASES = {"conditioning-cost": conditioning_cost, "conditioning-memory": conditioning_memory, "meuse": meuse}
CASES |= {"intervals": intervals}

if __name__ == "__main__":
    en.Ensemble(_large_field(COVARIANCES["exponential"], sys.argv[1]), 8, seed=1).statistics()
