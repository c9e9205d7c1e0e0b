"""Hole effects as sums of plane waves.

J₀(r) is the mean of cos(ω·h) over the directions ω of a circle, and sin(r) / r is its mean over a sphere. Their spectra
are thus too sharp for any torus. But across a bounded site a quadrature rule gives those means to within rounding, with
one plane wave for each of its directions. Each wave gets a Gaussian sine and cosine part, so the field is exactly
Gaussian, unlike one from waves of random direction (Shinozuka and Jan 1972).

The directions lie on rings that share their wavenumber along the first axis, so the sum is taken one axis at a time.
Scattered places have no axes, and are interpolated from a lattice (see `interpolation`).

A site 280 lengths across needs 174 waves for J₀, and 7,700 for sin(r) / r. One that needs over 1 GB of tables is
refused.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ensemble.core.costs import NOISE_COST, PRODUCT_COST
from ensemble.core.errors import OverBudgetError, UnsuitableError
from ensemble.covariances.covariance import Covariance
from ensemble.covariances.radial import Radial
from ensemble.numerics.arrays import EPSILON, AnyArray, Array, open_mesh, slabs
from ensemble.numerics.noise import Noise
from ensemble.numerics.products import multiply, multiply_axis
from ensemble.sampling.parts.interpolation import ERROR_GAIN, InterpolatedSampler, lagrange_error, lattice_axis
from ensemble.sampling.sampler import SCRATCH_VALUES, Method, Problem, Sampler

# The quadrature converges so fast that it may as well be exact to rounding.
_QUADRATURE_ERROR = 1e-13
# The tables of sines and cosines take 1 GB with this many entries.
_MOST_ENTRIES = 2**27
# Sites with longer diameters, in lengths, are refused before their waves are counted.
_LONGEST_IN_A_PLANE = 20_000
_LONGEST_IN_SPACE = 4000
# The most nodes along an axis from which a place is interpolated. With so many the error is near rounding.
_WIDEST_BOX = 26


@dataclass(frozen=True, eq=False, repr=False)
class WaveSampler(Sampler):
    """Each table has the cosines of all its waves, then their sines. Axes that a grid lacks have one node."""

    across: Array  # (nodes of the first axis, 2 × rings)
    second: tuple[Array, ...]  # for each ring: (nodes of the second axis, 2 × waves)
    third: tuple[Array, ...]  # for each ring: (2, waves, nodes of the third axis), times the waves' amplitudes

    @property
    def noise_size(self) -> int:
        return sum(table.shape[1] for table in self.second)

    @property
    def cost(self) -> float:
        return _cost((len(self.across), len(self.second[0]), self.third[0].shape[2]), len(self.second), self.noise_size)

    @property
    def batch(self) -> int:
        return 16 if self.size <= 2**17 else 1

    @property
    def scratch_bytes(self) -> int:
        return 8 * (SCRATCH_VALUES + self.noise_size + 2 * len(self.second) * self.size // len(self.across))

    @property
    def choices(self) -> dict[str, Any]:
        return {"waves": self.noise_size // 2}

    def fill(self, out: Array, noise: Noise) -> None:
        rings = len(self.second)
        plane = self.size // len(self.across)
        for rows in slabs((len(out), 2 * rings * plane + self.noise_size), SCRATCH_VALUES):
            count = rows.stop - rows.start
            values = np.empty((count, self.noise_size))
            noise.skip(rows.start).fill(values)
            start = 0
            planes = np.empty((count, 2, rings, len(self.second[0]), self.third[0].shape[2]))
            for ring, (second, (cosine, sine)) in enumerate(zip(self.second, self.third, strict=True)):
                stop = start + second.shape[1]
                a, b = values[:, start:stop].T.reshape(2, -1, count, 1)
                start = stop
                # (a + i b) (cosine + i sine) is written out, because NumPy rounds it differently on different machines.
                real = a * cosine[:, None] - b * sine[:, None]
                imaginary = a * sine[:, None] + b * cosine[:, None]
                both = np.stack([np.vstack([real, -imaginary]), np.vstack([imaginary, real])], axis=1)
                summed = multiply(second, both.reshape(len(both), -1)).reshape(len(second), 2, count, -1)
                planes[:, :, ring] = summed.transpose(2, 1, 0, 3)
            multiply_axis(self.across, planes.reshape(count, 2 * rings, plane), 1, out[rows].reshape(count, -1, plane))

    def adjoint(self, values: Array) -> Array:
        count = len(values)
        rings = len(self.second)
        parts = []
        planes = multiply_axis(self.across.T, values.reshape(count, len(self.across), -1), 1)
        planes = planes.reshape(count, 2, rings, len(self.second[0]), -1)
        for ring, (second, (cosine, sine)) in enumerate(zip(self.second, self.third, strict=True)):
            both = multiply_axis(second.T, planes[:, :, ring], 2).reshape(count, 2, 2, *cosine.shape)
            real = both[:, 0, 0] + both[:, 1, 1]
            imaginary = both[:, 1, 0] - both[:, 0, 1]
            parts.append((real * cosine + imaginary * sine).sum(axis=2))
            parts.append((imaginary * cosine - real * sine).sum(axis=2))
        return np.hstack(parts)


class Waves(Method):
    """Sample `HoleEffect` or `Bessel` as a sum of plane waves with Gaussian amplitudes: ``method="waves"``.

    The waves' directions are those of a quadrature rule that is exact across the site, so their number grows with the
    site's diameter in lengths: in proportion for `Bessel`, and with its square for `HoleEffect`. Grids may be uneven.
    Scattered places are interpolated from a lattice, within the tolerance. It has no options.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(200), y=np.arange(200))
    >>> en.RandomField(en.Bessel(length=5), grid, method=en.methods.Waves()).sampler.covariance_error < 1e-11
    True
    """

    name = "waves"
    can_pad = True

    def least_cost(self, problem: Problem) -> float:
        if not is_made_of_waves(problem.covariance):
            raise UnsuitableError("is for the hole-effect and Bessel models")
        return 1.1 * problem.grid.size

    def prepare(self, problem: Problem) -> Sampler:
        model = problem.covariance.as_radial
        assert model is not None
        grid = problem.grid
        missing = 3 - grid.ndim
        scaling = np.pad(model.scaling(grid.ndim)[:, ::-1], ((0, missing), (0, missing)))
        if grid.axes:
            axes = [grid.axes[name].offsets for name in grid.dims] + [np.zeros(1)] * missing
            return _on_axes(model, scaling, axes, grid.shape, problem.budget)
        places = [*model.places(grid)[::-1], *[np.zeros(grid.size)] * missing]
        widths = (count for count in range(4, _WIDEST_BOX, 2) if 8 * lagrange_error(count) <= problem.tolerance)
        width = next(widths, _WIDEST_BOX)
        sides = list(zip(places, np.linalg.norm(scaling, axis=0), strict=True))
        longest = max(np.ptp(coordinates) * wavenumber for coordinates, wavenumber in sides)
        if longest > _LONGEST_IN_A_PLANE:
            raise _too_many(longest)
        lattice_axes = [lattice_axis(coordinates, wavenumber, width) for coordinates, wavenumber in sides]
        nodes, corners, weights = zip(*lattice_axes, strict=True)
        shape = tuple(map(len, nodes))
        if math.prod(shape) > _MOST_ENTRIES:
            raise _too_many(longest)
        lattice = _on_axes(model, scaling, list(nodes), shape, problem.budget)
        error = ERROR_GAIN * lattice.covariance_error + (1 + lagrange_error(width)) ** (2 * grid.ndim) - 1
        return InterpolatedSampler(self.name, grid.shape, error, lattice, np.column_stack(corners), weights)


def is_made_of_waves(covariance: Covariance) -> bool:
    model = covariance.as_radial
    if model is None or model.separable:
        return False
    return bool(model.declared_traits & {"waves-in-a-plane", "waves-in-space"})


def _cost(nodes: tuple[int, ...], rings: int, noise_size: int) -> float:
    products = 2 * rings * math.prod(nodes) + 2 * noise_size * nodes[1] * max(nodes[2], 4)
    return NOISE_COST * noise_size * (1 + 2 * nodes[2]) + PRODUCT_COST * products + math.prod(nodes) + 2000.0 * rings


def _on_axes(model: Radial, scaling: Array, axes: list[Array], shape: tuple[int, ...], budget: float) -> WaveSampler:
    """`scaling` has a column for each of the three `axes`."""
    nodes = tuple(map(len, axes))
    spans = np.array([np.ptp(axis) for axis in axes])
    # A rotation that makes it triangular leaves r as it is, and the first axis with only one component of ω.
    along_site = scaling * np.sign(spans)  # without the axes that have one node
    rows = np.linalg.qr(along_site[scaling.any(axis=1)]).R
    triangle = np.pad(rows, ((0, 3 - len(rows)), (0, 0)))
    corner_to_corner = np.broadcast_arrays(*open_mesh(list(np.outer(spans, [-1, 1]))))
    diagonals = triangle @ np.reshape(corner_to_corner, (3, -1))
    diameter = float(np.linalg.norm(diagonals, axis=0).max())
    is_plane = "waves-in-a-plane" in model.declared_traits
    if diameter > (_LONGEST_IN_A_PLANE if is_plane else _LONGEST_IN_SPACE):
        raise _too_many(diameter)
    rings = _circle(diameter) if is_plane else _sphere(diameter, diagonals)
    noise_size = 2 * sum(len(weights) for _, weights in rings)
    if noise_size * (nodes[1] + nodes[2]) + 2 * len(rings) * (nodes[0] + nodes[1] * nodes[2]) > _MOST_ENTRIES:
        raise _too_many(diameter)
    if _cost(nodes, len(rings), noise_size) > budget:
        raise OverBudgetError
    phases = np.outer(axes[0], [directions[0] @ triangle[:, 0] for directions, _ in rings])
    second = []
    third = []
    for directions, weights in rings:
        along = np.outer(axes[1], directions @ triangle[:, 1])
        second.append(np.hstack([np.cos(along), np.sin(along)]))
        along = np.outer(directions @ triangle[:, 2], axes[2])
        third.append(np.array([np.cos(along), np.sin(along)]) * np.sqrt(model.variance * weights)[:, None])
    error = 2 * _QUADRATURE_ERROR + 16 * EPSILON * (diameter + 32)
    across = np.hstack([np.cos(phases), -np.sin(phases)])
    return WaveSampler(Waves.name, shape, error, across, tuple(second), tuple(third))


def _too_many(diameter: float) -> UnsuitableError:
    return UnsuitableError(
        f"would need too many waves for a site that is {diameter:,.0f} lengths across",
        "damp the hole effect by multiplying it with an exponential model",
    )


def _first_order(tail: Callable[[AnyArray], AnyArray], radius: float) -> int:
    """The first order, above `radius`, from which the terms of a plane wave's expansion sum to a negligible amount."""
    orders = math.ceil(radius) + np.arange(1, 30 + round(15 * radius ** (1 / 3)))
    remainders = np.cumsum(np.abs(tail(orders))[::-1])[::-1]
    return int(orders[np.argmax(remainders <= _QUADRATURE_ERROR)])


