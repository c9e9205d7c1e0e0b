"""The refusals that the manual announces. Any other is a fault."""

import re
from dataclasses import replace

from test_combinations import CASES

from crossing.methods import serves


def _are_all_outside(problem):
    site = problem.site
    places = [site.in_space(item.readings.places) for item in problem.variables if item.readings]
    nodes = site.in_space(site.nodes)
    return all(((some < nodes.min(axis=0)) | (some > nodes.max(axis=0))).any(axis=1).all() for some in places)


# For each row of docs/combinations.md that the problems can meet: whether a problem has that pair.
PAIRS = {
    ("refinement", "points or a mesh"): lambda problem: problem.levels and not problem.site.axes,
    ("refinement", "the method `tiled`"): lambda problem: problem.levels and problem.method == "tiled",
    ("refinement", "an undamped hole effect, or oblique infinite lengths, on a large grid"): lambda problem: (
        problem.levels and len(problem.finest.nodes) > 4500 and problem.traits & {"undamped", "infinite"}
    ),
    ('`design = "sobol"`', "the method `tiled`"): lambda problem: (
        problem.design == "sobol" and problem.method == "tiled"
    ),
    ("observations", "a site that is out of reach of them all"): _are_all_outside,
    ("the power variogram", "a transform that sets the distribution"): lambda problem: (
        "power" in problem.traits and any(item.transform.sets_distribution for item in problem.variables)
    ),
}
# A named method may fall short of the default tolerance, and any of one that is given, as docs/methods.md says.
SHORT_OF_TOLERANCE = "above the tolerance|meets the tolerance|cannot meet a tolerance"


def is_announced(problem, error):
    message = str(error)
    if problem.time_code and len(problem.model) > 1 and message.startswith(f"method '{problem.method}'"):
        return True  # it must serve the terms of each timescale alone
    problem = problem.in_space
    if any(has_pair(problem) and re.search(CASES[pair][1], message) for pair, has_pair in PAIRS.items()):
        return True
    if re.search(SHORT_OF_TOLERANCE, message) and (problem.method != "auto" or problem.tolerance):
        return True
    return message.startswith(f"method '{problem.method}'") and (problem.options or not serves(problem.method, problem))


def following_advice(problem, error):
    """The problem after taking the first way out that the message names, if that is a method or a tolerance."""
    match = re.search(r'use method = "([\w-]+)"|[Gg]ive a tolerance of ([\d.e+-]*\d)', str(error))
    if match is None:
        return None
    method, tolerance = match.groups()
    advised = replace(problem, method=method, options=None) if method else replace(problem, tolerance=float(tolerance))
    if (advised.method, advised.tolerance) == (problem.method, problem.tolerance):
        raise AssertionError(f"the way out changes nothing: {error}")
    return advised
