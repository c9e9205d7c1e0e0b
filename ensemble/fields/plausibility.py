"""Warnings about input that is valid, but probably not what was meant.

`input_warnings` needs only the table and the grid. `kriging_warnings` needs the kriging system, once it is set up.
Both return sentences for the caller to log.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ensemble.conditioning.system import KrigingSystem
from ensemble.core.errors import shown
from ensemble.core.parameters import AXIS_NAMES
from ensemble.core.wording import counted, listed
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.io.reading.tables import Table
from ensemble.io.reading.tables.cells import folded
from ensemble.io.reading.tables.header import axis_of, is_in_degrees
from ensemble.io.reading.tables.missing import undeclared_codes
from ensemble.numerics.arrays import AnyArray, Array, open_mesh, slabs
from ensemble.transforms.mean import Mean

_LONGEST_ON_THE_GLOBE = 40_000  # km, once around it
# The kriging is judged at so many nodes all over the domain.
_JUDGED_NODES = 400
# Swings are looked for beside a few observations, at the nearest nodes of a larger sample.
_HEAVIEST_OBSERVATIONS = 4
_NODES_BESIDE_EACH = 40
_SEARCHED_NODES = 20_000
# The header of values that are logarithms already, such as log10_K, lnT, logperm or "Ln(zinc)", but not "logged".
_LOGARITHM = re.compile(r"(?<![a-z])(log(?![gi])|(ln|lg)[a-z]?(?![a-z])|(?-i:(ln|lg)[A-Z]))", re.IGNORECASE)
_NOT_A_PLANE = (
    "distances are computed as if on a plane, and away from the equator a degree east is shorter than a degree north. "
    "Project the coordinates to metres first, for example to UTM, or give them as lon and lat, for the globe."
)


def input_warnings(table: Table | None, grid: Domain | None = None, covariance: Covariance | None = None) -> list[str]:
    """For the table of a fit, or for a field's grid and covariance with its table of observations, if it has one."""
    if grid and grid.is_spherical:
        return [*(undeclared_codes(table) if table else ()), *(_lengths_in_metres(covariance) if covariance else ())]
    warnings = list(_degrees(table, grid))
    if table:
        warnings += [*undeclared_codes(table), *_unused_coordinates(table, grid)]
    if table and grid and covariance and not grid.has_layers:
        warnings += _far_from_grid(table, grid, covariance)
    return warnings


def _lengths_in_metres(covariance: Covariance) -> Iterator[str]:
    lengths = [term.as_radial.extent(3).max() for term in covariance.terms if term.as_radial]
    longest = max(lengths, default=0)
    if longest > _LONGEST_ON_THE_GLOBE:
        yield (
            f"The covariance has a length of {longest:,.0f}, but lengths on the globe are in km, so the field will be "
            "nearly the same everywhere. If that length is in metres, divide it by 1,000."
        )


def _degrees(table: Table | None, grid: Domain | None) -> Iterator[str]:
    if grid and grid.ndim > 1:
        is_geographic = False
        if grid.crs:
            import pyproj

            is_geographic = pyproj.CRS.from_wkt(grid.crs).is_geographic
        if is_geographic or (grid.units or "").lower().startswith(("deg", "°")):
            cause = " (its CRS is geographic)" if is_geographic else ""
            yield f"The grid is in degrees{cause}, but {_NOT_A_PLANE}"
            return
    if not table or not table.values.keys() >= {"x", "y"}:
        return
    places = np.array([table.values["x"], table.values["y"]])
    names = [table.headers["x"], table.headers["y"]]
    sizes = np.abs(places).max(axis=1)
    if sizes.min() > 90 or sizes.max() > 360:
        return
    is_named = any(re.search(r"^(lon|long|longitude|lat|latitude)(?![a-z])|deg|°", folded(name)) for name in names)
    is_named = is_named or any(map(is_in_degrees, names))
    # Degrees under plain names: a small patch far from the origin, written with many decimals.
    is_patch = len(table.rows) >= 10 and np.abs(places[1]).min() > max(15, 10 * np.ptp(places, axis=1).max())
    is_precise = np.mean(np.abs(places - places.round(3)) > 1e-5) > 0.5
    if is_named or (is_patch and is_precise and not (grid and (grid.units or grid.crs))):
        yield f"{table.name}: {listed(map(shown, names))} look like degrees, but {_NOT_A_PLANE}"


