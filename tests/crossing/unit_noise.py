"""Unit vectors in place of white noise. The realizations are then the columns of the map from noise to the field."""

from contextlib import contextmanager
from unittest import mock

import numpy as np

# Only ensembles with this seed get unit noise, so that a set-up which draws noise of its own is left alone.
SEED = 2**63 + 18


class UnitNoise:
    """Realization 0 has only zeros. After `number_values`, realization k has a 1 at the k-th value that 0 asked for."""

    def __init__(self):
        self.asked = {}
        self.numbered = None

    def fill(self, out, first, stream, positions):
        """`out` has a row for each realization from `first` on, and a column for each of the positions."""
        out[:] = 0
        if self.numbered is None:
            self.asked.setdefault(stream, []).append(positions)
            return
        if len(positions):
            start, known = self.numbered[stream]
            rows = start + np.searchsorted(known, positions) - first
            columns = np.flatnonzero((rows >= 0) & (rows < len(out)))
            out[rows[columns], columns] = 1

    def number_values(self):
        """Returns their count."""
        self.numbered = {}
        count = 0
        for stream, pieces in self.asked.items():
            known = np.unique(np.concatenate(pieces))
            self.numbered[stream] = 1 + count, known
            count += len(known)
        return count


@contextmanager
def unit_noise():
    """The only place where the crossing test uses private names."""
    from ensemble.numerics.noise import PhiloxNoise

    unit = UnitNoise()
    random_fill = PhiloxNoise.fill
    random_fill_lines = PhiloxNoise.fill_lines

    def fill(noise, out, position=0):
        if noise.seed != SEED:
            return random_fill(noise, out, position)
        return unit.fill(out, noise.first, noise.purpose, position + np.arange(out.shape[1]))

    def fill_lines(noise, out, positions):
        if noise.seed != SEED:
            return random_fill_lines(noise, out, positions)
        every = (positions[:, None] + np.arange(out.shape[2])).ravel()
        return unit.fill(out.reshape(len(out), -1), noise.first, noise.purpose, every)

    # Rows that are not independent keep `circulant-pair` from making two realizations of one row.
    independent = property(lambda noise: noise.seed != SEED)
    with mock.patch.multiple(PhiloxNoise, fill=fill, fill_lines=fill_lines, are_rows_independent=independent):
        yield unit
