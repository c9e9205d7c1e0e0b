"""The covariance of a direction that varies, from its definition. It shares no code with the package."""

import itertools

import numpy as np


def rows_of_the_root(correlation, places, angles, size):
    """A row of C_θ^½ for each place, on a torus so large that it stands for the endless lattice.

    `places` are rows of steps, and `correlation` takes an array of lags in steps, with the axes last, and an angle. A
    place between the nodes gets the row of its kriging from all of them.
    """
    lattice = np.stack(np.meshgrid(*(np.fft.fftfreq(count, 1 / count) for count in size), indexing="ij"), axis=-1)
    images = np.array(list(itertools.product((-1, 0, 1), repeat=len(size)))) * size
    spectra = {}

    def spectrum(angle, offset):
        key = angle, *offset
        if key not in spectra:
            spectra[key] = np.fft.fftn(sum(correlation(lattice + image - offset, angle) for image in images))
        return spectra[key]

    rows = []
    for place, angle in zip(places, angles, strict=True):
        node = np.rint(place).astype(int)
        root = np.sqrt(np.maximum(spectrum(angle, 0.0 * node).real, 0))
        modes = spectrum(angle, place - node) / root if np.abs(place - node).max() > 1e-6 else root
        rows.append(np.roll(np.fft.ifftn(modes).real, node, range(len(size))).ravel())
    return np.array(rows)
