import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

import ensemble as en
from ensemble.reductions.lags.lines import directions

# On both sides of each change between direct sums, panels of each size and single transforms.
SIZES = st.sampled_from([1, 7, 8, 16, 17, 48, 49, 64, 65, 97, 129, 192, 193, 257])


@given(st.tuples(SIZES, SIZES), st.sampled_from([1, 20, 60, 4096]))
@example((770, 9), 4096)
@example((450, 3), 4096)
@example((53, 67, 51), 4096)
def test_sums_of_products_equal_those_of_shifted_copies(sizes, most_lags):
    grid = en.Grid(**{name: range(size) for name, size in zip("xyz", sizes, strict=False)})
    values = np.random.default_rng(0).normal(size=(2, *grid.shape))
    for lines in directions(grid, most_lags):
        wanted = np.empty((2, lines.lags))
        for lag in range(lines.lags):
            early = (slice(size - lag * move) for size, move in zip(grid.shape, lines.moves, strict=True))
            late = (slice(lag * move, None) for move in lines.moves)
            wanted[:, lag] = (values[:, *early] * values[:, *late]).reshape(2, -1).sum(axis=1)
        np.testing.assert_allclose(lines.products(values), wanted, rtol=0, atol=1e-14 * grid.size)
