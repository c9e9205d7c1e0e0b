"""A user's own mergeable statistic."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ensemble.core.errors import RunError
from ensemble.core.user_code import failure
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.custom_labels import Labels, add_variable, labels_of, merged_labels, relabelled, reordered
from ensemble.reductions.labelling import by_name, labelled, plain_array
from ensemble.reductions.reduction import Additive, Batch, Context, Results

if TYPE_CHECKING:
    import xarray as xr

State = dict[str, AnyArray]
# The key under which a saved state has its arrays' labels. No array can have this name. Earlier releases kept none.
_LABELS = "__labels"


class Statistic(ABC):
    """Subclass this to add a statistic of your own, and pass an instance in the option `custom`.

    The realizations arrive in batches. `chunk` turns a batch into a state, `combine` merges two states, and `finalize`
    turns the last state into variables. A state is a dict of arrays of numbers, so that a run can save it.
    `combine` and `finalize` get plain arrays, but the results keep the dimensions and coordinates that `chunk` gave.

    Attributes
    ----------
    is_nodewise : bool, default False
        Set it to True if every result has a value for each node, which depends on that node's values alone. The
        statistic then also works in a run by tiles, where `chunk` gets one tile at a time. Such a run tries the claim
        on parts of the grid, and refuses a statistic that fails.

    Examples
    --------
    >>> import ensemble as en
    >>> class Positive(en.Statistic):
    ...     is_nodewise = True
    ...     def chunk(self, fields):
    ...         return {"share_positive": (fields > 0).sum("realization")}
    >>> field = en.RandomField(en.Nugget(), en.Grid(x=[0, 1, 2]), mean=10.0)
    >>> en.Ensemble(field, 8, seed=1).statistics(custom=[Positive()]).share_positive.values
    array([1., 1., 1.])
    """

    is_nodewise: bool = False

    @abstractmethod
    def chunk(self, fields: "xr.DataArray") -> Mapping[str, ArrayLike]:
        """Return the state of one batch. Every subclass defines this.

        Parameters
        ----------
        fields : DataArray
            The batch, along the dimension `realization`.

        Examples
        --------
        >>> import xarray as xr, ensemble as en
        >>> class Total(en.Statistic):
        ...     def chunk(self, fields):
        ...         return {"total": fields.sum("realization")}
        >>> float(Total().chunk(xr.DataArray([1.0, 2.0], dims="realization"))["total"])
        3.0
        """

    def combine(self, first: State, second: State) -> Mapping[str, ArrayLike]:
        """Return the state of two sets of realizations together. By default, the sums.

        Parameters
        ----------
        first, second : dict of arrays
            The states of the earlier realizations and of the later ones.

        Examples
        --------
        >>> import ensemble as en
        >>> class Total(en.Statistic):
        ...     def chunk(self, fields): ...
        >>> Total().combine({"total": 3.0}, {"total": 5.0})
        {'total': 8.0}
        """
        return {key: first[key] + second[key] for key in first}

    def finalize(self, state: State, realizations: int) -> Mapping[str, ArrayLike]:
        """Return the variables to add to the statistics. By default, each sum is divided by the count.

        Parameters
        ----------
        state : dict of arrays
            The state of all realizations.
        realizations : int
            Their count.

        Examples
        --------
        >>> import ensemble as en
        >>> class Total(en.Statistic):
        ...     def chunk(self, fields): ...
        >>> Total().finalize({"total": 8.0}, 4)
        {'total': 2.0}
        """
        return {key: total / realizations for key, total in state.items()}


@dataclass(frozen=True)
class CustomReduction(Additive):
    statistic: Statistic

    @contextmanager
    def _reporting_failure(self, step: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise RunError(f"{type(self.statistic).__name__}.{step} fails with {failure(error)}.") from error

    def _arrays(self, returned: Any) -> State:
        name = type(self.statistic).__name__
        return {key: plain_array(key, array) for key, array in by_name(returned, name).items()}

    def _copied(self, state: dict[str, Any]) -> State:
        return self._arrays({key: array for key, array in state.items() if key != _LABELS})

    def dims_of(self, state: dict[str, Any], key: str) -> tuple[str, ...] | None:
        """Those of an array of the state, unless it is a plain one."""
        labels: Labels | None = state.get(_LABELS, {}).get(key)
        return labels.dims if labels else None

    def of(self, batch: Batch) -> dict[str, Any]:
        fields = labelled(batch.values.copy(), batch.grid, batch.first + np.arange(len(batch.values)))
        with self._reporting_failure("chunk"):
            returned = by_name(self.statistic.chunk(fields), type(self.statistic).__name__)
            arrays = self._arrays(returned)
        lasting = {}
        for key, array in returned.items():
            labels = labels_of(array, batch.grid)
            # What a batch has for each of its realizations is joined to the other batches', so its labels do not last.
            if labels and "realization" not in labels.dims:
                lasting[key] = labels
        return arrays | {_LABELS: lasting}

    def merge(self, earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
        first = self._copied(earlier)
        second = self._copied(later)
        is_sum = type(self.statistic).combine is Statistic.combine
        labels: dict[str, Labels] = {}
        with self._reporting_failure("combine"):
            for key, later_labels in later.get(_LABELS, {}).items():
                earlier_labels = earlier.get(_LABELS, {}).get(key, later_labels)
                second[key], later_labels = reordered(second[key], later_labels, earlier_labels)
                labels[key] = merged_labels(earlier_labels, later_labels)
                lost = {*earlier_labels.coordinates, *later_labels.coordinates} - labels[key].coordinates.keys()
                if is_sum and lost.intersection(later_labels.dims):
                    raise ValueError(f"'{key}' has other coordinates in each batch; reindex it to the same ones")
            merged = self._arrays(self.statistic.combine(first, second))
        same_shape = {key for key in merged if key in first and merged[key].shape == first[key].shape}
        return merged | {_LABELS: {key: labels[key] for key in labels if key in same_shape}}

    def finish(self, state: dict[str, Any], context: Context, results: Results) -> None:
        with self._reporting_failure("finalize"):
            returned = by_name(
                self.statistic.finalize(self._copied(state), context.count), type(self.statistic).__name__
            )
            arrays = self._arrays(returned)
            taken = arrays.keys() & (results.variables | results.coordinates).keys()
            if taken:
                raise ValueError(f"the statistics already have '{taken.pop()}'; give it another name")
        traced = self._traced(state, context)
        for key, values in arrays.items():
            labels = labels_of(returned[key], context.grid)
            if not labels and key in traced and np.array_equal(traced[key], values, equal_nan=True):
                labels = labels_of(traced[key], context.grid)
            labels = labels or self._labels_by_shape(key, values, state)
            add_variable(results, key, values, labels, context.grid, arrays.keys())

    def _traced(self, state: dict[str, Any], context: Context) -> Mapping[str, Any]:
        """What `finalize` makes of labelled arrays, which shows where its sums and transposes leave each dimension.

        The values always come from plain arrays, for which subclasses are written. So this may well fail.
        """
        labels = state.get(_LABELS, {})
        if not labels:
            return {}
        arrays = self._copied(state)
        with suppress(Exception):
            arrays |= {key: relabelled(arrays[key], labels[key]) for key in labels}
            return by_name(self.statistic.finalize(arrays, context.count), type(self.statistic).__name__)
        return {}

    def _labels_by_shape(self, key: str, values: AnyArray, state: dict[str, Any]) -> Labels | None:
        """Those of the array of the state with this name and shape, or else of all that have the shape."""
        known: dict[str, Labels] = state.get(_LABELS, {})
        fitting = {name: labels for name, labels in known.items() if state[name].shape == values.shape}
        if key in fitting or not fitting:
            return fitting.get(key)
        first, *others = fitting.values()
        for other in others:
            if other.dims != first.dims:
                return Labels(tuple(f"{key}_dim{axis}" for axis in range(values.ndim)), {})
            first = merged_labels(first, other)
        return first
