"""Disturb runs on a cluster of network namespaces, and compare them with undisturbed runs. Needs Linux and root."""

import argparse
import os
import signal
import sys
import time
from pathlib import Path

from soak.machine import SIGNALS, SetupError, isolate

_WORKFLOWS = {path.stem: path for path in sorted((Path(__file__).resolve().parent / "workflows").glob("*.toml"))}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m soak", description=__doc__)
    parser.add_argument("--kills", type=int, default=1000, help="of drivers and workers together (default: 1000)")
    parser.add_argument("--minutes", type=float, default=60, help="start no fault after this time (default: 60)")
    parser.add_argument("--seed", type=int, default=1, help="for the choice of faults (default: 1)")
    parser.add_argument("--workflows", nargs="+", choices=_WORKFLOWS, default=list(_WORKFLOWS), help="(default: all)")
    options = parser.parse_args()
    for number in SIGNALS:
        signal.signal(number, signal.default_int_handler)
    # A process with threads cannot be forked safely.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    try:
        isolate()
        from soak.campaign import Campaign

        folder = Path("build/soak", f"{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}").absolute()
        campaign = Campaign(folder, options.kills, 60 * options.minutes, options.seed)
        return campaign.run([_WORKFLOWS[name] for name in options.workflows])
    except SetupError as error:
        print(f"The soak cannot run here. {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
