"""The method `tiled`, and its sampler.

The field is a sum of moving averages of white noise, each on a lattice twice as coarse as the one before (see
`pyramid`). A high-pass filter gives each lattice the shortest waves that are left, so its kernel is only 20 to 40 nodes
long on each side (see `design`). The noise at any node can be made alone. So any window can, and the covariance holds
across the seams between windows, at lags far longer than they are.

The covariance that the kernels give is computed exactly, for pairs of nodes at the lags that each lattice reaches and
across the whole grid (see `error`). The stated error is 1.5 times the largest difference from the model. Those are not
all pairs, so it is measured and no bound.

The exponential, Matérn and Gaussian models meet 1e-6. The spherical model does not, because of the kink at its range,
and errs more the more steps that spans. Strong anisotropy at an angle to the axes lengthens the kernels, and in 3-d can
raise the error too.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd
from typing import Any

import numpy as np

from ensemble.core.costs import CONVOLUTION_COST, NOISE_COST, TILED_NODES
from ensemble.core.errors import UnsuitableError
from ensemble.covariances.covariance import Covariance
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.boxes import Box, box_of, compact_shape, equal_pieces, shape_of, slices_of
from ensemble.numerics.noise import Noise
from ensemble.sampling.sampler import Method, Problem, Sampler
from ensemble.sampling.tiled.design import pyramid_for
from ensemble.sampling.tiled.error import largest_error
from ensemble.sampling.tiled.pyramid import Addresses, NoisePatch, Pyramid

# A larger window is made in pieces of this many nodes, which bounds the memory for noise.
_PIECE_NODES = 2**24
# Realizations are made together up to this many values of noise.
_BATCH_NOISE = 2**20
# Positions in the noise are 63-bit numbers.
_MOST_NOISE = 2**62
# No smaller error is stated, since the FFTs round by about this much.
_ROUNDING = 1e-14

# The fields of some pyramids are multiplied out to sample a separable covariance. Any other has one pyramid.
Product = tuple[Pyramid, ...]


@dataclass(frozen=True, eq=False, repr=False)
class TiledSampler(Sampler):
    parts: tuple[Product, ...]  # independent fields, which are added
    nugget: float
    # The lattice may go past the grid, to hold observations: by so many nodes before and after it on each axis.
    margins: tuple[tuple[int, int], ...]

    @property
    def makes_windows(self) -> bool:
        return True

    def _addresses(self, shape: Sequence[int]) -> list[Addresses]:
        """Of each part, and last of the nugget if there is one."""
        parts = (*self.parts, ()) if self.nugget else self.parts
        addresses = []
        start = 0
        for part in parts:
            addresses.append(Addresses.of(part, box_of(shape), start))
            start = addresses[-1].stop
        return addresses

    @cached_property
    def _all_addresses(self) -> list[Addresses]:
        return self._addresses([size + sum(margin) for size, margin in zip(self.shape, self.margins, strict=True)])

    @property
    def noise_size(self) -> int:
        return self._all_addresses[-1].stop

    def window_noise(self, shape: Sequence[int]) -> int:
        """How many values of noise a window of this shape takes."""
        return self._addresses(shape)[-1].stop

    def window_cost(self, shape: Sequence[int]) -> float:
        """Nominal nanoseconds for a window of this shape."""
        return (NOISE_COST + CONVOLUTION_COST) * self.window_noise(shape) + 2.0 * math.prod(shape)

    def window_bytes(self, shape: Sequence[int]) -> int:
        """The memory that a window takes beside its values."""
        return 16 * max(_BATCH_NOISE, self.window_noise(compact_shape(shape, _PIECE_NODES)))

    @property
    def cost(self) -> float:
        return self.window_cost(self.shape)

    @property
    def error_kind(self) -> str:
        return "measured"

    @property
    def scratch_bytes(self) -> int:
        return self.window_bytes(self.shape)

    @property
    def choices(self) -> dict[str, Any]:
        pyramids = [pyramid for part in self.parts for pyramid in part]
        halo = np.max([(0,) * len(self.shape), *(pyramid.scales[0].halo for pyramid in pyramids)], axis=0)
        return {"scales": max((len(pyramid.scales) for pyramid in pyramids), default=0), "halo": halo[::-1].tolist()}

    def window(self, box: Box, noise: Noise, count: int) -> Array:
        """The nodes of `box` in `count` realizations. Its ranges have step 1, and lie within the lattice."""
        pieces = list(equal_pieces(box, compact_shape(shape_of(box), _PIECE_NODES)))
        batches = list(slabs((count, self.window_noise(shape_of(pieces[0]))), _BATCH_NOISE))
        if len(pieces) == len(batches) == 1:
            return self._piece(box, noise, count)
        values = np.empty((count, *shape_of(box)))
        for rows in batches:
            for piece in pieces:
                values[rows, *slices_of(piece, box)] = self._piece(piece, noise.skip(rows.start), len(values[rows]))
        return values

    def _piece(self, box: Box, noise: Noise, count: int) -> Array:
        if not self.parts:
            return self.nuggets(box, noise, count)
        values = self.without_nugget(box, noise, count)
        if self.nugget:
            values += self.nuggets(box, noise, count)
        return values

    def without_nugget(self, box: Box, noise: Noise, count: int) -> Array:
        windows = (part.window(self._on_lattice(box), noise, count) for part in self._all_addresses[: len(self.parts)])
        return reduce(iadd, windows) if self.parts else np.zeros((count, *shape_of(box)))

    def nuggets(self, box: Box, noise: Noise, count: int) -> Array:
        values = self._all_addresses[-1].window(self._on_lattice(box), noise, count)
        values *= math.sqrt(self.nugget)
        return values

    def _on_lattice(self, box: Box) -> Box:
        pairs = zip(box, self.margins, strict=True)
        return tuple(range(side.start + before, side.stop + before) for side, (before, _) in pairs)

    def fill(self, out: AnyArray, noise: Noise) -> None:
        for piece in equal_pieces(box_of(self.shape), compact_shape(self.shape, _PIECE_NODES)):
            out[:, *slices_of(piece)] = self.window(piece, noise, len(out))

    def adjoint(self, values: AnyArray) -> Array:
        weights = values.reshape(-1, *self.shape)
        on_noise = np.zeros((len(weights), self.noise_size))
        for piece in equal_pieces(box_of(self.shape), compact_shape(self.shape, _PIECE_NODES)):
            for rows in slabs((len(weights), self.window_noise(shape_of(piece))), _BATCH_NOISE):
                for patch in self.window_transposed(piece, weights[rows, *slices_of(piece)]):
                    patch.add_to(on_noise[rows])
        return on_noise

    def window_transposed(self, box: Box, weights: Array) -> Iterator[NoisePatch]:
        yield from self.without_nugget_transposed(box, weights)
        if self.nugget:
            yield from self.nuggets_transposed(box, weights)

    def without_nugget_transposed(self, box: Box, weights: Array) -> Iterator[NoisePatch]:
        for part in self._all_addresses[: len(self.parts)]:
            yield from part.transposed(self._on_lattice(box), weights)

    def nuggets_transposed(self, box: Box, weights: Array) -> Iterator[NoisePatch]:
        return self._all_addresses[-1].transposed(self._on_lattice(box), math.sqrt(self.nugget) * weights)


class Tiled(Method):
    """Any window of a realization alone, on a grid of any size: ``method="tiled"``.

    The field is a sum of moving averages of white noise, each on a lattice twice as coarse as the one before (a
    pyramid; Burt and Adelson 1983). Each has a short kernel, and any part of the noise can be made alone. So time and
    memory follow the window, and the values are the same for any tiles, to rounding. It needs a stationary covariance
    and a grid with even spacing, and has no options. `auto` takes it beyond 2²⁷ nodes.

    Examples
    --------
    >>> import ensemble as en
    >>> axis = {"step": 1.0, "size": 1_000_000}
    >>> field = en.RandomField(en.Exponential(length=500), en.Grid(x=axis, y=axis), method=en.methods.Tiled())
    >>> field.sampler.covariance_error < 1e-6
    True
    """

    name = "tiled"
    passed_over = f"is for grids of more than {TILED_NODES:,} nodes"
    is_last_resort = True
    makes_windows = True

    def least_cost(self, problem: Problem) -> float:
        if not problem.grid.steps:
            raise UnsuitableError("needs a grid with even spacing")
        if not problem.covariance.is_stationary:
            raise UnsuitableError("needs a stationary covariance")
        if not problem.covariance.is_known_between_nodes:
            raise UnsuitableError("needs a covariance that is known at any lag, and a power spectrum is not")
        return NOISE_COST * problem.grid.size

    def prepare(self, problem: Problem, margins: tuple[tuple[int, int], ...] = ()) -> TiledSampler:
        assert problem.grid.steps
        ndim = problem.grid.ndim
        smooth, nugget = problem.covariance.split_nugget()
        margins = margins or ((0, 0),) * ndim
        terms = smooth.terms if smooth else ()
        lattice = [size + sum(margin) for size, margin in zip(problem.grid.shape, margins, strict=True)]
        designer = _Designer(problem.grid.steps[::-1], lattice)
        products = [term for term in terms if ndim > 1 and not term.is_elliptical and term.factors(ndim)]
        others = [term for term in terms if not any(term is product for product in products)]
        shares = len(products) + 1 if others else max(1, len(products))
        aim = problem.tolerance * problem.variance / shares
        designs = [designer.product(term, aim) for term in products]
        if others:
            designs += designer.summed(others, aim)
        error = max(_ROUNDING, sum(error for _, error in designs) / problem.variance)
        parts = tuple(part for part, _ in designs)
        sampler = TiledSampler(self.name, problem.grid.shape, error, parts, nugget, margins)
        if sampler.noise_size > _MOST_NOISE:
            raise UnsuitableError(f"has only {_MOST_NOISE:.1e} values of noise, and needs more", "use fewer nodes")
        return sampler


def can_tile(problem: Problem) -> bool:
    try:
        Tiled().least_cost(problem)
    except UnsuitableError:
        return False
    return True


def takes_tiles(method: Method, problem: Problem) -> bool:
    """Whether the field is to be `tiled`: because that is its method, or because `auto` has a very large grid."""
    is_open = method.is_automatic and problem.chosen_before in (None, Tiled.name)
    return method.makes_windows or (is_open and problem.grid.size > TILED_NODES and can_tile(problem))


def way_to_less_memory(problem: Problem) -> str:
    """For the refusal of a job that does not fit in memory."""
    return 'Use method = "tiled", which works tile by tile, or fewer nodes' if can_tile(problem) else "Use fewer nodes"


@dataclass(frozen=True)
class _Designer:
    """Each method returns the pyramids for a covariance, and their absolute error."""

    steps: Sequence[float]
    shape: Sequence[int]

    def single(self, covariance: Covariance, aim: float) -> tuple[Product, float]:
        """The errors of the scales add up in part. If they exceed the aim by a little, each gets a smaller share."""
        designs: list[tuple[Product, float]] = []
        for share in (1 / 4, 1 / 16):
            pyramid = pyramid_for(covariance, self.steps, self.shape, share * aim)
            error = largest_error(pyramid, covariance, self.steps, self.shape)
            designs.append(((pyramid,), error))
            if not aim < error < 10 * aim:
                break
        return min(designs, key=lambda design: design[1])

    def summed(self, terms: Sequence[Covariance], aim: float) -> list[tuple[Product, float]]:
        """One pyramid for all terms, or one for each if that errs less, as it may for unlike anisotropies."""
        together, error = self.single(sum(terms[1:], terms[0]), aim)
        if error > aim and len(terms) > 1:
            apart = [self.single(term, aim / len(terms)) for term in terms]
            if sum(term_error for _, term_error in apart) < error:
                return apart
        return [(together, error)]

    def product(self, covariance: Covariance, aim: float) -> tuple[Product, float]:
        ndim = len(self.shape)
        factors = (covariance.factors(ndim) or ())[::-1]
        variances = [float(factor.at([np.zeros(1)])[0]) for factor in factors]
        variance = math.prod(variances)
        bound = 1.0
        pyramids = []
        for axis, (factor, factor_variance) in enumerate(zip(factors, variances, strict=True)):
            along = _Designer(self.steps[axis : axis + 1], self.shape[axis : axis + 1])
            (pyramid,), error = along.single(factor, aim / variance * factor_variance / ndim)
            pyramids.append(pyramid.along(axis, ndim))
            bound *= 1 + error / factor_variance
        return tuple(pyramids), variance * (bound - 1)
