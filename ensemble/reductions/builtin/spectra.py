"""Second-order statistics of an even grid that need a whole FFT: the covariance at all lags, and the spectrum.

Masked nodes enter as zeros, and the spectrum's power is divided by the number of nodes that exist.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.domains.mask import existing_count, masked
from ensemble.numerics.arrays import AnyArray, Array, open_mesh, tabulate
from ensemble.reductions.moments import Moments, ratio
from ensemble.reductions.reduction import Additive, Batch, Context, Results, variable


def _steps(grid: Domain) -> tuple[float, ...]:
    assert grid.steps
    return grid.steps[::-1]


def _density(grid: Domain) -> float:
    """The factor that turns a squared FFT into a spectral density."""
    cell = math.prod(abs(step) for step, size in zip(_steps(grid), grid.shape, strict=True) if size > 1)
    return cell / existing_count(grid)


def _signed_lags(grid: Domain) -> list[AnyArray]:
    return [np.arange(1 - size, size) for size in grid.shape]


def _at_signed_lags(covariance: Covariance, grid: Domain) -> Array:
    lags = [counts * step for counts, step in zip(_signed_lags(grid), _steps(grid), strict=True)]
    return tabulate(lambda mesh: covariance.at(mesh[::-1]), lags)


def _padded_power(values: Array) -> Array:
    """The power of a batch of real fields, padded with zeros so that no lag wraps around, and summed."""
    sizes = [2 * fft.next_fast_len(size, real=True) for size in values.shape[1:]]
    return np.asarray((np.abs(fft.rfftn(values, sizes, axes=range(1, values.ndim))) ** 2).sum(axis=0))


def _pair_counts(grid: Domain) -> Array:
    """The number of pairs of nodes that exist, at each signed lag."""
    if grid.mask is not None:
        return np.asarray(
            np.rint(fft.irfftn(_padded_power(grid.mask[None].astype(float)))[np.ix_(*_signed_lags(grid))])
        )
    along_axes = [size - np.abs(lags) for size, lags in zip(grid.shape, _signed_lags(grid), strict=True)]
    return np.asarray(math.prod(open_mesh(along_axes)))


@dataclass(frozen=True)
class AllLags(Additive):
    """The covariance at every lag vector: the inverse FFT of the power of the fields, padded with zeros."""

    needs_even_grid = True

    def of(self, batch: Batch) -> tuple[Array, ...]:
        power = np.asarray(sum(map(_padded_power, batch.parts)))
        return (power,) if batch.present is None else (power, _padded_power(batch.present.astype(float)))

    def sums(self, batch: Batch, count: int) -> Array:
        """A row for each of `count` equal parts of the batch."""
        by_part = [np.split(values, count) for values in batch.parts]
        return np.asarray(sum(np.stack(list(map(_padded_power, parts))) for parts in by_part))

    def finish(self, state: tuple[Array, ...], context: Context, results: Results) -> None:
        grid = context.grid
        count = context.count
        power = state[0]
        lags = _signed_lags(grid)
        dims = tuple(f"lag_{name}" for name in grid.dim_axes)
        pairs = np.rint(fft.irfftn(state[1])[np.ix_(*lags)]) if state[1:] else count * _pair_counts(grid)
        centring = context.centring
        if centring:
            powers = [_padded_power(np.stack([field.real, field.imag])) for field in centring.fields]
            power = centring(power, count * np.array(powers))
        for dim, name, counts, step in zip(dims, grid.dim_axes, lags, _steps(grid), strict=True):
            results.coordinates[dim] = variable((dim,), counts, f"lag along {name} in steps")
            results.coordinates[f"distance_{name}"] = variable((dim,), counts * step, f"lag along {name}")
        results.variables["covariance_map"] = variable(
            dims, ratio(fft.irfftn(power)[np.ix_(*lags)], pairs), "sample covariance"
        )
        covariance = context.target.stationary
        if covariance:
            results.variables["covariance_map_target"] = variable(
                dims, masked(_at_signed_lags(covariance, grid), _pair_counts(grid) > 0), "covariance of the model"
            )

    def state_bytes(self, nodes: int) -> int:
        return 64 * nodes


@dataclass(frozen=True)
class Spectrum(Additive):
    """The mean periodogram, as a density in the units of `PowerSpectrum`. Masked nodes enter as zeros."""

    needs_even_grid = True

    @staticmethod
    def _periodogram(values: AnyArray, grid: Domain) -> Array:
        return np.asarray(np.abs(fft.fftn(values, axes=range(1, values.ndim))) ** 2 * _density(grid))

    def of(self, batch: Batch) -> Moments:
        return batch.moments(self.rows(batch))

    def rows(self, batch: Batch) -> Array:
        return self._periodogram(batch.deviations, batch.grid)

    def finish(self, state: Moments, context: Context, results: Results) -> None:
        grid = context.grid
        power = state.mean
        centring = context.centring
        if centring:
            power = centring(power, self._periodogram(centring.fields, grid))
        dims = tuple(f"k{name}" for name in grid.dim_axes)
        for dim, size, step in zip(dims, grid.shape, _steps(grid), strict=True):
            results.coordinates[dim] = variable(
                (dim,), 2 * np.pi * fft.fftshift(fft.fftfreq(size, step)), "angular wavenumber"
            )
        results.variables["spectrum"] = variable(dims, fft.fftshift(power), "mean periodogram")
        results.variables["spectrum_stderr"] = variable(dims, fft.fftshift(state.standard_error), "its standard error")
        covariance = context.target.stationary
        if covariance:
            # The periodogram's own expectation, with the leakage and the aliasing of this grid and its mask.
            table = np.zeros(grid.shape)
            np.add.at(table, np.ix_(*_signed_lags(grid)), _at_signed_lags(covariance, grid) * _pair_counts(grid))
            expected = fft.fftn(table).real * _density(grid)
            results.variables["spectrum_target"] = variable(
                dims, fft.fftshift(expected), "expected periodogram of the model"
            )

    def state_bytes(self, nodes: int) -> int:
        return 48 * nodes

    def scrambling_bytes(self, nodes: int) -> int:
        return 16 * nodes
