"""The statistics at each time and node. They are kept for a piece of the series at a time, which has a few steps."""

from dataclasses import dataclass

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.labelled import LabelledArray
from ensemble.domains.domain import Domain
from ensemble.domains.mask import masked
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.builtin.nodes import NodeMoments
from ensemble.reductions.custom import CustomReduction
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import States
from ensemble.reductions.reduction import Batch, Context, Needs, Reduction, Results, Setting
from ensemble.reductions.targets.target import Target

_KEY = "statistics.custom"
_WAY_OUT = "Give a model instead, which gets each realization's whole series"
# Sums in single precision may round otherwise on a smaller array.
_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class NodeReducer:
    """Of one variable on one level. A `piece` is the domain at the times of that piece."""

    reductions: tuple[Reduction, ...]

    @classmethod
    def of(cls, options: StatisticsOptions, piece: Domain, count: int) -> "NodeReducer":
        if not all(statistic.is_nodewise for statistic in options.custom or ()):
            raise InputError(
                "needs whole realizations, but a field in time is reduced a few steps at a time. If a statistic looks "
                f"at each node and time alone, set is_nodewise = True in its class. Otherwise: {_WAY_OUT.lower()}.",
                _KEY,
            )
        built_in = options.reductions(Setting(piece, 0, (), count, True), Needs.NODE)
        return cls((NodeMoments(), *built_in, *map(CustomReduction, options.custom or ())))

    @property
    def keeps_values(self) -> bool:
        return any(reduction.keeps_values for reduction in self.reductions)

    def state_bytes(self, nodes: int) -> int:
        return sum(reduction.state_bytes(nodes) for reduction in self.reductions)

    def add(self, states: States | None, values: AnyArray, first: int, centre: AnyArray, piece: Domain) -> States:
        batch = Batch(np.ascontiguousarray(values), first, centre, piece)
        pairs = zip(self.reductions, states or [None] * len(self.reductions), strict=True)
        return tuple(reduction.add(state, batch) for reduction, state in pairs)

    def merge(self, earlier: States, later: States) -> States:
        triples = zip(self.reductions, earlier, later, strict=True)
        return tuple(reduction.merge(first, second) for reduction, first, second in triples)

    def finish(self, states: States, count: int, piece: Domain, target: Target) -> Results:
        """Every variable ends with the dimensions of the piece. The piece's own coordinates are left out."""
        context = Context(piece, count, target, states[0].mean, None, count, 1.0)
        results = Results(coordinates=dict(piece.coordinates()))
        for reduction, state in zip(self.reductions, states, strict=True):
            reduction.finish(state, context, results)
        for name, array in results.variables.items():
            dims, values, attributes = _with_piece_last(name, array, piece)
            values = values if values.dtype.kind == "i" else masked(values, piece.mask)
            results.variables[name] = LabelledArray(dims, values, attributes | piece.field_attributes())
        for name in piece.coordinates():
            del results.coordinates[name]
        return results


def _with_piece_last(name: str, array: LabelledArray, piece: Domain) -> LabelledArray:
    dims, values, attributes = array
    axes = len(piece.dims)
    if name.endswith("_target") and not dims:
        return LabelledArray(piece.dims, np.broadcast_to(values, piece.shape), attributes)
    if set(piece.dims) <= set(dims):
        ordered = (*(dim for dim in dims if dim not in piece.dims), *piece.dims)
        return LabelledArray(ordered, values.transpose([dims.index(dim) for dim in ordered]), attributes)
    if f"{name}_dim0" in dims and values.shape[-axes:] == piece.shape:  # a plain array has numbered dimensions
        return LabelledArray((*dims[:-axes], *piece.dims), values, attributes)
    raise _not_nodewise(f"'{name}' does not have a value for each of ({', '.join(piece.dims)})")


def check_same_at_each_time(whole: Results, last: Results, piece: Domain) -> None:
    """`last` are the statistics of the last time of `whole` alone. No test can prove that a statistic is node-wise."""
    axis = -len(piece.dims)
    for name, (_, values, _) in whole.variables.items():
        expected = values.take([-1], axis)
        actual = last.variables[name].values
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
        if actual.shape != expected.shape or not np.allclose(actual, expected, 0.0, _ROUNDING * size, equal_nan=True):
            raise _not_nodewise(f"'{name}' at one time changes with the times that come with it")


def _not_nodewise(reason: str) -> InputError:
    return InputError(f"has a statistic with is_nodewise = True, but {reason}. {_WAY_OUT}.", _KEY)
