"""Collecting the model's outputs in order, for their statistics and their store."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.models.failures import Failures, bias_warning
from ensemble.models.outputs import Layout, OutputMeans
from ensemble.numerics.arrays import Array
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import Folder
from ensemble.storage.series import Series

# Each checkpoint writes the last block again, so a block has at most a megabyte, and not too many rows.
_BLOCK_VALUES = 2**17
_LONGEST_BLOCK = 2**12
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
            name: (layout.dims[name], shape, float, layout.stored_attributes(name))
            for name, shape in layout.shapes.items()
        }
        series = Series.of(path, block, variables, Results(coordinates=layout.coordinates))
        layout.warn_of_changing_labels()
        return cls(layout, series, scramblings=scramblings)

    def shared_with(self, layout: Layout) -> Self:
        """Without the labels that do not hold for this layout too."""
        joined = self.layout.joined(layout)
        if joined is self.layout:
            return self
        joined.warn_of_changing_labels(since=self.layout)
        frame = Results(coordinates=joined.coordinates, attributes=self.series.frame.attributes)
        arrays = {
            name: replace(array, attributes=joined.stored_attributes(name))
            for name, array in self.series.arrays.items()
        }
        return replace(self, layout=joined, series=replace(self.series, arrays=arrays, frame=frame))

    def added(self, rows: Array, layout: Layout, folder: Folder | None, failures: Failures = _NONE) -> Self:
        """With these rows appended. Blocks that they fill are written to `folder`, if there is one."""
        if not self.layout.matches(layout):
            raise self.layout.changed_to(layout, self.count)
        weights = failures.weights(self.count, len(rows))
        means = OutputMeans.of(self.layout, rows, self.count, weights, self.scramblings)
        if self.means:
            means = self.means + means
        block = self.series.block
        first = self.count - self.count % block
        pending = rows if self.tail is None else np.vstack([self.tail, rows])
        while len(pending) >= block:
            if folder:
                self.series.write(folder, first, self.layout.split(pending[:block]))
            first += block
            pending = pending[block:]
        count = self.count + len(rows)
        longer = replace(self, count=count, means=means, tail=pending, failures=self.failures + failures)
        return longer.shared_with(layout)

    def holds_call(self, number: int, has_failed: bool) -> bool:
        """Whether it holds the outcome of this call. It does not if the call has since been repeated with success."""
        if number >= self.count:
            return False
        return has_failed or not self.failures.between(number, number + 1)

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
            results.attributes["statement"] = bias_warning(len(self.failures), self.count)
        return results

    def flush(self, folder: Folder, since: int) -> None:
        """Write the unfinished block, and set the store's length. `since` is the length that it was last given."""
        if self.tail is not None and len(self.tail):
            self.series.write(folder, self.count - len(self.tail), self.layout.split(self.tail))
        self.series.resize(folder, self.count, since)
        for dim in self.layout.positional_dims:  # the labels of the first calls may have been written
            folder.remove(f"{self.series.path}/{dim}")
