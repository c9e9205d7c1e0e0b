"""Facies from one or several truncated Gaussian fields."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown, within
from ensemble.core.parameters import checked
from ensemble.core.wording import counted, listed
from ensemble.domains.domain import Domain
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.maps import VariableMap
from ensemble.fields.nodes import Nodes
from ensemble.fields.observations import Measurements, Observations, as_observations
from ensemble.fields.parts.definition import Composite
from ensemble.fields.parts.inputs import as_input, as_mapping, at_node, first_node, place_of
from ensemble.fields.parts.rules import as_names, boxes, checked_rule, folded
from ensemble.fields.variable import Variable
from ensemble.io.reading.tables.header import NoColumnError
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.refinement.subdivision import Extent
from ensemble.transforms.mean import Mean

# Proportions may miss one by this much, which covers maps that were kept in single precision.
_ROUNDING = 1e-6
# The statistics keep a count for each facies at each node.
_MOST_FACIES = 64
_REST = "rest"


@dataclass(frozen=True, eq=False)
class Truncation(VariableMap):
    """A node has the last facies, in the order of the rule, whose lower cuts its Gaussian values all reach."""

    codes: tuple[int, ...]
    # For each level and each facies: the number of each field that has a lower cut, and that cut.
    cuts: tuple[tuple[tuple[tuple[int, Array], ...], ...], ...]

    def apply(self, fields: AnyArray, nodes: Nodes, mask: AnyArray | None) -> AnyArray:
        facies = np.full((len(fields), 1, *fields.shape[2:]), float(self.codes[0]))
        for code, cuts in zip(self.codes[1:], self.cuts[nodes.level][1:], strict=True):
            (field, cut), *others = cuts
            is_reached = fields[:, field] >= cut
            for field, cut in others:
                is_reached &= fields[:, field] >= cut
            np.copyto(facies[:, 0], code, where=is_reached)
        return facies

    def variables(self, given: tuple[str, ...]) -> tuple[str, ...]:
        return ()


class FaciesDefinition(Composite):
    kind = "facies"

    def __init__(
        self,
        covariances: Any,
        grid: Domain,
        proportions: Any,
        rule: Any = None,
        observations: Any = None,
        *,
        method: Any = "auto",
        tolerance: float | None = None,
        name: Any = None,
        units: Any = None,
        attrs: Any = None,
    ) -> None:
        models = list(covariances) if isinstance(covariances, list | tuple) else [covariances]
        if not models:
            raise InputError("is empty. Give the covariance of each Gaussian field.", "covariances")
        parts = {
            str(number): _gaussian_field(model, grid, method, tolerance) for number, model in enumerate(models, start=1)
        }
        proportions = as_mapping(proportions)
        self.facies = checked("proportions", _names, proportions)
        with within("proportions"):
            self.proportions = _proportions(proportions, grid)
        self._check_proportions(grid)
        self.rule = checked("rule", lambda value: checked_rule(value, self.facies, len(models)), rule)
        self.logs = None if observations is None else _logs(observations, grid, self.facies)
        if self.logs:
            parts = self._with_logs(parts, self.logs, grid)
        super().__init__(parts)
        self.legends = {0: self.facies}
        meanings = " ".join(re.sub(r"\s+", "_", facies) for facies in self.facies)
        flags = {"flag_values": [float(code) for code in range(len(self.facies))], "flag_meanings": meanings}
        self._label((), [{"long_name": "facies", **flags}], name, units, attrs)

    # Proportions.

    def _completed(self, given: Sequence[Array | None]) -> list[Array]:
        rest = 1.0 - sum(share for share in given if share is not None)
        return [np.asarray(rest if share is None else share) for share in given]

    def _shares_on(self, grid: Domain) -> list[Array]:
        return self._completed([share.on(grid) if share else None for share in self.proportions])

    def _check_proportions(self, grid: Domain) -> None:
        shares = self._shares_on(grid)
        for name, mean, share in zip(self.facies, self.proportions, shares, strict=True):
            node = first_node((share < -_ROUNDING) | (share > 1 + _ROUNDING), grid) if mean else None
            if node is not None:
                where = f" at {place_of(grid, node)}" if share.size > 1 else ""
                problem = f"is {at_node(share, grid, node):.7g}{where}. Give a share from 0 to 1."
                raise InputError(problem, f"proportions.{name}")
        given = [(name, share) for name, mean, share in zip(self.facies, self.proportions, shares, strict=True) if mean]
        total = np.asarray(sum(share for _, share in given))
        has_rest = len(given) < len(shares)
        node = first_node((total if has_rest else 1 + np.abs(total - 1)) > 1 + _ROUNDING, grid)
        if node is not None:
            where = f" at {place_of(grid, node)}" if total.size > 1 else ""
            terms = ", ".join(f"{name} {at_node(share, grid, node):.7g}" for name, share in given)
            way_out = 'Make them sum to 1, or give one facies the rest: None in Python, or "rest" in a workflow file.'
            if has_rest:
                way_out = "Lower them, so that they leave a rest of 0 or more."
            raise InputError(f"sum to {at_node(total, grid, node):.7g}{where} ({terms}). {way_out}", "proportions")

    def combination(self, grids: Sequence[Domain], window: Extent) -> Truncation:
        by_level = []
        for grid in grids:
            if grid is not self.grid:
                self._check_proportions(grid)
            sides = boxes(self.rule, _without_rounding(self._shares_on(grid)))
            deviations = [_deviations(part.variables[0], grid) for part in self.parts.values()]
            cuts = [
                [
                    (side.field, np.asarray(side.lower * deviations[side.field]))
                    for side in box
                    if side.lower is not None
                ]
                for box in sides.values()
            ]
            by_level.append(tuple(map(tuple, cuts)))
        return Truncation(tuple(sides), tuple(by_level))

    # Logs.

    def _with_logs(
        self, parts: dict[str, FieldDefinition], logs: Measurements, grid: Domain
    ) -> dict[str, FieldDefinition]:
        """A facies at a place says that each Gaussian value there lies between that facies' cuts."""
        codes = logs.values.astype(int)
        given = self._completed([share.at(logs.places) if share else None for share in self.proportions])
        shares = [np.broadcast_to(share, codes.shape) for share in _without_rounding(given)]
        is_impossible = np.array(shares)[codes, np.arange(len(codes))] == 0
        if is_impossible.any():
            row = int(is_impossible.argmax())
            place = ", ".join(
                f"{name} = {axis[row]:.10g}" for name, axis in zip(grid.names, logs.coordinates, strict=True)
            )
            raise InputError(
                f"has {shown(self.facies[codes[row]])} in row {logs.rows[row]}, at {place}, where its proportion is 0. "
                "Give it a share there, or correct the row.",
                logs.name,
            )
        bounds = np.tile([[-np.inf], [np.inf]], (len(parts), 1, len(codes)))
        for code, box in boxes(self.rule, shares).items():
            for side in box:
                for end, cut in enumerate((side.lower, side.upper)):
                    if cut is not None:
                        bounds[side.field, end, codes == code] = cut[codes == code]
        observed = {}
        for (name, part), of_field in zip(parts.items(), bounds, strict=True):
            (variable,) = part.variables
            is_cut = np.isfinite(of_field).any(axis=0)
            scaled = of_field * _deviations_at(variable, logs.places)
            observed[name] = part.with_observations(logs.with_bounds(scaled, is_cut)) if is_cut.any() else part
        faults = [part.variables[0].distance_fault() for part in observed.values() if part.observations]
        if faults and faults[0] and all(faults):
            raise faults[0]
        return observed

    def measurements(self) -> list[list[Measurements]]:
        return [[self.logs] if self.logs else []]

    # Records.

    def settings(self) -> dict[str, Any]:
        proportions = zip(self.facies, self.proportions, strict=True)
        return {
            "facies": list(self.facies),
            "proportions": {name: share.record() if share else _REST for name, share in proportions},
            "rule": as_names(self.rule, self.facies),
            "observations": self.logs.record() if self.logs else None,
        }

    def record_as_part(self) -> dict[str, Any]:
        """The last digits of the cuts differ between machines, so the logs stand for the parts' observations."""
        record = super().record_as_part()
        for of_part in record["fields"].values():
            of_part.pop("observations", None)
        return record

    @property
    def model(self) -> str:
        return "; ".join(part.labels.model for part in self.parts.values())

    def summary(self) -> str:
        logs = f", conditioned on {counted(len(self.logs.rows), 'observation')}" if self.logs else ""
        models = listed([part.labels.model for part in self.parts.values()])
        return f"the facies {listed(self.facies)}, cut from {models}{logs}"