def _unused_coordinates(table: Table, grid: Domain | None) -> Iterator[str]:
    axes = [axis for axis in AXIS_NAMES if axis in table.values]
    places = np.column_stack([table.values[axis] for axis in axes])
    for axis, name in sorted(table.unused.items()):
        if axis in axes:
            other = axis_of(table.headers[axis])
            if other not in (None, axis):
                yield (
                    f"{table.name}: {axis} is read from the column {shown(table.headers[axis])}, which is named like "
                    f"{other}, and the column {shown(name)} is ignored. Distances are measured in {listed(axes)} only."
                )
            continue
        # A depth or an elevation may be just another measurement, unless it is what tells samples in one well apart.
        is_measurement = any(word in folded(name) for word in ("depth", "elev"))
        if axis != "z" or not is_measurement or len(np.unique(places, axis=0)) < len(places):
            cause = f"the grid has no {axis} axis" if grid else f"it was not named as {axis}"
            way_out = "Add that axis to the grid" if grid else f"Give --{axis} {shown(name)} to use it"
            yield (
                f"{table.name}: the column {shown(name)} is ignored, since {cause}. Distances are measured in "
                f"{listed(axes)} only. {way_out}, or keep only the rows of one {'layer' if axis == 'z' else 'section'}."
            )


def _far_from_grid(table: Table, grid: Domain, covariance: Covariance) -> Iterator[str]:
    places = [table.values[name] for name in grid.names]
    bounds = grid.bounds()
    if grid.frame:  # the box around it on the map
        bounds = [(float(axis.min()), float(axis.max())) for axis in grid.frame.to_map(open_mesh([*np.array(bounds)]))]
    nearest = [np.clip(axis, *ends) for axis, ends in zip(places, bounds, strict=True)]
    is_unrelated = np.abs(covariance.between(places, nearest)) < 0.05 * covariance.largest_variance(grid)
    is_outside = np.any(np.not_equal(places, nearest), axis=0)
    for name, axis, near, (low, high) in zip(grid.names, places, nearest, bounds, strict=True):
        size = high - low
        is_far = np.abs(axis - near) > size / 2
        where = f"{name} runs from {axis.min():.8g} to {axis.max():.8g}, and the grid from {low:.8g} to {high:.8g}"
        # The units differ if a factor of 1,000 spreads the misplaced observations over the grid.
        misplaced = axis[:0]
        if is_far.mean() > 0.5:
            misplaced = axis[is_far]
        elif np.ptp(axis) < size / 200:
            misplaced = axis
        for scaled in (misplaced / 1000, misplaced * 1000) if len(misplaced) > 2 else ():
            if np.ptp(scaled) > size / 10 and np.mean((low <= scaled) & (scaled <= high)) > 0.5:
                how = "lie far outside the grid" if is_far.mean() > 0.5 else "lie in one small part of the grid"
                yield (
                    f"{table.name}: {len(misplaced):,} of {counted(len(axis), 'observation')} {how}: {where}. "
                    "They would fit it after a factor of 1,000, so check the units (km against m)."
                )
                return
        # A small grid within a large survey is fine if it has observations of its own. So are a few chosen points.
        if grid.axes and np.mean(is_far & is_unrelated) > 0.5 and np.sum(~is_outside) < 10:
            yield (
                f"{table.name}: {np.sum(is_far & is_unrelated):,} of {counted(len(axis), 'observation')} lie too far "
                f"outside the grid to affect it: {where}. Check the columns and their units (km against m)."
            )
            return


