"""The standard error of a mean over the realizations, whatever their law, their weights and their design."""

import numpy as np

from ensemble.numerics.arrays import Array
from ensemble.reductions.moments import ratio
from ensemble.reductions.sample_covariance.sample import Sample
from ensemble.reductions.scramblings import add_by_scrambling, standard_error_of


def error_of_products(products: Array, sample: Sample) -> Array:
    """Of Σ w p / divisor, where `products` has a row for each realization."""
    weights = sample.member_weights()[:, None]
    total = weights.sum()
    bessel = total / sample.divisor()
    if sample.scramblings:
        sums = add_by_scrambling(np.zeros((sample.scramblings, products.shape[1])), weights * products, 0)
        counts = add_by_scrambling(np.zeros((sample.scramblings, 1)), weights, 0)
        return np.asarray(bessel * standard_error_of(sums, counts))
    deviations = weights * (products - (weights * products).sum(axis=0) / total)
    return np.asarray(bessel * np.sqrt(ratio(bessel * (deviations**2).sum(axis=0), total**2)))
