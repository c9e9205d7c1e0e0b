"""A fitted covariance: as text, as a picture, and put to the test."""

import json
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.core.dates import Kind, rounded_duration, unit_for, written_duration
from ensemble.core.errors import InputError, shown
from ensemble.core.listing import ShortListing
from ensemble.core.parameters import checked, number, whole
from ensemble.core.wording import brief, counted, listed
from ensemble.covariances.covariance import Covariance
from ensemble.fields.by_variable import variable_name
from ensemble.io.reading.tables import TimeRequest
from ensemble.reductions.labelling import dataset
from ensemble.transforms.trend import Trend
from ensemble.variography.analysis import Analysis, Variograms
from ensemble.variography.cross_validation import cross_validate
from ensemble.variography.fitting import Candidate
from ensemble.variography.survey import Survey
from ensemble.variography.time_lags import TimeLags

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

    from ensemble.api.fit_uncertainty import FitErrors
    from ensemble.plotting.figures.axes import Panel

_MEANS = {
    "kriged": "The mean is the kriged one, which allows for clustered samples. Without it, a run estimates its own.",
    "declustered": "The mean is the declustered one, which allows for clustered samples.",
    "fixed": "Normal scores have the mean 0, and a field gives them the variance 1.",
    "trend": "A run estimates the trend's coefficients from its own observations.",
}
_MOST_DRAWS = 10_000
_LABEL_WIDTH = 40  # characters that fit along the side of a panel
_UNSAID = (("angle", 0.0), ("separable", False))  # defaults, which the blocks leave out
_BIN_MEANINGS = {
    "pairs": "pairs of observations",
    "distance": "mean distance of the pairs",
    "semivariance": "half the mean squared difference",
}


