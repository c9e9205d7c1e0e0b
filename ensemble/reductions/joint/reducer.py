"""All the reductions of one level of several variables, in one pass."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.joint.cross import CrossCovariance
from ensemble.reductions.joint.naming import joined
from ensemble.reductions.joint.targets import JointTarget
from ensemble.reductions.moments import Moments
from ensemble.reductions.reducer import Reducer, States
from ensemble.reductions.reduction import Batch, Centring, Results, variable
from ensemble.reductions.scramblings import ScrambledMoments
from ensemble.reductions.targets import Target
from ensemble.reductions.verdict import AGREEMENT, FALSE_ALARMS, FEWEST_REALIZATIONS


class JointReducer(Reducer):
    """Its states are those of each variable, then the cross-covariances of the values and of the Gaussian fields.

    `gaussian_means` are given if some variable has a transform, and they are known.
    """

    def __init__(self, parts: dict[str, Reducer], gaussian_means: Sequence[Array] = ()) -> None:
        self.names, self.parts = tuple(parts), list(parts.values())
        self.grid, directions = self.parts[0].grid, self.parts[0].covariance.directions
        self.scramblings = self.parts[0].scramblings
        self.reductions = [reduction for part in self.parts for reduction in part.reductions]
        self.cross, self.gaussian_means = CrossCovariance(self.names, self.grid, directions), gaussian_means

    def add(
        self,
        states: States | None,
        values: AnyArray,
        first: int,
        coarser: AnyArray | None = None,
        has_gaps: bool = False,
        gaussian: Array | None = None,
    ) -> States:
        def own(fields: Any, at: int) -> Any:
            return None if fields is None else np.ascontiguousarray(fields[:, at])

        def batch_of(at: int, centre: AnyArray) -> Batch:
            others = own(coarser, at), None, own(gaussian, at)
            return Batch(own(values, at), first, centre, self.grid, *others, self.scramblings)

        states = states or (None,) * (len(self.parts) + 1 + bool(self.gaussian_means))
        batches = [batch_of(at, part.basis.centre) for at, part in enumerate(self.parts)]
        alone = [part.add_batch(state, batch) for part, state, batch in zip(self.parts, states, batches, strict=False)]
        scales = [batches]
        if self.gaussian_means:
            scales.append([batch.untransformed(mean) for batch, mean in zip(batches, self.gaussian_means, strict=True)])
        return (*alone, *map(self.cross.add, states[len(self.parts) :], scales))

    def merge(self, earlier: States, later: States) -> States:
        parts: list[Any] = [*self.parts, *[self.cross] * (len(earlier) - len(self.parts))]
        return tuple(part.merge(a, b) for part, a, b in zip(parts, earlier, later, strict=True))

    def standard_error(self, states: States, of: str, target: Target) -> float:
        assert isinstance(target, JointTarget)
        return max(part.standard_error(states[at], of, target.parts[at]) for at, part in enumerate(self.parts))

    def together(self, states: States, target: JointTarget, alone: dict[str, Results]) -> Results:
        """The statistics of each variable `alone`, with the cross-covariances and a verdict on it all."""
        results, count = joined(alone), states[len(self.parts)][0][0].weight
        labels = np.array([f"{self.names[i]}-{self.names[j]}" for i, j in self.cross.pairs], object)
        results.coordinates["pair"] = variable(("pair",), labels, "pair of variables")
        are_means = all(part.basis.is_mean for part in self.parts)
        pairs = zip(self.parts, states, strict=False)
        centrings = [] if are_means else [_centring(own[0], part.basis.centre) for part, own in pairs]
        of_values, *of_gaussian = states[len(self.parts) :]
        results.variables |= self.cross.variables(of_values, "cross_covariance", target.cross, centrings)
        for state in of_gaussian:
            results.variables |= self.cross.variables(state, "gaussian_cross_covariance", target.gaussian_cross)
        verdicts = [(f"In {name}: ", part.attributes) for name, part in alone.items() if "verdict" in part.attributes]
        is_gaussian = of_gaussian or (are_means and not any(part.gaussian for part in target.parts))
        if is_gaussian and count >= FEWEST_REALIZATIONS:
            verdicts += [("", found) for found in self.cross.verdicts(states[-1], target)]
        unknown = {"verdict_reason": target.parts[0].why_unknown} if target.parts[0].why_unknown else {}
        results.attributes |= unknown | _overall(verdicts)
        return results


def _centring(moments: Moments, centre: AnyArray) -> Centring:
    errors = moments.errors if isinstance(moments, ScrambledMoments) else None
    return Centring.of(np.nan_to_num(moments.mean - centre), errors, moments.weight)


def _overall(verdicts: list[tuple[str, dict[str, Any]]]) -> dict[str, Any]:
    """Bonferroni's correction keeps false alarms as rare as they are for one variable."""
    if not (tested := [(subject, found) for subject, found in verdicts if "p_value" in found]):
        return {"verdict": verdicts[0][1]["verdict"]} if verdicts else {}
    subject, worst = min(tested, key=lambda item: item[1]["p_value"])
    if (p_value := min(1.0, worst["p_value"] * len(tested))) >= FALSE_ALARMS:
        return {"verdict": "agrees", "p_value": p_value, "verdict_reason": AGREEMENT}
    reason = worst["verdict_reason"]
    reason = f"{subject}{reason[0].lower()}{reason[1:]}" if subject else reason
    return {"verdict": "disagrees", "p_value": p_value, "verdict_reason": reason}
