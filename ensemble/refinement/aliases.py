"""Refining a field in Fourier space, on a circulant embedding (the torus).

Halving the spacing doubles the wavenumbers along each axis. On a coarse torus of N points, the fine modes k and k + N
take the same values at the nodes: they are aliases. So each coarse mode is the sum of its 2, 4 or 8 aliases. These are
drawn afresh, and what their sum lacks is then shared among them in proportion to their power. That is conditioning by
kriging (Journel and Huijbregts 1978), with a diagonal matrix, so there is no system to solve.

This needs the coarse field's modes on the whole torus. If this torus made the field, they are drawn again from the same
noise. Otherwise they are unknown, and noise that gives the field is drawn first, which takes one solve on the grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ensemble.core.costs import FOURIER_COST
from ensemble.core.errors import RunError
from ensemble.numerics.arrays import CACHED_VALUES, AnyArray, Array, spans
from ensemble.numerics.jit import kernel
from ensemble.numerics.noise import GivenNoise, Noise, PhiloxNoise, Use
from ensemble.numerics.torus import unfolded
from ensemble.operators.solves import Solver
from ensemble.refinement.subdivision import Subdivision, coarse_nodes
from ensemble.sampling.fourier.modes import FourierSampler, invert_across_planes, invert_within_planes


@dataclass(frozen=True, eq=False)
class AliasSubdivision(Subdivision):
    """Makes finer levels by splitting each Fourier mode into its aliases.

    A plane is all the modes that share one wavenumber along the first array axis, as in `sampling/fourier/modes.py`.
    """

    stored_as = "AliasStage"

    torus: FourierSampler  # the sampler of the coarse level
    # The standard deviations of each finer level's modes. Their axes are the coarse planes, each plane's aliases along
    # the first axis, and then the fine wavenumbers along the other axes.
    amplitudes: tuple[Array, ...]
    solver: Solver | None  # None if `torus` made the coarse fields, so that their noise is known

    @property
    def cost(self) -> float:
        solving = self.solver.cost if self.solver else 0.0
        return solving + 3 * FOURIER_COST * sum(amplitude.size for amplitude in self.amplitudes)

    def misfit(self, coarse: Array) -> tuple[Array, int]:
        assert self.solver
        values = coarse.reshape(len(coarse), -1)
        return self.solver.distances(values), values.shape[1]

    def extended(self, longer: Self) -> Self:
        if self.torus.embedding != longer.torus.embedding:
            raise RunError("This release would use another embedding for the run's levels, so it cannot add to them.")
        return replace(self, errors=longer.errors, amplitudes=self.amplitudes + longer.amplitudes[len(self.errors) :])

    def refine(self, coarse: Array, noise: PhiloxNoise, level: int, count: int) -> list[Array]:
        shapes = [tuple((nodes - 1 << step) + 1 for nodes in coarse.shape[1:]) for step in range(1, count + 1)]
        levels = [np.empty((len(coarse), *shape)) for shape in shapes]
        for first, last in spans(0, len(coarse), max(1, 2 * CACHED_VALUES // self.amplitudes[count - 1].size)):
            rows = noise.skip(first)
            coarse_noise = (
                self._traced(coarse[first:last], rows.stream(level, Use.COARSER_TORUS)) if self.solver else rows
            )
            fresh = [rows.stream(level + step, Use.FIELD) for step in range(1, count + 1)]
            self._synthesize(coarse_noise, fresh, [fields[first:last] for fields in levels])
        for before, fields in zip([coarse, *levels], levels, strict=False):
            fields[coarse_nodes(coarse.ndim - 1)] = before  # the same but for rounding
        return levels

    def _traced(self, coarse: Array, noise: Noise) -> Noise:
        """Draw the torus's white noise w, given that it must make the coarse fields z: w + Bᵀ C⁻¹ (z − B w)."""
        assert self.solver
        values = np.empty((len(coarse), self.torus.noise_size))
        blur = np.empty((len(coarse), self.torus.size))
        noise.fill(values)
        noise.fill(blur, self.torus.noise_size)
        # The solver adds a tiny nugget, its floor, to C. So z and B w each get a nugget too, here in one draw.
        # Without it, the new nodes would have too little variance.
        misfit = (coarse - self.torus.apply(values)).reshape(blur.shape) + math.sqrt(2 * self.solver.floor) * blur
        values += self.torus.adjoint(self.solver(misfit))
        return GivenNoise(values)

    def _synthesize(self, coarse_noise: Noise, fresh: Sequence[Noise], levels: list[Array]) -> None:
        """Fill `levels` from the coarse modes' noise, and from one `fresh` noise for each level's aliases."""
        rows = len(levels[0])
        size = self.torus.sizes[0]
        levels = [fields.reshape(rows, *(count for count in fields.shape[1:] if count > 1)) for fields in levels]
        halves = [np.zeros((rows, (size << step) + 1, *out.shape[2:]), complex) for step, out in enumerate(levels)]
        growth = self.amplitudes[len(levels) - 1][0].size // math.prod(self.torus.sizes[1:])
        for planes, coarse in self.torus.planes(coarse_noise, rows, growth):
            parents = coarse[:, :, None]
            finished = []
            for amplitude, noise in zip(self.amplitudes, fresh, strict=False):
                values = np.empty((rows, 2 * amplitude[planes].size))
                noise.fill(values, 2 * amplitude[0].size * planes.start)
                children = values.view(complex).reshape(rows, *amplitude[planes].shape)
                _share_out(_in_3d(parents, 2), _in_3d(children, 2), _in_3d(amplitude[planes], 1))
                finished.append(children)
                parents = children
            for modes, half, out in zip(finished, halves, levels, strict=True):
                lines = invert_within_planes(modes.reshape(rows, -1, *modes.shape[3:]), out.shape[1:])
                lines = np.ascontiguousarray(lines).reshape(*modes.shape[:3], -1)
                _fold(lines, planes.start, size, half.reshape(*half.shape[:2], -1))
        for half, out in zip(halves, levels, strict=True):
            invert_across_planes(half, 2 * (half.shape[1] - 1), out)
            self.torus.add_low_modes(out, coarse_noise)