def _azimuths(radius: float) -> Array:
    """Equally spaced angles, a multiple of four, whose mean of cos(r cos φ) is J₀(r) up to that radius."""
    count = 4 * math.ceil(_first_order(lambda order: 2 * special.jv(order, radius), radius) / 4)
    return (np.arange(count) + 0.5) * 2 * np.pi / count


def _circle(diameter: float) -> list[tuple[Array, Array]]:
    """The directions and weights of each ring. Opposite directions give the same wave, so half of them are enough."""
    angles = _azimuths(diameter)
    rings = []
    for angle in angles[: len(angles) // 4]:
        directions = np.array([[math.cos(angle), side * math.sin(angle), 0.0] for side in (1, -1)])
        rings.append((directions, np.full(2, 2 / len(angles))))
    return rings


def _sphere(diameter: float, diagonals: Array) -> list[tuple[Array, Array]]:
    """As `_circle`: Gauss-Legendre nodes from the equator to the pole, each with equally spaced azimuths."""
    degree = _first_order(lambda order: (2 * order + 1) * special.spherical_jn(order, diameter), diameter)
    heights, weights = special.roots_legendre(2 * math.ceil(degree / 4))
    width = float(np.linalg.norm(diagonals[1:], axis=0).max())
    rings = []
    for height, weight in zip(heights[heights > 0], weights[heights > 0], strict=True):
        radius = math.sqrt(1 - height * height)
        angles = _azimuths(radius * width) if width else np.zeros(2)
        if not diagonals[2].any():  # in a plane, the directions above and below it give the same wave
            angles = angles[: len(angles) // 2]
        directions = np.column_stack([np.full(len(angles), height), radius * np.cos(angles), radius * np.sin(angles)])
        rings.append((directions, np.full(len(angles), weight / len(angles))))
    return rings
