"""Maps, EOFs and norms as labelled results, with what the model says of each."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.core import units
from ensemble.core.errors import InputError
from ensemble.core.labelled import LabelledArray
from ensemble.core.progress import activity
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.moments import ratio
from ensemble.reductions.reduction import Results, variable
from ensemble.reductions.sample_covariance import maps, norms
from ensemble.reductions.sample_covariance.eofs import eofs_of
from ensemble.reductions.sample_covariance.layout import Layout
from ensemble.reductions.sample_covariance.model_of_field import Known
from ensemble.reductions.sample_covariance.sample import Sample

_LONG_NAMES = {
    "covariance": "sample covariance",
    "covariance_stderr": "standard error of the covariance",
    "covariance_target": "covariance of the model",
    "correlation": "sample correlation",
    "correlation_stderr": "standard error of the correlation",
    "correlation_target": "correlation of the model",
    "product": "product with the sample covariance",
    "count": "realizations that have both values",
    "eigenvalue": "eigenvalue of the sample covariance",
    "eigenvalue_stderr": "standard error of the eigenvalue",
    "eigenvalue_target": "eigenvalue of the model",
    "variance_fraction": "share of the total variance",
    "residual": "norm of the eigenvalue equation's residual, over the eigenvalue",
    "eof": "empirical orthogonal function",
    "eof_stderr": "expected sine of the angle between the EOF and the true mode",
    "eof_target": "mode of the model",
    "overlap": "cosine of the angle between the EOF and the model's mode",
    "score": "product of the realization's anomaly with the EOF",
    "frobenius_error": "Frobenius norm of the error, over that of the covariance matrix",
    "frobenius_error_stderr": "standard error of that estimate",
    "frobenius_expected": "RMS Frobenius error of independent realizations",
    "frobenius_expected_stderr": "standard error of that estimate",
    "spectral_error": "spectral norm of the error, over that of the covariance matrix",
    "spectral_error_residual": "residual of that estimate, which it is at most off by",
}
# A model's variance below this share of its largest is rounding, as at an observed node.
_NO_VARIANCE = 1e-9
# A pass that reads for less than this nominal time is too short to show its progress.
_SHORT_PASS_SECONDS = 0.3


@dataclass(frozen=True, eq=False)
class Analysis:
    """A sample covariance with its labels. The model is set up when it is first needed."""

    sample: Sample
    layout: Layout
    find_model: Callable[[], Known] = Known

    @cached_property
    def model(self) -> Known:
        with activity("Setting up the model's covariance"):
            return self.find_model()

    def _showing(self, label: str) -> AbstractContextManager[None]:
        """A long pass shows its own progress. Many short ones would show none."""
        rows = self.sample.rows
        is_short = rows.count * rows.seconds_each < _SHORT_PASS_SECONDS and not self.sample.taper
        return activity(label) if is_short else nullcontext()

    def _frame(self, has_nodes: bool = True) -> Results:
        attributes: dict[str, Any] = {"realizations": self.sample.count}
        if self.sample.scramblings:
            attributes |= {"design": "sobol", "scramblings": self.sample.scramblings}
        if self.sample.taper:
            attributes["taper"] = str(self.sample.taper.matrix.covariance)
        if self.layout.variables:
            attributes["variables"] = " ".join(self.layout.variables)
        return Results({}, dict(self.layout.coordinates) if has_nodes else {}, attributes)

    def on_nodes(
        self, name: str, rows: Array, dims: tuple[Any, ...] = (), unit_of: Callable[[str], str | None] | None = None
    ) -> dict[str, LabelledArray]:
        """An array for each variable, from rows of flat realizations. `dims` are those of the further axes."""
        layout = self.layout
        values = rows.reshape(*rows.shape[:-1], layout.variable_count, layout.nodes)
        arrays = {}
        for number, unit in enumerate(layout.units):
            attributes = {"long_name": _LONG_NAMES[name], **layout.attributes}
            unit = unit_of(unit) if unit and unit_of else None
            attributes |= {"units": unit} if unit else {}
            key = name
            if layout.variables:
                attributes["variable"] = layout.variables[number]
                key = f"{layout.variables[number]}_{name}"
            of_variable = values[..., number, :].reshape((*rows.shape[:-1], *layout.shape))
            arrays[key] = LabelledArray((*dims, *layout.dims), of_variable, attributes)
        return arrays

    def labelled_maps(
        self, arrays: Mapping[str, Array], sizes: Mapping[Any, int], other_unit: str | None, count: Array
    ) -> Results:
        """`sizes` are the dimensions of the rows. The `count` is given only if it varies."""
        results = self._frame()
        used = count[np.isfinite(arrays["covariance"])]
        if used.size and (np.abs(used - self.sample.count) > 1e-6).any():
            arrays = {**arrays, "count": count}

        def unit_of(unit: str) -> str | None:
            return units.product(unit, other_unit) if other_unit else None

        for name, rows in arrays.items():
            shaped = rows.reshape(*sizes.values(), rows.shape[-1])
            results.variables |= self.on_nodes(name, shaped, tuple(sizes), unit_of if "covariance" in name else None)
        return results

    def has_values(self, values: AnyArray) -> AnyArray:
        """Whether some realization has each. Where the first ones lack one, a pass finds out."""
        sample = self.sample
        if sample.centre.missing is not None and sample.centre.missing[values].any():
            sample.find_gaps()
        return np.ones(len(values), bool) if sample.centre.missing is None else ~sample.centre.missing[values]

    def with_values(self, values: AnyArray, dim: str | None = None) -> Results:
        """The maps of these values of a flat realization, along `dim`. Without it there is one."""
        sample = self.sample
        computed = sample.allowing_gaps(lambda: maps.with_nodes(sample, values))
        arrays = computed._asdict()
        count = arrays.pop("pairs")
        model = self.model.matrix
        if model:
            exists = np.isfinite(computed.covariance)
            rows = model.rows(values)
            arrays["covariance_target"] = np.where(exists, rows, np.nan)
            variances = model.variances()
            if variances is not None:
                variances = variances.reshape(self.layout.variable_count, -1)
                largest = np.fmax.reduce(variances, axis=1, keepdims=True)
                spreads = np.sqrt(np.where(variances > _NO_VARIANCE * largest, variances, np.nan)).ravel()
                correlations = np.clip(ratio(rows, spreads[values, None] * spreads), -1, 1)
                arrays["correlation_target"] = np.where(exists, correlations, np.nan)
        of_values = {self.layout.units[number] for number in values // self.layout.nodes}
        unit = of_values.pop() if len(of_values) == 1 else None
        results = self.labelled_maps(arrays, {dim: len(values)} if dim else {}, unit, count)
        if model is None:
            results.attributes["target_reason"] = self.model.why_not
        return results

    def eofs(self, count: int, tolerance: float | None = None) -> Results:
        """The scores lie along `realization`, which has no coordinate."""
        model = self.model.with_products
        with self._showing("Computing the EOFs"):
            eofs = self.sample.allowing_gaps(lambda: eofs_of(self.sample, count, model, tolerance))
        results = self._frame()
        results.coordinates["mode"] = variable(("mode",), np.arange(1, count + 1), "mode")
        unit = self.layout.units[0] if len(set(self.layout.units)) == 1 and self.sample.node_weights is None else None
        for name, values in eofs.by_mode.items():
            has_unit = unit and name.startswith("eigenvalue")
            attributes = {"units": units.squared(str(unit))} if has_unit else {}
            results.variables[name] = variable(("mode",), values, _LONG_NAMES[name], **attributes)
        for name, rows in eofs.patterns.items():
            results.variables |= self.on_nodes(name, rows, ("mode",))
        attributes = {"units": units.of_differences(unit)} if unit else {}
        results.variables["score"] = variable(("realization", "mode"), eofs.scores, _LONG_NAMES["score"], **attributes)
        results.attributes |= eofs.attributes
        if model is None:
            results.attributes["target_reason"] = self.model.why_not
        return results

    def fewest_samples(self) -> int:
        return norms.fewest_samples(self.sample, self.model.with_products is not None)

    def convergence(self, samples: Sequence[int] | None = None) -> Results:
        sample = self.sample
        model = self.model.with_products
        counts = sorted(set(samples)) if samples else list(norms.default_samples(sample.count))
        fewest = self.fewest_samples()
        counts = counts if samples else [count for count in counts if count >= fewest] or counts
        if counts[-1] > sample.count:
            problem = f"has {counts[-1]:,}, but there are {sample.count:,} realizations. Give counts up to that."
            raise InputError(problem, "samples")
        if counts[0] < fewest:
            way = "an error needs" if model else "without a model, the ensemble's two halves need"
            raise InputError(f"has {counts[0]}, but {way} {fewest} realizations or more. Give more.", "samples")
        with self._showing("Computing the norms of the error"):
            convergence = sample.allowing_gaps(lambda: norms.convergence_of(sample, model, counts))
        results = self._frame(has_nodes=False)
        results.coordinates["samples"] = variable(("samples",), np.array(counts), "number of realizations")
        for name, values in convergence.curves.items():
            results.variables[name] = variable(("samples",), values, _LONG_NAMES[name])
        results.attributes |= convergence.attributes
        if model is None:
            results.attributes["target_reason"] = self.model.why_not
        return results