@dataclass(frozen=True, repr=False, eq=False)
class Fit(ShortListing):
    """The result of `fit`. Under a transform, everything describes the logarithms or the normal scores.

    For several variables, `mean`, `mean_method`, `coefficients`, `column` and `transform` are dicts by variable.

    Attributes
    ----------
    covariance : Covariance
        The best model, with its nugget.
    mean : float or Trend
        The mean of the field, allowing for clustered samples, or the trend that was given.
    mean_method : str
        "kriged" or "declustered", "fixed" for normal scores, whose mean is 0, or "trend".
    coefficients : dict or None
        Those of the trend, by the names of its terms.
    variogram : xarray.Dataset
        The `pairs`, `distance` and `semivariance` of each bin. Where the vertical has its own bins, these are the
        horizontal ones, beside `vertical_pairs` and so on. Several variables add the dimension `variables`. In
        time, these are of pairs of one time, and `time_pairs`, `time_lag` and `time_semivariance` of one station.
    candidates : tuple
        Every model that was tried, the chosen one first, each with its `model`, `covariance` and `misfit`.
    source, column : str
        The name of the table, and of its column of values.
    columns : dict
        The names of the columns that were read as "value", "x", "y", "z" and "time".
    axes : tuple of str
        The axes in which distances were measured.
    variables : tuple of str
        The values' names, in the order of a matrix's rows.
    transform, method, weights
        As given to `fit`.
    observations : int
        How many rows were used.
    outliers : tuple of int
        The rows of the table whose values lie so far from their neighbours' that they swamp the classical variogram.

    Examples
    --------
    >>> import ensemble as en, numpy as np
    >>> result = en.fit({"x": np.arange(99), "head": np.sin(np.arange(99) / 9)}, "head", model="spherical")
    >>> field = en.RandomField(result.covariance, en.Grid(x=range(50)), mean=result.mean)
    >>> field.covariance == result.covariance
    True
    """

    shown_in_help = ("cross_validate", "draws", "intervals", "plot", "practical_range", "standard_errors", "to_toml")
    shown_attributes = (
        *("covariance", "mean", "mean_method", "coefficients", "variogram", "candidates", "source", "column"),
        *("columns", "axes", "variables", "transform", "method", "weights", "observations", "outliers"),
    )

    covariance: Covariance
    mean: Any
    variogram: "xr.Dataset"
    candidates: tuple[Candidate, ...]
    source: str
    column: Any
    axes: tuple[str, ...]
    transform: Any
    observations: int
    mean_method: Any
    columns: dict[str, Any]
    variables: tuple[str, ...]
    coefficients: dict[str, Any] | None
    method: str
    weights: str | None
    _survey: Survey = field(kw_only=True)
    outliers: tuple[int, ...] = field(default=(), kw_only=True)
    _time: TimeRequest | None = field(default=None, kw_only=True)
    _time_zone: str | None = field(default=None, kw_only=True)

    @property
    def practical_range(self) -> float | tuple[float, ...] | None:
        """The distance at which the longest structure has fallen to about 5 %, along each axis. None if it has none."""
        return self.candidates[0].practical_range

    def _each(self, value: Any) -> list[Any]:
        """An attribute's value for each variable."""
        return [(value or {}).get(name) for name in self.variables] if len(self.variables) > 1 else [value]

    @property
    def _quantities(self) -> list[str]:
        forms = {"lognormal": "log {}", "normal-score": "the normal scores of {}"}
        pairs = zip(self._each(self.transform), self._each(self.column), strict=True)
        return [forms.get(transform, "{}").format(column) for transform, column in pairs]

    def __repr__(self) -> str:
        if isinstance(self.mean, Trend):
            mean = f"a t{str(self.mean)[1:]}"
        else:
            mean = f"mean {listed(f'{value:.7g}' for value in self._each(self.mean))}"
        return (
            f"{self.covariance}, fitted to {listed(self._quantities)} at {counted(self.observations, 'observation')} "
            f"in {', '.join(self.axes)} from {self.source}, with {mean}"
            + (f" and practical range {brief(self.practical_range)}." if self.practical_range else ".")
            + self._errors_in_words()
        )

    @cached_property
    def _errors(self) -> "FitErrors":
        from ensemble.api.fit_uncertainty import FitErrors

        survey = self._survey
        if self.variogram.attrs.get("estimator") == "robust":  # the likelihood would let them back in
            survey = survey.part(~np.isin(survey.rows, self.outliers))
        return FitErrors(self.candidates[0], survey, self.variables)

    def _errors_in_words(self) -> str:
        if not self._errors.uncertainty.is_quick:
            return " Its standard_errors take some time, and are found when you ask for them."
        with suppress(InputError):
            phrases = self._errors.phrases()
            return f" The standard errors are {listed(phrases)}." if phrases else ""
        return ""

    @property
    def standard_errors(self) -> dict[str, Any]:
        """For each free parameter, the distance from its fitted value within which it lies with a chance of 68 %."""
        return self._errors.standard_errors()

    def intervals(self, probability: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Return the range in which each free parameter lies with this probability, given the data.

        Parameters
        ----------
        probability : float, default 0.95
            At most 0.99.

        Returns
        -------
        dict
            The least and the greatest value, by the names that `fix` takes.

        Examples
        --------
        >>> import ensemble as en, numpy as np
        >>> heads = en.Ensemble(en.RandomField(en.Exponential(length=5), en.Grid(x=range(99))), 1, seed=1)[0]
        >>> least, greatest = en.fit({"x": heads.x, "head": heads}, "head", model="exponential").intervals()["length"]
        >>> least < 5 < greatest
        True
        """
        probability = checked("probability", number, probability)
        if not 0 < probability <= 0.99:
            raise InputError(f"is {probability:g}. Give a number above 0 and at most 0.99, such as 0.9.", "probability")
        return self._errors.intervals(probability)

    def draws(self, count: int, seed: int | None = None) -> list[Covariance]:
        """Draw covariances whose parameters follow their uncertainty, given the data.

        They have the fitted model's terms, and keep to what was fixed or bounded. Their density is the restricted
        likelihood times a weak prior, also after a fit by least squares.

        Parameters
        ----------
        count : int
            How many.
        seed : int, optional
            The same count and seed give the same covariances.

        Returns
        -------
        list of Covariance

        Examples
        --------
        >>> import ensemble as en, numpy as np
        >>> heads = en.Ensemble(en.RandomField(en.Exponential(length=5), en.Grid(x=range(99))), 1, seed=1)[0]
        >>> len(en.fit({"x": heads.x, "head": heads}, "head", model="exponential").draws(16, seed=1))
        16
        """
        count = checked("count", whole(1, _MOST_DRAWS), count)
        seed = None if seed is None else checked("seed", whole(0, 2**64 - 1), seed)
        return [candidate.covariance for candidate in self._errors.uncertainty.draws(count, seed)]

    def cross_validate(self, leave_out: Any = "observation") -> "xr.Dataset":
        """Predict each observation from the others by kriging, to see whether the model suits the data.

        The mean or trend is estimated anew for each prediction, except that normal scores keep their mean of 0.

        Parameters
        ----------
        leave_out : "observation", "well", "station" or sequence, default "observation"
            What to leave out at a time. A well is the observations that differ in z alone, and a station is one place
            at all its times. A sequence has a label for each observation, and those with one label are left out
            together.

        Returns
        -------
        xarray.Dataset
            As from `RandomField.cross_validate`.

        Examples
        --------
        >>> import ensemble as en, numpy as np
        >>> result = en.fit({"x": np.arange(99), "head": np.sin(np.arange(99) / 9)}, "head", model="spherical")
        >>> result.cross_validate().rmse < 0.05
        True
        """
        return cross_validation_of(self, leave_out)

    def to_toml(self) -> str:
        """The fitted covariance as text for the end of a workflow file.

        Returns
        -------
        str
            ``[[covariance]]`` blocks, under comments that give the mean and the transform.

        Examples
        --------
        >>> import ensemble as en, numpy as np
        >>> result = en.fit({"x": np.arange(99), "head": np.sin(np.arange(99) / 9)}, "head", model="spherical")
        >>> 'model = "spherical"' in result.to_toml()
        True
        """
        return "\n".join([*map(comment, self._comments()), *model_tables(self)]) + "\n"

    def _comments(self) -> Iterator[str]:
        yield f"Fitted to {listed(self._quantities)} at {counted(self.observations, 'observation')} from {self.source}."
        renamed = [f"{self.columns[axis]!r} as {axis}" for axis in self.axes if self.columns[axis] != axis]
        if renamed:
            yield f"The coordinates are {listed(renamed)}."
        if self.practical_range:
            yield f"The practical range is {brief(self.practical_range)}. Beyond it the correlation is below 5 %."
        if self._time:
            yield from self._comments_in_time()
        yield from (_MEANS[method] for method in dict.fromkeys(self._each(self.mean_method)))
        if self.weights:
            yield f"Give weights = {_toml(self.weights)} under [observations] too."
        if isinstance(self.mean, Trend):
            for quantity, coefficients in zip(self._quantities, self._each(self.coefficients), strict=True):
                phrases = [f"{value:.7g} for {term}" for term, value in coefficients.items()]
                yield f"Here, for {quantity}, they are {listed(phrases)}."
            if self.mean.covariates:
                yield "Under [mean], name the files that hold the covariates on the grid: .npy arrays or rasters."
        top = top_keys(self)
        if top:
            yield "These go above the workflow's first table:"
            yield from (f"  {key} = {_toml(value, 7)}" for key, value in top.items())

    def _comments_in_time(self) -> Iterator[str]:
        yield f"The times are those of {self.columns['time']!r}. A field needs [time] for the timescales to count."
        nuggets = [model for model, sills in self.candidates[0].terms if model.is_nugget and sills.any()]
        for timescale in (nugget.timescale_of_term for nugget in nuggets):
            if timescale is None:
                yield "The nugget without a timescale is each station's own offset, which stays."
            elif timescale == 0:
                yield "The nugget with the timescale 0 is new at each time, as an error of measurement is."
            else:
                yield f"The nugget with the timescale {timescale} persists at a station for about that long."

    def plot(
        self, ax: "Axes | None" = None, *, vertical: bool = False, variables: Any = None, time: bool = False
    ) -> "Axes":
        """Draw the variogram as points, which are larger where they have more pairs, and the fitted model as a line.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw one variogram. By default a new figure shows all of them, and its first axes are returned.
        vertical : bool, default False
            With `ax`: draw the vertical variogram, where it has its own lags.
        variables : str or pair of str, optional
            With `ax`: draw this variable's variogram, or the cross variogram of these two. By default, the first's.
        time : bool, default False
            With `ax`: draw the variogram in time, of a fit that has one.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import ensemble as en, numpy as np
        >>> result = en.fit({"x": np.arange(99), "head": np.sin(np.arange(99) / 9)}, "head", model="spherical")
        >>> result.plot().get_ylabel()
        'semivariance of head'
        """
        panels = variogram_panels(self)
        if ax is None and not vertical and not time and variables is None:
            from matplotlib import pyplot

            return draw_panels(pyplot.figure(layout="constrained"), list(panels.values()))[0]
        names = (variables,) * 2 if isinstance(variables, str) else tuple(variables or self.variables[:1] * 2)
        kind = "variogram in time" if time else "vertical variogram" if vertical else "variogram"
        draw = panels.get((names, kind)) or panels.get((names[::-1], kind))
        if not draw:
            what = f"{kind} of {shown(variables or names[0])}"
            raise InputError(f"The fit has no {what}. Call plot() alone to see those that it has.")
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        draw(ax)
        return ax


def cross_validation_of(fit: Fit, leave_out: Any, most: float = np.inf) -> "xr.Dataset":
    """Of a very large table, only about `most` observations are predicted."""
    terms = fit.candidates[0].terms
    survey = fit._survey.with_means_for(terms)
    return dataset(cross_validate(survey, terms, leave_out, names=fit.variables, most=most))


def variogram_panels(fit: Fit) -> "dict[tuple[tuple[str, ...], str], Panel]":
    """Each variogram's figure, by the names of its two variables and its kind."""
    from ensemble.plotting.figures.variograms import fitted_variogram, variogram_in_time, vertical_variogram

    best = fit.candidates[0]
    panels = {}
    ndim = len(fit.axes)
    title = f"{_printable(fit.source)}: {f'{best.model} + nugget' if best.structure else 'nugget'}"
    for (first, second), data in variograms_by_pair(fit):
        quantities = [_printable(fit._quantities[index]) for index in dict.fromkeys((first, second))]
        labels = title, textwrap.fill(f"semivariance of {listed(quantities)}", _LABEL_WIDTH)
        if len(fit.variables) > 1:
            measure = "semivariance" if first == second else "cross semivariance"
            labels = textwrap.fill(listed(quantities), _LABEL_WIDTH), measure
        names = fit.variables[first], fit.variables[second]
        panels[names, "variogram"] = fitted_variogram(data, best, (first, second), ndim, labels)
        if "vertical_pairs" in data:
            panels[names, "vertical variogram"] = vertical_variogram(data, best, (first, second), ndim, labels)
        if "time_pairs" in data:
            panels[names, "variogram in time"] = variogram_in_time(data, best, (first, second), labels)
    return panels  # type: ignore[return-value]


def draw_panels(figure: Any, panels: "Sequence[Panel]") -> "list[Axes]":
    """Fill an empty figure, with two panels to a row."""
    rows = (len(panels) + 1) // 2
    columns = min(len(panels), 2)
    if len(panels) > 1:
        figure.set_size_inches(5.5 * columns, 3.8 * rows)
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(panels))]
    for ax, draw in zip(axes, panels, strict=True):
        draw(ax)
        if not ax.get_legend():
            ax.legend(fontsize="small")
    return axes