def alias_amplitudes(power: Array, sizes: Sequence[int], level: int) -> Array:
    """One level's entry of `AliasSubdivision.amplitudes`. `power` is that level's; `sizes` are the coarse torus's."""
    fine = [size << level for size in sizes]
    planes = np.arange(sizes[0] // 2 + 1)[:, None] + sizes[0] * np.arange(2**level)
    amplitude = np.sqrt(unfolded(power, fine, [planes.ravel(), *map(np.arange, fine[1:])]) / 2)
    amplitude = amplitude.reshape(*planes.shape, *fine[1:])
    amplitude[[0, -1]] *= math.sqrt(2)
    return amplitude


def mismatch(parents: Array, children: Array) -> float:
    """A bound on the covariance error that arises because a mode's power is not exactly the sum of its aliases'.

    The two differ where negative power was set to zero. The arguments are the amplitudes of two successive levels.
    """
    split = [len(parents), *(count for size in parents.shape[1:] for count in (2, size))]
    differences = np.abs(parents**2 - (children**2).reshape(split).sum(axis=tuple(range(1, len(split), 2))))
    return float(4 * differences[1:-1].sum() + differences[[0, -1]].sum())


def _in_3d(values: AnyArray, leading: int) -> AnyArray:
    """Insert axes of length 1 after the `leading` ones, so that one kernel serves 1-d to 3-d with long inner loops."""
    return values.reshape(*values.shape[:leading], *[1] * (leading + 3 - values.ndim), *values.shape[leading:])


@kernel
def _share_out(parents: AnyArray, children: AnyArray, amplitude: Array) -> None:
    """Turn the white noise in `children` into aliases that sum to `parents`."""
    _, _, depth, height, width = parents.shape
    total = np.empty(width, np.complex128)
    power = np.empty(width)
    for row in range(parents.shape[0]):
        for plane in range(parents.shape[1]):
            modes = children[row, plane]
            spread = amplitude[plane]
            for i in range(depth):
                for j in range(height):
                    total[:] = parents[row, plane, i, j]
                    power[:] = 0.0
                    for drawing in (True, False):  # first scale the noise and sum it, then share out what is lacking
                        for a in range(i, modes.shape[0], depth):
                            for b in range(j, modes.shape[1], height):
                                for c in (0, width):
                                    line = modes[a, b, c : c + width]
                                    scale = spread[a, b, c : c + width]
                                    if drawing:
                                        for k in range(width):
                                            line[k] = complex(line[k].real * scale[k], line[k].imag * scale[k])
                                            total[k] -= line[k]
                                            power[k] += scale[k] * scale[k] + 1e-300
                                    else:
                                        for k in range(width):
                                            share = (scale[k] * scale[k] + 1e-300) / power[k]
                                            line[k] += complex(total[k].real * share, total[k].imag * share)


@kernel
def _fold(lines: AnyArray, first_plane: int, size: int, half: AnyArray) -> None:
    """Add each alias to the fine half spectrum: those beyond the Nyquist wavenumber as their conjugates."""
    nyquist = half.shape[1] - 1
    for row in range(lines.shape[0]):
        for plane in range(lines.shape[1]):
            coarse = first_plane + plane
            for alias in range(lines.shape[2]):
                fine = coarse + alias * size
                # A plane that is its own mirror image is stored once, and any other stands for two.
                coarse_copies = 1.0 if coarse == 0 or 2 * coarse == size else 2.0
                fine_copies = 1.0 if fine % nyquist == 0 else 2.0
                weight = coarse_copies / fine_copies
                sign = weight if fine <= nyquist else -weight
                source = lines[row, plane, alias]
                target = half[row, min(fine, 2 * nyquist - fine)]
                for k in range(target.size):
                    target[k] += complex(weight * source[k].real, sign * source[k].imag)
