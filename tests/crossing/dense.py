"""The answer, by dense NumPy and the textbook formulas of universal cokriging. Nothing here comes from the package."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

# A larger site is compared at a sample of its nodes.
MOST_NODES = 250


@dataclass(frozen=True)
class Entries:
    """Some values of the field: each has a place, and the number of its variable."""

    places: np.ndarray
    variables: np.ndarray


@dataclass(frozen=True)
class Answer:
    """The law of the Gaussian field at `nodes`, for one variable after the other.

    An error ε of the prior covariance moves entry (i, j) of the conditional one by up to ε × reach[i] × reach[j], and
    the mean by up to ε × reach[i] × misfit, to first order.
    """

    nodes: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    reach: np.ndarray
    misfit: float = 0.0


def covariance_between(problem, first, second):
    positions = problem.site.in_space(first.places), problem.site.in_space(second.places)
    pairs = np.ix_(first.variables, second.variables)
    return sum(structure.variance[pairs] * structure.between(*positions) for structure in problem.model)


def _entries(places_by_variable):
    numbers = [np.full(len(places), number) for number, places in enumerate(places_by_variable)]
    return Entries(np.vstack(places_by_variable), np.concatenate(numbers))


def _observed(problem):
    nowhere = np.zeros((0, len(problem.site.names)))
    return _entries([variable.readings.places if variable.readings else nowhere for variable in problem.variables])


def _column(problem, name):
    return np.concatenate([[], *(getattr(item.readings, name) for item in problem.variables if item.readings)])


def _known_mean(problem, entries):
    means = np.array([variable.mean.known(entries.places) for variable in problem.variables])
    return means[entries.variables, np.arange(len(entries.variables))]


def _terms(problem, entries):
    columns = [
        np.where(entries.variables == number, term(entries.places), 0)
        for number, variable in enumerate(problem.variables)
        for term in variable.mean.terms
    ]
    return np.reshape(columns, (len(columns), len(entries.variables))).T


def _covariance_of_readings(problem):
    """In units of each variable's standard deviation, as variables may differ by twenty powers of ten."""
    observed = _observed(problem)
    units = problem.deviations[observed.variables]
    covariance = covariance_between(problem, observed, observed) + np.diag(_column(problem, "errors") ** 2)
    return covariance / np.outer(units, units)


def _kriging_system(problem):
    terms = _terms(problem, _observed(problem))
    return np.block([[_covariance_of_readings(problem), terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])


def condition_number(problem):
    if not any(variable.readings for variable in problem.variables):
        return 1.0
    values = np.concatenate(
        [np.linalg.svd(part, compute_uv=False) for part in (_kriging_system(problem), _covariance_of_readings(problem))]
    )
    return max(1.0, values.max()) / max(values.min(), 1e-300)


def draw_readings(problem, generator):
    """One draw of what the observations read, about a mean of zero."""
    observed = _observed(problem)
    if not len(observed.variables):
        return {}
    values, vectors = np.linalg.eigh(_covariance_of_readings(problem))
    draw = vectors @ (np.sqrt(np.abs(values)) * generator.normal(size=len(values)))
    draw *= problem.deviations[observed.variables]
    return {item.name: draw[observed.variables == number] for number, item in enumerate(problem.variables)}


def _compared_nodes(site):
    """Neighbours, for the short lags, and nodes from all over the site."""
    nodes = np.flatnonzero(site.exists)
    if len(nodes) <= MOST_NODES:
        return nodes
    return np.union1d(nodes[-MOST_NODES // 5 :], np.random.default_rng(0).choice(nodes, MOST_NODES // 2))


def solve(problem):
    site = problem.finest
    nodes = _compared_nodes(site)
    entries = _entries([site.nodes[nodes]] * len(problem.variables))
    prior = Answer(
        nodes,
        _known_mean(problem, entries),
        covariance_between(problem, entries, entries),
        _largest_deviations(problem)[entries.variables],
    )
    if not any(variable.readings for variable in problem.variables):
        return prior
    return _conditioned(problem, entries, prior)


def _largest_deviations(problem):
    """The stated error is a share of their products."""
    places = problem.site.nodes[:1] if "not stationary" not in problem.traits else problem.site.nodes
    entries = _entries([places] * len(problem.variables))
    variances = covariance_between(problem, entries, entries).diagonal()
    return np.sqrt(variances.reshape(len(problem.variables), -1).max(axis=1))


def _conditioned(problem, entries, prior):
    observed = _observed(problem)
    count = len(observed.variables)
    units = problem.deviations[observed.variables]
    terms = _terms(problem, entries) * problem.deviations[entries.variables, None]
    right = np.vstack([covariance_between(problem, observed, entries) / units[:, None], terms.T])
    inverse = np.linalg.inv(_kriging_system(problem))
    solution = np.linalg.solve(_kriging_system(problem), right)
    weights = solution[:count]
    known = _known_mean(problem, observed)
    residuals = (_column(problem, "values") - known) / units
    covariance = prior.covariance - right.T @ solution
    for number, variable in enumerate(problem.variables):
        if variable.readings and variable.readings.bounds:
            row = np.flatnonzero(observed.variables == number)[-1]
            bounds = (np.array(variable.readings.bounds) - known[row]) / units[row]
            residuals[row], variance = _interval_moments(inverse[row, :count], residuals, row, bounds)
            covariance += variance * np.outer(weights[row], weights[row])
    sizes = _largest_deviations(problem)[observed.variables] / units
    return replace(
        prior,
        mean=prior.mean + residuals @ weights,
        covariance=covariance,
        reach=prior.reach + sizes @ np.abs(weights),
        misfit=sizes @ np.abs(inverse[:count, :count] @ residuals),
    )


def left_out_errors(problem):
    """How far each reading is from the kriging of the others, in standard deviations of that kriging."""
    observed = _observed(problem)
    system = _kriging_system(problem)
    residuals = (_column(problem, "values") - _known_mean(problem, observed)) / problem.deviations[observed.variables]
    errors = []
    for row, residual in enumerate(residuals):
        others = np.delete(np.arange(len(system)), row)
        weights = np.linalg.solve(system[np.ix_(others, others)], system[others, row])
        predicted = weights[: len(residuals) - 1] @ np.delete(residuals, row)
        errors.append((residual - predicted) / np.sqrt(system[row, row] - weights @ system[others, row]))
    return np.array(errors)


def _interval_moments(precisions, residuals, row, bounds):
    """Given the other readings, the one in `row` is normal (Dubrule 1983). Its bounds cut that law."""
    deviation = precisions[row] ** -0.5
    centre = residuals[row] - precisions @ residuals / precisions[row]
    return stats.truncnorm(*(bounds - centre) / deviation, loc=centre, scale=deviation).stats("mv")
