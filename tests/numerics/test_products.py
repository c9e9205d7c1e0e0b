import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ensemble.numerics.products import multiply, multiply_axis

SIZES = st.sampled_from([1, 2, 5, 6, 7, 8, 9, 127, 128, 129, 300])


@given(SIZES, st.just(0) | SIZES, SIZES)
def test_products_equal_numpys_and_a_row_does_not_depend_on_the_others(rows, depth, columns):
    generator = np.random.default_rng(0)
    left, right = generator.normal(size=(rows, depth)), generator.normal(size=(depth, columns))
    guarded = np.full(rows * columns + 16, 7.0)
    found = multiply(left, right, guarded[8:-8].reshape(rows, columns))
    np.testing.assert_allclose(found, left @ right, atol=1e-12)
    assert (guarded[:8] == 7).all()
    assert (guarded[-8:] == 7).all()
    assert np.array_equal(multiply(left[-1:], right)[0], found[-1])
    assert np.array_equal(multiply_axis(left, np.stack([right, right]), 1)[1], found)
