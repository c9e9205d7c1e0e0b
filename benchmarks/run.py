"""Runs the benchmarks, each beside its peer, and prints a Markdown table. Name some to run only those."""

import os
import platform
import sys
from pathlib import Path

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode

import bins
import cluster
import conditioning
import designs
import fitting
import generators
import geology
import in_time
import model_grids
import probability
import refinement
import sample_covariance
import simulator
import sites
import study
import tiles
import turning
import variables

CASES = generators.CASES | study.CASES | refinement.CASES | conditioning.CASES | sites.CASES | bins.CASES
CASES |= fitting.CASES | variables.CASES | probability.CASES | tiles.CASES | cluster.CASES | simulator.CASES
CASES |= model_grids.CASES | sample_covariance.CASES | geology.CASES
CASES |= designs.CASES | in_time.CASES | turning.CASES


def processor() -> str:
    info = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    return next((line.partition(": ")[2] for line in info if line.startswith("model name")), platform.machine())


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - CASES.keys():
        sys.exit(f"There is no benchmark called {unknown.pop()}. Choose from: {', '.join(CASES)}.")
    print(f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| case | ensemble | peer | reached | target |\n|---|---|---|---|---|", flush=True)
    for name in sys.argv[1:] or CASES:
        for row in CASES[name]():
            print(f"| {row.case} | {row.ours} | {row.peer} | {row.reached} | {row.target} |", flush=True)