def _gaussian_field(model: Any, grid: Domain, method: Any, tolerance: float | None) -> FieldDefinition:
    try:
        field = FieldDefinition(model, grid, mean=0.0, method=method, tolerance=tolerance)
    except InputError as error:
        if error.key == "variables":
            raise InputError("has a model of several variables. Give each field its own.", "covariances") from None
        raise InputError(error.problem, re.sub("^covariance", "covariances", error.key)) from error.__cause__
    if not field.covariance.has_sill or first_node(~(_deviations(field.variables[0], grid) > 0), grid) is not None:
        raise InputError(
            f"has {field.covariance}, which lacks a variance above 0 at some nodes, so that no cut gives the "
            "proportions. Use a model with a sill.",
            "covariances",
        )
    return field


def _deviations(variable: Variable, grid: Domain) -> Array:
    """They broadcast to the grid."""
    if variable.problem.covariance.outline().is_stationary:
        return _deviations_at(variable, grid.positions(np.zeros(1, int))).reshape(())
    return _deviations_at(variable, grid.positions()).reshape(grid.shape)


def _deviations_at(variable: Variable, positions: Sequence[Array]) -> Array:
    return np.sqrt(np.maximum(variable.problem.covariance.outline().between(positions, positions), 0.0))


def _names(proportions: Any) -> tuple[str, ...]:
    if not isinstance(proportions, Mapping) or len(proportions) < 2:
        raise InputError(f'is {shown(proportions)}. Name two or more facies, as in {{"shale": 0.3, "sand": 0.7}}.')
    if len(proportions) > _MOST_FACIES:
        raise InputError(f"has {len(proportions):,} facies, past the limit of {_MOST_FACIES}. Join some.")
    names = tuple(str(name).strip() for name in proportions)
    for name in names:
        if not (name.isprintable() and 0 < len(name) <= 100):
            raise InputError(f"has the name {shown(name)}. Give each facies a short name on one line.")
    # Exports name a file after each facies.
    first_of: dict[str, int] = {}
    for code, name in enumerate(names):
        first = first_of.setdefault(re.sub(r"[^\w.+-]", "_", folded(name)), code)
        if first != code:
            raise InputError(
                f"has {shown(names[first])} and {shown(name)}, which differ at most in letter case or punctuation. "
                "Give each facies its own name."
            )
    return names


