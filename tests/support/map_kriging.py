"""Dense kriging in map coordinates, which shares no code with the package."""

import numpy as np
from laws_in_time import exact_law

import ensemble as en


def turned(x, y, origin, degrees):
    """A row of easting and northing for each place."""
    places = (np.ravel(x) + 1j * np.ravel(y)) * np.exp(1j * np.radians(degrees)) + complex(*origin)
    return np.column_stack([places.real, places.imag])


def exponential(lengths, degrees=0.0):
    def between(first, second):
        lags = first[:, None] - second
        along = (lags[..., 0] + 1j * lags[..., 1]) * np.exp(-1j * np.radians(degrees))
        lags[..., 0] = along.real
        lags[..., 1] = along.imag
        return np.exp(-np.linalg.norm(lags / lengths, axis=-1))

    return between


def kriged(between, nodes, wells, values, terms=None):
    """The mean and the covariance matrix at the nodes. `terms` gives those of an unknown mean."""
    system = between(wells, wells)
    sides = between(wells, nodes)
    if terms:
        basis = np.array(terms(wells))
        system = np.block([[system, basis.T], [basis, np.zeros((len(basis),) * 2)]])
        sides = np.vstack([sides, *terms(nodes)])
    weights = np.linalg.solve(system, sides)
    return values @ weights[: len(values)], between(nodes, nodes) - sides.T @ weights


def law_of(field, levels=0):
    members = en.Ensemble(field, 1, seed=1)
    return exact_law(members.refine(levels) if levels else members)
