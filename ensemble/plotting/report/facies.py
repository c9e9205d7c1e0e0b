"""The legend of a field of facies, and the probability of each."""

from collections.abc import Iterator

import numpy as np

from ensemble.core.rounding import figure
from ensemble.core.wording import counted
from ensemble.plotting.figures import fields
from ensemble.plotting.figures.spatial import SpatialData
from ensemble.plotting.report.markup import figures, paragraph, table
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.variable_names import PROBABILITY

# More facies are only in the table.
_MOST_DRAWN = 9


def has_facies(run: StoredRun) -> bool:
    return bool(run.levels) and "flag_meanings" in run.attributes and PROBABILITY in run.levels[0].variables


def section(run: StoredRun) -> Iterator[str]:
    if not has_facies(run):
        return
    results = run.levels[0]
    dims, probabilities, _ = results.variables[PROBABILITY]
    names = [str(name) for name in results.coordinates[dims[0]].values]
    yield paragraph(
        f"The fields hold each facies as its code. The shares are those in {counted(run.reduced, 'realization')}."
    )
    rows = [
        [name, str(code), *(figure(float(summary(shares)), 3) for summary in (np.nanmean, np.nanmin, np.nanmax))]
        for code, (name, shares) in enumerate(zip(names, probabilities, strict=True))
    ]
    yield table(rows, ["facies", "code", "share of all nodes", "least probability", "greatest probability"])
    maps = [(name, SpatialData.variable(results, PROBABILITY, code)) for code, name in enumerate(names[:_MOST_DRAWN])]
    if maps[0][1].ndim == 1:
        yield figures([fields.profiles("Probability of each facies", maps, "probability")])
    else:
        yield figures(fields.field_panels([(f"Probability of {name}", shares) for name, shares in maps], "probability"))