def variograms_by_pair(fit: Fit) -> "list[tuple[tuple[int, int], xr.Dataset]]":
    data = fit.variogram
    if "variables" not in data.dims:
        return [((0, 0), data)]
    by_pair = []
    for index in range(data.sizes["variables"]):
        part = data.isel(variables=index)
        first = fit.variables.index(part["first"].item())
        second = fit.variables.index(part["second"].item())
        by_pair.append(((first, second), part))
    return by_pair


def variogram_dataset(analysis: Analysis, names: Sequence[str], time_kind: Kind) -> "xr.Dataset":
    import xarray as xr

    plan = analysis.plan
    parts = [_bins_dataset(variograms, plan.angles) for variograms in analysis.variograms.values()]
    if analysis.time_lags:
        lags = analysis.time_lags
        parts = [_with_time(part, lags, pair, time_kind) for pair, part in zip(analysis.variograms, parts, strict=True)]
    data = parts[0]
    if len(names) > 1:
        pairs = [(names[first], names[second]) for first, second in analysis.variograms]
        data = xr.concat(parts, "variables", data_vars="all", coords="minimal", compat="override").assign_coords(
            variables=[" × ".join(dict.fromkeys(pair)) for pair in pairs],
            first=("variables", [pair[0] for pair in pairs]),
            second=("variables", [pair[1] for pair in pairs]),
        )
    if plan.is_robust:
        for name in (name for name in data.data_vars if str(name).endswith("semivariance")):
            data[name].attrs["long_name"] = "robust semivariance (Cressie and Hawkins)"
        data.attrs["estimator"] = "robust"
    cutoffs = {"cutoff": plan.cutoff, "vertical_cutoff": plan.vertical_cutoff}
    return data.assign_attrs({key: value for key, value in cutoffs.items() if value})


