"""The textbook's kriging formula, and the moments that conditional realizations really have."""

from dataclasses import dataclass, replace

import numpy as np

import ensemble as en


@dataclass(frozen=True, eq=False)
class Probe:
    """Noise whose row 0 is zero and whose other rows are the identity, over all the streams that are read."""

    sizes: dict
    first: int = 0
    purpose: int = 0

    def fill(self, out, position=0):
        self.sizes[self.purpose] = max(self.sizes.get(self.purpose, 0), position + out.shape[1])
        before = sum(size for purpose, size in self.sizes.items() if purpose < self.purpose)
        out[:] = (self.first + np.arange(len(out)))[:, None] == 1 + before + position + np.arange(out.shape[1])

    def fill_lines(self, out, positions):
        for line, position in enumerate(positions):
            self.fill(out[:, line], position)

    def skip(self, rows):
        return replace(self, first=self.first + rows)

    def stream(self, level, use):
        return replace(self, purpose=self.purpose + 16 * level + use)


def sampled_moments(members):
    """The mean and the covariance that the realizations really have, from the map that makes them."""
    source, level, probe = members._generator, members.level, Probe({})
    source.realize(probe, 1, level)
    rows = source.realize(probe, 1 + sum(probe.sizes.values()), level)[level].reshape(-1, members.grid.size)
    return rows[0], (rows[1:] - rows[0]).T @ (rows[1:] - rows[0])


def kriging(covariance, grid, table, mean=None, nodes=None):
    """The textbook solve. Ordinary kriging has its Lagrange multiplier in the last row."""
    nodes, places = grid.positions(nodes), [np.asarray(table[name], float) for name in grid.names]

    def between(first, second):
        return covariance.between([axis[:, None] for axis in first], second)

    matrix = between(places, places) + np.diag(np.broadcast_to(table.get("error", 0.0), len(places[0])) ** 2)
    cross, values = between(places, nodes), np.asarray(table["value"], float)
    if mean is None:
        matrix = np.pad(matrix, (0, 1), constant_values=1)
        matrix[-1, -1] = 0
        cross, values, prior = np.pad(cross, ((0, 1), (0, 0)), constant_values=1), np.append(values, 0), 0
    else:
        trend = mean if callable(mean) else lambda *_: mean
        values, prior = values - trend(*places), trend(*nodes)
    weights = np.linalg.solve(matrix, cross)
    return prior + values @ weights, between(nodes, nodes) - cross.T @ weights


def scattered(covariance, grid, error=0.0, seed=0):
    """Three observations on nodes, five between them and two outside, with values that the covariance could give."""
    rng = np.random.default_rng(seed)
    nodes = grid.positions(rng.choice(grid.size, 3, replace=False))
    table = {
        name: np.r_[on, rng.uniform(low, high, 5), low - 0.07 * (high - low), high + 0.11 * (high - low)]
        for name, on, (low, high) in zip(grid.names, nodes, grid.bounds(), strict=True)
    }
    if isinstance(grid, en.Grid):  # one is a node of level 1
        for name, axis in zip(grid.names, grid.refined().positions(np.array([1])), strict=True):
            table[name][3] = axis[0]
    values = rng.multivariate_normal(np.full(10, 0.5), covariance.matrix(en.Points(**table)))
    return table | {"value": values, "error": error * rng.integers(0, 3, 10)}
