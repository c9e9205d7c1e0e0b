"""Collecting the model's outputs in order, for their statistics and their store."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.estimators.failures import Failures, warning
from ensemble.estimators.outputs import Layout, OutputMeans
from ensemble.numerics.arrays import Array
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import Folder
from ensemble.storage.series import Series

_BLOCK_VALUES, _LONGEST_BLOCK = 2**17, 2**12
_NONE = Failures()


@dataclass(frozen=True, eq=False)
class Outputs(Saveable):
    """The first `count` rows of a model's outputs.

    The driver writes them, and not the tasks, because a task of a slow model has far fewer rows than a block.
    """

    layout: Layout
    series: Series
    count: int = 0
    means: OutputMeans | None = None
    tail: Array | None = None  # the rows of the last block, if it is not full
    failures: Failures = field(default_factory=Failures)  # their rows are NaN
    scramblings: int = 0  # of a quasi-random design

    @classmethod
    def begin(cls, layout: Layout, path: str, scramblings: int = 0) -> Self:
        block = min(_LONGEST_BLOCK, max(1, _BLOCK_VALUES // layout.size))
        variables = {
            name: (layout.dims[name], shape, float, {"long_name": name}) for name, shape in layout.shapes.items()
        }
        return cls(
            layout, Series.of(path, block, variables, Results({}, layout.coordinates, {})), scramblings=scramblings
        )

    def added(self, rows: Array, layout: Layout, folder: Folder | None, failures: Failures = _NONE) -> Self:
        """With these rows appended. Blocks that they fill are written to `folder`, if there is one."""
        if not self.layout.matches(layout):
            raise self.layout.changed_to(layout, self.count)
        weights, block = failures.weights(self.count, len(rows)), self.series.block
        means = OutputMeans.of(self.layout, rows, self.count, weights, self.scramblings)
        first, pending = self.count - self.count % block, rows if self.tail is None else np.vstack([self.tail, rows])
        while len(pending) >= block:
            if folder:
                self.series.write(folder, first, self.layout.split(pending[:block]))
            first, pending = first + block, pending[block:]
        means = self.means + means if self.means else means
        return replace(self, count=self.count + len(rows), means=means, tail=pending, failures=self.failures + failures)

    def emptied(self) -> Self:
        return replace(self, count=0, means=None, tail=None, failures=_NONE)

    def rows(self, folder: Folder, first: int) -> Array:
        """Those of the block that begins at `first`."""
        if self.tail is not None and first + len(self.tail) == self.count:
            return self.tail.copy()
        block = self.series.block
        return np.hstack([self.series.read(folder, name, first).reshape(block, -1) for name in self.layout.shapes])

    def results(self) -> Results:
        assert self.means
        results = self.means.results(self.layout)
        results.attributes["failed"] = len(self.failures)
        if self.failures:
            results.attributes["statement"] = warning(len(self.failures), self.count)
        return results

    def flush(self, folder: Folder, since: int) -> None:
        """Write the unfinished block, and set the store's length. `since` is the length that it was last given."""
        if self.tail is not None and len(self.tail):
            self.series.write(folder, self.count - len(self.tail), self.layout.split(self.tail))
        self.series.resize(folder, self.count, since)