def _with_time(data: "xr.Dataset", lags: TimeLags, pair: tuple[int, int], kind: Kind) -> "xr.Dataset":
    """Lags between dates are numbers too, in the unit that their attribute names."""
    unit, size = ("", 1) if kind == "numbers" else unit_for(lags.cutoff / 2)
    variogram = lags.variograms[pair]
    lag = {"long_name": "mean time between the pairs"} | ({"units": unit} if unit else {})
    data = data.assign(
        time_pairs=("bin", variogram.pairs[0], {"long_name": "pairs of observations at one station"}),
        time_lag=("bin", variogram.distance[0] / size, lag),
        time_semivariance=("bin", variogram.semivariance[0], {"long_name": _BIN_MEANINGS["semivariance"]}),
    )
    data.attrs["time_cutoff"] = lags.cutoff / size
    if lags.window:
        data.attrs["time_window"] = written_duration(rounded_duration(lags.window)) if unit else f"{lags.window:.3g}"
    return data


def _bins_dataset(variograms: Variograms, angles: Sequence[float]) -> "xr.Dataset":
    import xarray as xr

    data = xr.Dataset(coords={"bin": np.arange(1, variograms.overall.pairs.size + 1)})
    for name, meaning in _BIN_MEANINGS.items():
        data[name] = ("bin", getattr(variograms.overall, name)[0], {"long_name": meaning})
        if variograms.vertical:
            data[f"vertical_{name}"] = ("bin", getattr(variograms.vertical, name)[0], {"long_name": meaning})
        if variograms.by_direction:
            rows = np.vstack(
                [getattr(variogram, name) for variogram in (variograms.by_direction, variograms.vertical) if variogram]
            )
            data[f"directional_{name}"] = (("direction", "bin"), rows, {"long_name": meaning})
    if variograms.by_direction and variograms.by_direction.directions:
        verticals = data.sizes["direction"] - len(angles)
        data.coords["direction"] = [f"{angle:g}" for angle in angles] + ["vertical"] * verticals
        data.coords["angle"] = ("direction", [*angles, *[np.nan] * verticals], {"units": "degree"})
        data.attrs["angle_tolerance"] = variograms.by_direction.directions.tolerance
    return data