def _proportions(table: Mapping[Any, Any], grid: Domain) -> list[Mean | None]:
    """None for the facies that takes the rest."""
    rest = [str(name) for name, value in table.items() if value is None or (isinstance(value, str) and value == _REST)]
    if len(rest) > 1:
        raise InputError(f"leave the rest to {listed(rest)}. Give all but one of them a proportion.")
    return [None if str(name) in rest else as_input(value, grid, str(name)) for name, value in table.items()]


def _without_rounding(shares: Sequence[Array]) -> list[Array]:
    """What is left of a rest of nothing would let its facies appear."""
    return [np.where(share > np.finfo(np.float32).eps, share, 0.0) for share in shares]


def _logs(given: Any, grid: Domain, names: Sequence[str]) -> Measurements:
    """With the code of each row's facies as its value. The table may hold names or codes."""
    with within("observations"):
        spec = as_observations(given)
        for key in spec.model_fields_set.intersection(("lower", "upper", "weights")):
            raise InputError("is given, but a log has only a place and a facies in each row. Leave it out.", key)
    # Facies that are called by numbers are logged by those.
    numbers = [float(name) for name in names] if all(re.fullmatch(r"-?\d+(\.\d*)?", name) for name in names) else None
    numbers = numbers or [float(code) for code in range(len(names))]
    keys = {key: getattr(spec, key) for key in spec.model_fields_set}
    keys["codes"] = dict(zip(names, numbers, strict=True)) | (spec.codes or {})
    logs = None
    try:
        if "value" not in keys:
            with suppress(NoColumnError):
                logs = Measurements(Observations(**keys, value="facies"), grid)
        logs = logs or Measurements(Observations(**keys), grid)
    except InputError as error:
        raise InputError(_about_facies(error.problem, names), error.key) from None
    if logs.errors.any():
        raise InputError("has a measurement error, which a facies cannot have. Give error = 0.", logs.name)
    matches = logs.bounds[0][:, None] == np.array(numbers)
    is_unknown = ~(matches.any(axis=1) & logs.is_exact)
    if is_unknown.any():
        row = int(is_unknown.argmax())
        legend = ", ".join(f"{number:g} for {name}" for number, name in zip(numbers, names, strict=True))
        raise InputError(
            f"has {logs.values[row]:g} in row {logs.rows[row]}, column '{logs.header}', which is no facies. Give the "
            f"names, or {legend}.",
            logs.name,
        )
    return logs.with_bounds(np.tile(matches.argmax(axis=1).astype(float), (2, 1)), ~is_unknown)


def _about_facies(problem: str, names: Sequence[str]) -> str:
    """The reader's advice, for a word that it does not know or for two values at one place, is meant for numbers."""
    clash = re.match(r"has \S+ in row (\d+) and \S+ in row (\d+) .* both at (\[.*?\])\. .*? samples\.(.*)", problem)
    if clash:
        return "has different facies in row {} and row {}, which are both at {}. Keep one.{}".format(*clash.groups())
    fault, advice, _ = problem.partition(" is not a number. Give a plain number, or for a category")
    if not advice:
        return problem
    return (
        f"{fault} is none of the facies {listed(names)}. Correct it, or give it a proportion and a place in the rule."
    )
