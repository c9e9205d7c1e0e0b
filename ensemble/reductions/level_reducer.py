"""All the reductions of one level in one pass: those of each variable, and the cross-covariances between them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.builtin.cross_covariance import CrossCovariance
from ensemble.reductions.moments import Moments
from ensemble.reductions.reducer import Reducer, States
from ensemble.reductions.reduction import Batch, Centring, Results
from ensemble.reductions.scramblings import ScrambledMoments
from ensemble.reductions.targets.of_variables import LevelTarget
from ensemble.reductions.variable_names import joined
from ensemble.reductions.verdict import FEWEST_REALIZATIONS, overall_verdict


class LevelReducer:
    """Its states are those of each variable, then the cross-covariances of the values and of the Gaussian fields.

    A single variable has no cross-covariances, and its states stand alone, as checkpoints hold them. `gaussian_means`
    are given if some of several variables have a transform, and those means are known.
    """

    def __init__(self, names: tuple[str, ...], parts: Sequence[Reducer], gaussian_means: Sequence[Array] = ()) -> None:
        self.names = names
        self.parts = parts
        self.gaussian_means = gaussian_means
        self.cross = CrossCovariance(names, parts[0].grid, parts[0].covariance.directions)

    @property
    def keeps_values(self) -> bool:
        return self.parts[0].keeps_values

    @property
    def state_bytes(self) -> int:
        return sum(part.state_bytes for part in self.parts)

    @property
    def task_state_bytes(self) -> int:
        return sum(part.task_state_bytes for part in self.parts)

    def _split(self, states: States) -> tuple[States, States]:
        """Those of the variables, and those of the cross-covariances."""
        if len(self.parts) == 1:
            return (states,), ()
        return states[: len(self.parts)], states[len(self.parts) :]

    def _join(self, of_variables: Sequence[States], of_pairs: Sequence[Any]) -> States:
        return of_variables[0] if len(self.parts) == 1 else (*of_variables, *of_pairs)

    def add(
        self,
        states: States | None,
        values: AnyArray,
        first: int,
        coarser: AnyArray | None,
        gaussian: Array | None,
        weights: Array | None = None,
    ) -> States:
        """`coarser` has the same realizations on the level before, and `gaussian` has them before their transforms."""
        batches = [
            Batch(
                np.ascontiguousarray(values[:, number]),
                first,
                part.basis.centre,
                part.grid,
                coarser=None if coarser is None else coarser[:, number],
                gaussian=None if gaussian is None else np.ascontiguousarray(gaussian[:, number]),
                scramblings=part.scramblings,
                weights=weights,
            )
            for number, part in enumerate(self.parts)
        ]
        crossed = [batches] if len(self.parts) > 1 else []
        if self.gaussian_means:
            crossed.append(
                [batch.untransformed(mean) for batch, mean in zip(batches, self.gaussian_means, strict=True)]
            )
        of_variables: States = (None,) * len(batches)
        of_pairs: States = (None,) * len(crossed)
        if states:
            of_variables, of_pairs = self._split(states)
        added = list(map(Reducer.add_batch, self.parts, of_variables, batches))
        return self._join(added, list(map(self.cross.add, of_pairs, crossed)))

    def merge(self, earlier: States, later: States) -> States:
        earlier_variables, earlier_pairs = self._split(earlier)
        later_variables, later_pairs = self._split(later)
        of_variables = list(map(Reducer.merge, self.parts, earlier_variables, later_variables))
        return self._join(of_variables, list(map(self.cross.merge, earlier_pairs, later_pairs)))

    def standard_error(self, states: States, of: str, target: LevelTarget) -> float:
        """The largest of any variable."""
        variables = zip(self.parts, self._split(states)[0], target.parts, strict=True)
        return max(part.standard_error(sums, of, wanted) for part, sums, wanted in variables)

    def finish_each(self, states: States, count: int, target: LevelTarget) -> list[Results]:
        variables = zip(self.parts, self._split(states)[0], target.parts, strict=True)
        return [part.finish(sums, count, wanted) for part, sums, wanted in variables]

    def together(self, states: States, target: LevelTarget, alone: Sequence[Results]) -> Results:
        """The statistics of each variable `alone`, with the cross-covariances and a verdict on it all."""
        of_variables, of_pairs = self._split(states)
        centrings = []
        if of_pairs and not all(part.basis.is_mean for part in self.parts):
            variables = zip(self.parts, of_variables, strict=True)
            centrings = [_centring(sums[0], part.basis.centre) for part, sums in variables]
        return self.with_crosses(of_pairs, target, alone, centrings)

    def with_crosses(
        self, of_pairs: Sequence[Any], target: LevelTarget, alone: Sequence[Results], centrings: Sequence[Centring] = ()
    ) -> Results:
        """The same from the states of the cross-covariances. Without `centrings`, they are about the right means."""
        results = joined(self.names, alone)
        if not of_pairs:
            return results
        results.coordinates["pair"] = self.cross.pair_coordinate()
        of_values, *of_gaussian = of_pairs
        results.variables |= self.cross.variables(of_values, "cross_covariance", target.cross, centrings)
        for state in of_gaussian:
            results.variables |= self.cross.variables(state, "gaussian_cross_covariance", target.gaussian_cross)

        named = zip(self.names, alone, strict=True)
        verdicts = [(f"In {name}: ", part.attributes) for name, part in named if "verdict" in part.attributes]
        is_gaussian = of_gaussian or not any(part.gaussian or part.why_unknown for part in target.parts)
        count = of_values[0][0].weight
        if is_gaussian and count >= FEWEST_REALIZATIONS:
            of_crosses = self.cross.verdicts(of_pairs[-1], target, () if of_gaussian else centrings)
            verdicts += [("", verdict) for verdict in of_crosses]
        if target.parts[0].why_unknown:
            results.attributes["verdict_reason"] = target.parts[0].why_unknown
        results.attributes |= overall_verdict(verdicts)
        return results


def _centring(moments: Moments, centre: AnyArray) -> Centring:
    errors = moments.errors if isinstance(moments, ScrambledMoments) else None
    return Centring.of(np.nan_to_num(moments.mean - centre), errors, moments.effective_count)
