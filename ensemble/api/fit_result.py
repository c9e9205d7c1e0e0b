"""A fitted covariance, as text and as a picture."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.core.wording import brief, counted, listed
from ensemble.covariances.covariance import Covariance
from ensemble.variography.fitting import Candidate, semivariance

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under every common kind of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvP"
_MEANS = {
    "kriged": "The mean is the kriged one, which allows for clustered samples. Without it, a run estimates its own.",
    "declustered": "The mean is the cell-declustered one, which allows for clustered samples.",
    "fixed": "Normal scores have the mean 0.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `fit`. Under a transform, everything describes the logarithms or the normal scores.

    Attributes
    ----------
    covariance : Covariance
        The best model, with its nugget.
    mean : float
        The mean of the field, allowing for clustered samples.
    mean_method : str
        "kriged" or "declustered", or "fixed" for normal scores, whose mean is 0.
    variogram : xarray.Dataset
        The `pairs`, `distance` and `semivariance` of each bin.
    candidates : tuple
        Every model that was tried, the best first, each with its `model`, `covariance` and `misfit`.
    source, column : str
        The name of the table, and of its column of values.
    columns : dict
        The names of the columns that were read as "value", "x", "y" and "z".
    axes : tuple of str
        The axes in which distances were measured.
    transform : str or None
        As given to `fit`.
    observations : int
        How many were used.

    Examples
    --------
    >>> import ensemble as en, numpy as np
    >>> result = en.fit({"x": np.arange(99), "head": np.sin(np.arange(99) / 9)}, "head", model="spherical")
    >>> field = en.RandomField(result.covariance, en.Grid(x=range(50)), mean=result.mean)
    >>> field.covariance == result.covariance
    True
    """

    covariance: Covariance
    mean: float
    variogram: "xr.Dataset"
    candidates: tuple[Candidate, ...]
    source: str
    column: str
    axes: tuple[str, ...]
    transform: str | None
    observations: int
    mean_method: str = "kriged"
    columns: dict[str, str] = field(default_factory=dict)

    @property
    def practical_range(self) -> float | tuple[float, ...] | None:
        """The distance at which the correlation has fallen to about 5 %, along each axis. None for a nugget alone."""
        return self.candidates[0].practical_range

    @property
    def _quantity(self) -> str:
        forms = {"lognormal": "log {}", "normal-score": "the normal scores of {}"}
        return forms.get(self.transform or "", "{}").format(self.column)

    def __repr__(self) -> str:
        return (
            f"{self.covariance}, fitted to {self._quantity} at {counted(self.observations, 'observation')} in "
            f"{', '.join(self.axes)} from {self.source}, with mean {self.mean:.7g}"
            + (f" and practical range {brief(self.practical_range)}." if self.practical_range else ".")
        )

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
        comments = [f"Fitted to {self._quantity} at {counted(self.observations, 'observation')} from {self.source}."]
        if renamed := [f"{name!r} as {role}" for role, name in self.columns.items() if role not in ("value", name)]:
            comments.append(f"The coordinates are {listed(renamed)}.")
        if self.practical_range:
            comments.append(
                f"The practical range is {brief(self.practical_range)}. Beyond it the correlation is below 5 %."
            )
        comments.append(_MEANS[self.mean_method])
        comments += ["These go above the workflow's first table:", f"  mean = {self.mean:.7g}"]
        if self.transform:
            comments.append(f'  transform = "{self.transform}"')
        lines = list(map(comment, comments))
        for block in blocks(self.covariance):
            lines += ["", "[[covariance]]", f'model = "{block.pop("model")}"']
            lines += [f"{key} = {value!r}" for key, value in block.items()]
        return "\n".join(lines) + "\n"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the variogram as points, which are larger where they have more pairs, and the fitted model as a line.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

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
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        best, data = self.candidates[0], self.variogram
        name = f"{best.model} + nugget" if best.structure else "nugget"
        distance = np.linspace(0, data.attrs["cutoff"], 301)[1:]
        is_anisotropic = best.structure is not None and isinstance(best.structure.length, tuple)
        if not is_anisotropic:
            ax.plot(distance, semivariance(self.covariance, [distance]), color="black", label=name)
        if "direction" not in data.dims:
            _scatter(ax, data, "", 0, "observed")
        for index in range(data.sizes.get("direction", 0)):
            along = data.isel(direction=index)
            angle = np.radians(float(along["angle"]))
            _scatter(ax, along, "directional_", index, "vertical" if np.isnan(angle) else f"{along.direction.item()}°")
            if is_anisotropic:
                curve = semivariance(self.covariance, [distance * np.cos(angle), distance * np.sin(angle)])
                ax.plot(distance, curve, color=_COLOURS[index % len(_COLOURS)])
        ax.set(xlabel="distance", xlim=(0, data.attrs["cutoff"]), ylim=(0, None))
        ax.set_ylabel(f"semivariance of {_printable(self._quantity)}", parse_math=False)
        ax.set_title(f"{_printable(self.source)}: {name}", parse_math=False)
        ax.legend(loc="best", ncols=1 + data.sizes.get("direction", 0) // 8)
        return ax


def blocks(covariance: Covariance) -> list[dict[str, Any]]:
    """The tables of a workflow file for a fitted covariance."""
    return [
        {"model": term.model} | {key: value for key, value in term.settings().items() if key in term.model_fields_set}
        for term in covariance.terms
    ]


def comment(line: str) -> str:
    """A TOML comment. Line breaks in a file's or a column's name become spaces, so that it stays one."""
    return f"# {_printable(line)}".rstrip()


def _printable(line: str) -> str:
    return "".join(character if character.isprintable() else " " for character in line)


def _scatter(ax: "Axes", data: "xr.Dataset", prefix: str, index: int, label: str) -> None:
    pairs = data[f"{prefix}pairs"].values
    ax.scatter(
        data[f"{prefix}distance"].values,
        data[f"{prefix}semivariance"].values,
        s=10 + 50 * pairs / max(1, pairs.max()),
        color=_COLOURS[index % len(_COLOURS)],
        marker=_MARKERS[index % len(_MARKERS)],
        label=label,
    )
