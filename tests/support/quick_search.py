"""Subset simulation on a few normal values in place of a field, fast enough to repeat for hundreds of seeds.

Levels, rounds, errors and the stopping rule are the package's own. Only the moves are made here, all chains at once.
"""

import numpy as np

from ensemble.estimators.subset.options import ProbabilityOptions
from ensemble.estimators.subset.pooling import Tail
from ensemble.estimators.subset.search import Search


def searched(model, size, options, seed):
    """`model` takes a row of `size` values for each chain."""
    random, search, proposals = np.random.default_rng(seed), Search(), np.empty((options.max_calls, size))
    while not (search := search.advanced(options)).is_complete:
        level = search.current[-1]
        states = proposals[level.seeds[0]] if level.seeds else np.zeros((len(level.done), size))
        own = proposals[level.first : level.stop].reshape(*level.scores.shape, size)
        scores = np.empty(level.scores.shape)
        for move in range(level.moves):
            own[:, move] = np.sqrt(1 - level.step**2) * states + level.step * random.normal(size=states.shape)
            scores[:, move] = options.sign * model(own[:, move])
            states = np.where(scores[:, [move]] < level.bound, own[:, move], states)
        search = search.with_scores(np.arange(level.first, level.stop), scores.ravel())
    return search


def repeated(model, size, exact, seeds, **keys):
    """For each seed: the estimate and its error over the `exact` value, whether the interval covers, and the calls."""
    options, rows = ProbabilityOptions(**keys), []
    for seed in range(seeds):
        search = searched(model, size, options, seed)
        tail = Tail.of(search.rounds, options.limit)
        lower, upper = tail.interval() if tail.total else (0, 0)
        rows.append((tail.estimate / exact, tail.standard_error / exact, lower <= exact <= upper, search.calls))
    return np.array(rows).T