def kriging_warnings(
    system: KrigingSystem,
    solved: tuple[Array, Array],
    covariance: Covariance,
    grid: Domain,
    mean: Mean,
    is_transformed: bool,
    terms: Sequence[Array],
    header: str,
) -> list[str]:
    """Compare the kriging mean and variance, at a sample of the nodes, with the observed values.

    `solved` is the system's solution for the observed values.
    `terms` are those of a trend at the nodes. A trend may well leave the observations' range, so swings are measured
    around it. `header` is that of the column of values.
    """
    from scipy.special import ndtr

    data = system.data
    (weights,), coefficients = solved
    level = 0.0 if terms else float(coefficients.sum())
    values = data.values - data.trend(coefficients)[0] if terms else data.values

    def covariances(nodes: Array, observations: slice | AnyArray = slice(None)) -> Array:
        places = [axis[observations, None] for axis in data.places]
        matrix = np.empty((len(places[0]), nodes.shape[1]))
        for rows in slabs(matrix.shape):  # with 100,000 observations, the temporary arrays would take gigabytes
            matrix[rows] = covariance.between([axis[rows] for axis in places], list(nodes))
        return matrix

    spread = np.array(grid.positions(grid.some_nodes(_JUDGED_NODES)))
    cross = covariances(spread)
    variances = covariance.between(list(spread), list(spread))
    # Swings are local, and largest beside the observations with the largest weights, so look there as well.
    many = np.array(grid.positions(grid.some_nodes(_SEARCHED_NODES)))
    heaviest = np.argsort(-np.abs(weights))[:_HEAVIEST_OBSERVATIONS]
    beside = np.argsort(-covariances(many, heaviest), axis=1)[:, :_NODES_BESIDE_EACH]
    kriged = level + np.concatenate([weights @ cross, weights @ covariances(many[:, np.unique(beside)])])
    expected = np.append(values, 0.0) if data.mean_is_known else values
    swing = max(kriged.max() - expected.max(), expected.min() - kriged.min())
    if swing > max(np.ptp(expected) / 2, 2 * np.sqrt(variances.max())):
        scale = " (before the transform)" if is_transformed else ""
        if terms or mean.values.any():
            scale += " (less the mean)"
        return [
            f"The kriging mean swings far beyond the observations: it runs from {kriged.min():.3g} to "
            f"{kriged.max():.3g}, and they from {values.min():.3g} to {values.max():.3g}{scale}. "
            "The covariance is too smooth for the differences between nearby values. Add a nugget, give a measurement "
            "error, or use a rougher model such as the exponential."
        ]
    if is_transformed or _LOGARITHM.search(header):
        return []
    observed = data.values + mean.at(data.places)
    # A field that is centred on zero is meant to have both signs, and a few positive values do not say otherwise.
    enough = 20 if data.mean_is_known and mean.values.max() <= 0 else 5
    if len(observed) < enough or observed.min() < -1e-12 * observed.max() or observed.max() <= 0:
        return []
    if system.iterative:  # the nearest observation explains most of what all of them do
        explained = (cross**2).max(axis=0) / variances.max()
    else:
        explained = ((system.whitening @ cross) ** 2).sum(axis=0)
    deviations = np.sqrt(np.maximum(variances - explained, 1e-12 * variances))
    for coefficient, term in zip(coefficients[0], terms, strict=False):
        kriged[: cross.shape[1]] += coefficient * np.broadcast_to(term, grid.shape).flat[grid.some_nodes(_JUDGED_NODES)]
    with np.errstate(divide="ignore", invalid="ignore"):  # Brownian motion has no variance at its start
        share = np.nanmean(ndtr(-(kriged[: cross.shape[1]] + mean.at(list(spread))) / deviations))
    if not share > 0.01:
        return []
    return [
        f"About {share:.0%} of the field's values will be negative, although no observation is: a Gaussian field has "
        'no lower bound. If this quantity is no logarithm and cannot be negative, use transform = "lognormal" or '
        '"normal-score", and fit the covariance with the same transform.'
    ]
