"""Ways to continue the covariances between layers beyond the grid, so that they are periodic along the even axes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ensemble.numerics.arrays import AnyArray, Array, open_mesh
from ensemble.numerics.torus import fast_size
from ensemble.operators.layer_stack import Layers
from ensemble.operators.layered_product import cross_spectra

# How smoothly the images fade. Rough models do best with the first, and smooth ones with the last.
ORDERS = (3, 8)
# Each torus that is tried is this many times as large as the last, so that few are tried in all.
_GROWTH = 1.3


@dataclass(frozen=True)
class LayerEmbedding:
    """A torus of `sizes` steps, on which the covariance's two nearest images along each axis are added up.

    An image counts fully up to the lag `flat`, and then fades so that the two weights sum to one (Bachmayr, Graham,
    Nguyen and Scheichl 2020, SIAM J. Numer. Anal. 58). Where `flat` is infinite, both count fully.
    """

    sizes: tuple[int, ...]
    flat: tuple[float, ...]
    order: int = ORDERS[0]
    is_last: bool = False  # whether no larger torus would do better

    @property
    def is_smooth(self) -> bool:
        """Whether its images fade so smoothly that only the longest waves may have negative eigenvalues."""
        return self.order == ORDERS[-1]

    def spectra(self, layers: Layers) -> tuple[AnyArray, float]:
        """As `cross_spectra`, and how far the periodic covariance is from the model on the grid, over the variance."""
        lags = [np.arange(0 if layers.is_folded else 1 - nodes, nodes) for nodes in layers.nodes]
        places = [lag % size for lag, size in zip(lags, self.sizes, strict=True)]
        if layers.is_folded:
            places = [np.minimum(place, size - place) for place, size in zip(places, self.sizes, strict=True)]
        images = self._images(self.sizes, layers.is_folded)
        errors = [0.0]

        def table(first: AnyArray, second: AnyArray) -> Array:
            values = _sum_of_images(layers, images, first, second)
            model = layers.at([lag.astype(float) for lag in lags], first, second)
            errors.append(np.abs(values[np.ix_(*places)] - model).max())
            return values

        return cross_spectra(layers, layers.transform(self.sizes), table), max(errors) / layers.variance

    def coarse_spectra(self, layers: Layers, points: Sequence[int]) -> AnyArray:
        """With the torus sampled at only that many points. Aliasing can hide negative eigenvalues, but makes none."""
        images = self._images(points, layers.is_folded)
        return cross_spectra(layers, layers.transform(points), lambda *pairs: _sum_of_images(layers, images, *pairs))

    def _images(self, points: Sequence[int], is_folded: bool) -> list[list["_Image"]]:
        images = []
        for count, size, flat in zip(points, self.sizes, self.flat, strict=True):
            places = np.arange(count // 2 + 1 if is_folded else count) * size / count
            pair: list[_Image] = []
            for lags in (places, places - size):
                if math.isinf(flat):
                    weights = (np.abs(lags) < size).astype(float)
                else:
                    share = 0.5 + (size / 2 - np.abs(lags)) / max(size - 2 * flat, 1e-9)
                    weights = special.betainc(self.order, self.order, np.clip(share, 0, 1))
                kept = np.flatnonzero(weights)
                if kept.size:
                    span = slice(kept[0], kept[-1] + 1)
                    pair.append((span, lags[span], weights[span]))
            images.append(pair)
        return images


# Along one axis: the places of the torus that an image covers, their lags and their weights.
_Image = tuple[slice, Array, Array]


def _sum_of_images(layers: Layers, images: list[list[_Image]], first: AnyArray, second: AnyArray) -> Array:
    table = np.zeros([*(max(span.stop for span, _, _ in pair) for pair in images), len(first)])
    for image in itertools.product(*images):
        spans, lags, weights = zip(*image, strict=True)
        table[spans] += layers.at(lags, first, second) * np.asarray(math.prod(open_mesh(weights)))[..., None]
    return table


def embeddings(layers: Layers, level: float) -> Iterator[LayerEmbedding]:
    """Ever larger ones, up to the torus that holds the grid and the covariance's reach down to `level`.

    On the globe, the last one is the whole circle of longitudes, on which the covariance is periodic by itself.
    """
    spans = np.array(layers.nodes) - 1.0
    reach = np.maximum(layers.reach(level), 1)
    wrapped = [fast_size(span + steps) for span, steps in zip(spans, reach, strict=True)]
    # Margins are about equally wide when they are measured in correlation lengths.
    extents = spans / np.minimum(reach, 1e12)
    margins = spans * np.minimum(extents.max() / extents, 4)
    # A rotated model differs at the largest lag and at its negative, so they cannot share one point.
    mirror = 2 * spans if layers.is_folded else 2 * spans + 1
    last = 0
    for share in itertools.chain([0.0], 0.25 * 1.2 ** np.arange(60)):
        blended = [fast_size(size) for size in mirror + share * margins]
        sizes = tuple(map(min, blended, wrapped))
        if layers.period and layers.period <= 1.25 * sizes[0]:
            yield LayerEmbedding((layers.period,), (layers.period / 2,), is_last=True)
            return
        flat = tuple(math.inf if size == most else span for size, most, span in zip(sizes, wrapped, spans, strict=True))
        if all(map(math.isinf, flat)):
            yield LayerEmbedding(sizes, flat, is_last=True)
            return
        if math.prod(sizes) > _GROWTH * last:
            last = math.prod(sizes)
            yield from (LayerEmbedding(sizes, flat, order) for order in (ORDERS if share else ORDERS[:1]))