def names_in_a_run(fit: Fit) -> dict[str, str]:
    return dict(zip(fit.variables, map(_name_in_a_run, fit.variables, fit._each(fit.column)), strict=True))


def top_keys(fit: Fit) -> dict[str, Any]:
    """The keys of a workflow that belong to no table."""
    names = names_in_a_run(fit)
    top: dict[str, Any] = {"variables": list(names.values())} if len(names) > 1 else {}
    if not isinstance(fit.mean, Trend):
        top["mean"] = fit.mean
    if fit.transform:
        top["transform"] = fit.transform
    for key, value in top.items():
        if isinstance(value, dict):
            top[key] = {names[name]: item for name, item in value.items()}
    return top


def model_tables(fit: Fit) -> list[str]:
    """The lines of the covariance's tables, and of a trend's."""
    tables = [("[[covariance]]", block) for block in blocks(fit.covariance)]
    if isinstance(fit.mean, Trend):
        tables.append(("[mean]", trend_table(fit)))
    return [line for heading, table in tables for line in ("", *table_lines(heading, table))]


def table_lines(heading: str, table: dict[str, Any], digits: int = 0) -> list[str]:
    return [heading, *(f"{key} = {_toml(value, digits)}" for key, value in table.items())]


def _name_in_a_run(name: str, header: str) -> str:
    """The name that the user gave, if a workflow can have it as a variable's and finds the column by it."""
    return name if name.isidentifier() and len(name) >= 3 else variable_name(header)


def trend_table(fit: Fit) -> dict[str, Any]:
    """The trend as in a workflow file. Each covariate has its column's full name, and a file of its values."""
    files = {
        fit.columns[f"covariate {name}"]: value if isinstance(value, str) else f"{variable_name(name)}.npy"
        for name, value in fit.mean.covariates.items()
    }
    return {"degree": fit.mean.degree} | ({"covariates": files} if files else {})


def _key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else _toml(name)


def _toml(value: Any, digits: int = 0) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_toml(item, digits)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(_toml(item, digits) for item in value)}]"
    if isinstance(value, str):
        return json.dumps(_printable(value), ensure_ascii=False)
    return f"{value:.{digits}g}" if digits else repr(value)


def blocks(covariance: Covariance) -> list[dict[str, Any]]:
    """The tables of a workflow file for a fitted covariance."""
    tables = [{"model": term.model} | term.settings() for term in covariance.terms]
    return [{key: item for key, item in table.items() if (key, item) not in _UNSAID} for table in tables]


def comment(line: str) -> str:
    """A TOML comment. Line breaks in a file's or a column's name become spaces, so that it stays one."""
    return f"# {_printable(line)}".rstrip()


def _printable(line: str) -> str:
    return "".join(character if character.isprintable() else " " for character in line)
