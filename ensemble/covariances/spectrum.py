"""Covariances that are given by a power spectrum, or by a table of values on a periodic grid (a torus)."""

import math
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from ensemble.core.errors import InputError
from ensemble.core.user_code import failure, function_name, user_function
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.domains.frame import Frame
from ensemble.numerics.arrays import Array, tabulate


class PowerSpectrum(Covariance):
    """A covariance given by its power spectrum (spectral density). Only the method `Spectral` can sample it.

    P(k) = ∫ C(h) exp(−i k·h) dh, so the variance is ∫ P(k) dk / (2π)^d in d dimensions. If P is infinite at k = 0, as a
    power law is, that mode is left out and every realization has a spatial mean of zero. It cannot be part of a sum.

    Parameters
    ----------
    function : callable or str
        P, which is required, or its place as ``"file.py:name"``. It takes one array of angular wavenumbers for each
        axis, in radians per unit of length. It must not be negative, and must be equal at k and −k.
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> power_law = en.PowerSpectrum(lambda kx, ky: (kx**2 + ky**2) ** -1.5)
    >>> grid = en.Grid(x=np.arange(16), y=np.arange(16))
    >>> field = en.RandomField(power_law, grid, method=en.methods.Spectral(periodic=True))
    >>> abs(float(en.Ensemble(field, 1, seed=1)[0].mean())) < 1e-6
    True
    """

    model = "power-spectrum"
    function: Annotated[Callable[..., Any], PlainValidator(user_function)]

    def __init__(self, function: Callable[..., Any] | str | None = None, **values: Any) -> None:
        super().__init__(**values, **({} if function is None else {"function": function}))

    def at(self, lags: Sequence[Array]) -> Array:
        raise InputError(
            'is a power spectrum, which only method = "spectral" can sample. It cannot be part of a sum.', "covariance"
        )

    def on_torus(self, sizes: Sequence[int], steps: Sequence[float]) -> "Periodic":
        """The covariance of the Fourier modes that fit on a periodic grid. Sizes and steps are along x, y, z."""
        wavenumbers = [2 * np.pi * np.fft.fftfreq(size, step) for size, step in zip(sizes, steps, strict=True)]
        power = tabulate(self._power, wavenumbers)
        volume = math.prod(abs(size * step) for size, step in zip(sizes, steps, strict=True) if size > 1)
        # The highest (Nyquist) wavenumber and its negative are the same mode. The real part averages their powers.
        return Periodic(table=np.fft.ifftn(power, norm="forward").real / volume, steps=tuple(steps))

    def turned(self, frame: Frame) -> Covariance:
        return self.model_copy(update={"function": wraps(self.function)(partial(_on_map, self.function, frame))})

    def _power(self, mesh: list[Array]) -> Array:
        wavenumbers = np.broadcast_arrays(*mesh)
        name = f"'{function_name(self.function)}'"
        try:
            with np.errstate(all="ignore"):
                both = [self.function(*(sign * k for k in wavenumbers)) for sign in (1.0, -1.0)]
            power, mirrored = (
                np.broadcast_to(side, wavenumbers[0].shape).astype(float, casting="safe") for side in both
            )
        except Exception as error:
            raise InputError(
                f"{name} fails with {failure(error)}. It must take one array of wavenumbers for each axis, "
                "and return one real number for each element.",
                "covariance.function",
            ) from error
        origin = ~np.any(wavenumbers, axis=0) & ~np.isfinite(power)
        power[origin] = mirrored[origin] = 0.0
        is_valid = np.isfinite(power) & (power >= 0) & np.isclose(power, mirrored, rtol=1e-9, atol=0)
        if not is_valid.all():
            mode = int(np.argmin(is_valid))
            place = ", ".join(f"{k.flat[mode]:g}" for k in wavenumbers)
            raise InputError(
                f"{name} returns {power.flat[mode]:g} at k = ({place}) and {mirrored.flat[mode]:g} at -k. "
                "Power must be finite, not negative, and the same at both.",
                "covariance.function",
            )
        return np.asarray(power)

    def __str__(self) -> str:
        return f"Power spectrum from the function {function_name(self.function)}"

    @property
    def is_given_by_spectrum(self) -> bool:
        return True


def _on_map(function: Callable[..., Any], frame: Frame, *wavenumbers: Array) -> Any:
    return function(*frame.lags_on_map(wavenumbers))


class Periodic(Covariance):
    """A periodic covariance, tabulated at lags of whole grid steps. The table's axes are x, y, z."""

    table: np.ndarray
    steps: tuple[float, ...]

    @property
    def is_known_between_nodes(self) -> bool:
        return False

    def at(self, lags: Sequence[Array]) -> Array:
        counts = [lag / step for lag, step in zip(lags, self.steps, strict=True)]
        if any(np.abs(count - np.rint(count)).max() > 1e-3 for count in counts):
            raise InputError(
                "is known only at lags of whole steps of its own grid.", "a periodic or spectral covariance"
            )
        index = tuple(np.rint(k).astype(int) % n for k, n in zip(counts, self.table.shape, strict=True))
        return np.asarray(self.table[index])

    def record(self, grid: Domain) -> Any:
        values = self.table.ravel()
        return {"model": "periodic", "values": values[np.union1d(grid.some_nodes(64), [1 % grid.size])].tolist()}

    def __str__(self) -> str:
        return f"Periodic covariance with variance {self.table.flat[0]:.4g}"

    @property
    def as_periodic(self) -> "Periodic":
        return self
