"""A user's own mergeable statistic."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ensemble.core.errors import RunError
from ensemble.core.user_code import failure
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.labelling import labelled, unlabelled
from ensemble.reductions.reduction import Additive, Batch, Context, Results

if TYPE_CHECKING:
    import xarray as xr

State = dict[str, AnyArray]


class Statistic(ABC):
    """Subclass this to add a statistic of your own, and pass an instance in the option `custom`.

    The realizations arrive in batches. `chunk` turns a batch into a state, `combine` merges two states, and `finalize`
    turns the last state into variables. A state is a dict of arrays of numbers, so that a run can save it.

    Examples
    --------
    >>> import ensemble as en
    >>> class Positive(en.Statistic):
    ...     def chunk(self, fields):
    ...         return {"share_positive": (fields > 0).sum("realization")}
    >>> field = en.RandomField(en.Nugget(), en.Grid(x=[0, 1, 2]), mean=10.0)
    >>> en.Ensemble(field, 8, seed=1).statistics(custom=[Positive()]).share_positive.values
    array([1., 1., 1.])
    """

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

    def _state(self, returned: Any) -> State:
        return {name: values for name, (_, values, _) in unlabelled(returned, type(self.statistic).__name__)[0].items()}

    def of(self, batch: Batch) -> State:
        fields = labelled(batch.values.copy(), batch.grid, batch.first + np.arange(len(batch.values)))
        with self._reporting_failure("chunk"):
            return self._state(self.statistic.chunk(fields))

    def merge(self, earlier: State, later: State) -> State:
        with self._reporting_failure("combine"):
            return self._state(self.statistic.combine(self._state(earlier), self._state(later)))

    def finish(self, state: State, context: Context, results: Results) -> None:
        with self._reporting_failure("finalize"):
            returned = self.statistic.finalize(self._state(state), context.count)
            variables, coordinates = unlabelled(returned, type(self.statistic).__name__)
            if taken := variables.keys() & (results.variables | results.coordinates).keys():
                raise ValueError(f"the statistics already have '{taken.pop()}'; give it another name")
        results.coordinates |= {name: item for name, item in coordinates.items() if name not in results.coordinates}
        for name, (dims, values, attributes) in variables.items():
            on_grid = values.shape == context.grid.shape and dims[0].startswith(f"{name}_dim")
            results.variables[name] = context.grid.dims if on_grid else dims, values, attributes
