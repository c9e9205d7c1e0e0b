"""Check many seeds, or print the problem of one: `make crossing SEEDS=100-200`, `make crossing SHOW=137`."""

import argparse
import logging
import signal
import sys
import time
import traceback
import warnings
from collections import Counter

from crossing.checks import check
from crossing.in_time import draw_problem_in_time
from crossing.of_fields import check_of_fields
from crossing.placed import draw_placed_problem
from crossing.problems import draw_problem
from crossing.turning import draw_turning_problem


class TooSlow(BaseException):
    """Not an Exception, which the package would take for a fault of a user's function."""


def seeds_in(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def give_up(*_):
    raise TooSlow


def check_seed(draw, check, seed, most_seconds):
    """Prints a line, and returns the outcome."""
    began = time.process_time()
    problem = draw(seed)
    detail = ""
    signal.setitimer(signal.ITIMER_PROF, most_seconds)
    try:
        outcome = check(problem)
    except TooSlow:
        outcome = "slow"
    except Exception as error:
        outcome = "FAILED"
        frames = traceback.extract_tb(error.__traceback__)
        way = " > ".join(frame.name for frame in frames[2:-1])
        detail = f"\n    {type(error).__name__}: {error} ({frames[-1].filename}:{frames[-1].lineno}, by {way})"
    signal.setitimer(signal.ITIMER_PROF, 0)
    features = sorted(problem.ingredients | problem.traits)
    settings = f"levels={problem.levels} design={problem.design} variables={len(problem.variables)}"
    seconds = time.process_time() - began
    print(f"{seed} {outcome} {seconds:.1f} s: {', '.join(features)}; {settings}{detail}", flush=True)
    return outcome


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=seeds_in, help="numbers, or ranges such as 100-200")
    parser.add_argument("--show", type=int, help="print this seed's problem as a program")
    parser.add_argument("--seconds", type=float, default=60, help="processor time after which a seed counts as slow")
    parser.add_argument("--time", action="store_true", help="take each seed's problem through time")
    parser.add_argument("--turning", action="store_true", help="give each seed a problem whose angle is a map")
    parser.add_argument("--parts", action="store_true", help="make each seed's field a part of another")
    parser.add_argument("--placed", action="store_true", help="give each seed a rotated grid or a model grid")
    arguments = parser.parse_args()
    judge = check_of_fields if arguments.parts else check
    draw = draw_problem_in_time if arguments.time else draw_problem
    if arguments.turning:
        draw = draw_turning_problem
    if arguments.placed:
        draw = draw_placed_problem
    if arguments.show is not None:
        print(draw(arguments.show).code())
        return 0
    signal.signal(signal.SIGPROF, give_up)
    logging.getLogger("ensemble").setLevel(logging.ERROR)
    warnings.simplefilter("error", RuntimeWarning)
    outcomes = {seed: check_seed(draw, judge, seed, arguments.seconds) for seeds in arguments.seeds for seed in seeds}
    failed = [str(seed) for seed, outcome in outcomes.items() if outcome == "FAILED"]
    print(", ".join(f"{count} {outcome}" for outcome, count in Counter(outcomes.values()).items()), *failed)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
