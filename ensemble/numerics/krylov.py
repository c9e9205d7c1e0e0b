"""The leading eigenpairs of a symmetric matrix whose every product is dear, by block Lanczos with thick restarts.

Each step adds the residuals of the best Ritz pairs to the basis. A block finds repeated eigenvalues too, which
symmetric domains have.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ensemble.core.machine import require_memory
from ensemble.numerics.arrays import Array

# It takes vectors as rows. Its rows may go on past the product, with further linear functions of the vectors.
Product = Callable[[Array], Array]

# The basis holds about this many values, but at least and at most so many blocks.
_BASIS_VALUES = 2**24
_FEWEST_BLOCKS = 3
_MOST_BLOCKS = 12
_MOST_STEPS = 100
# A start that is nearly right may lack a pattern altogether. Its random rows bring that to light within so many steps.
_FEWEST_STEPS = 3
# A unit vector adds nothing to a basis if less than this is left of it. Its square must stand out from rounding.
_DEPENDENT = 1e-6
# Unit vectors whose Gram matrix has no smaller eigenvalue are orthonormal after one round, within 1e-13.
_WELL_APART = 1e-3
# Beside the largest eigenvalue, a residual of this share is rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """A whole block of them, the largest in size first. Only the wanted ones need have converged."""

    values: Array
    residuals: Array  # the norms of A v − λ v. A true eigenvalue lies within that distance
    rotation: Array  # from the basis to the eigenvectors
    basis: Array  # orthonormal rows
    images: Array  # what the product gave for them
    steps: int
    has_converged: bool

    def vectors(self, count: int) -> Array:
        return self.rotation[:count] @ self.basis

    def extras(self) -> Array:
        """What the product gives for the eigenvectors, past their images."""
        return self.rotation @ self.images[:, self.basis.shape[1] :]


def within(tolerance: float) -> Callable[[Array, Array], Array]:
    """The largest residuals allowed: this share of each eigenvalue."""
    return lambda values, _: tolerance * np.abs(values)


def _basis_rows(block: int, size: int) -> int:
    return min(size, block * int(np.clip(_BASIS_VALUES // (block * size), _FEWEST_BLOCKS, _MOST_BLOCKS)))


def bytes_needed(block: int, size: int, extras: int = 0) -> int:
    """By `leading_eigenpairs`. Callers check it before they make a start, which is itself large."""
    return 8 * (_basis_rows(block, size) + 3 * min(block, size)) * (2 * size + extras)


def leading_eigenpairs(
    product: Product, start: Array, count: int, allowed: Callable[[Array, Array], Array], extras: int = 0
) -> Eigenpairs:
    """The `count` eigenpairs of largest size. The rows of `start` set the size of a block.

    `allowed` gives the residuals to reach, from the wanted eigenvalues and the whole block's.
    """
    block, size = start.shape
    most = _basis_rows(block, size)
    require_memory(bytes_needed(block, size, extras), "the eigenvectors", "Ask for fewer modes")
    basis = np.empty((most, size))
    images = np.empty((most, size + extras))
    projected = np.zeros((most, most))
    used = 0
    steps = 0
    new = _orthonormal(start.copy(), basis[:0])
    while True:
        steps += 1
        added = slice(used, used + len(new))
        used = added.stop
        basis[added] = new
        images[added] = product(new)
        projected[added, :used] = images[added, :size] @ basis[:used].T
        all_values, all_rotation = _by_size(projected[:used, :used])
        values = all_values[:block]
        rotation = all_rotation[:block]
        misfits = rotation @ images[:used, :size]
        misfits -= (values[:, None] * rotation) @ basis[:used]
        residuals = np.sqrt(np.einsum("ij,ij->i", misfits, misfits))
        rounding = _ROUNDING * abs(values[0])
        is_met = bool((residuals[:count] <= np.maximum(allowed(values[:count], values), rounding)).all())
        if used == size or (is_met and steps >= _FEWEST_STEPS) or steps == _MOST_STEPS:
            break
        new = _orthonormal(misfits[residuals > rounding], basis[:used])[: size - used]
        if not len(new):
            break
        if used + len(new) > most:
            used = most - len(new)
            basis[:used] = all_rotation[:used] @ basis[: len(all_values)]
            images[:used] = all_rotation[:used] @ images[: len(all_values)]
            projected[:used, :used] = np.diag(all_values[:used])
    return Eigenpairs(values, residuals, rotation, basis[:used], images[:used], steps, is_met)


def _by_size(lower_triangle: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(lower_triangle)
    order = np.argsort(-np.abs(values), kind="stable")
    return values[order], vectors.T[order]


def _orthonormal(rows: Array, against: Array) -> Array:
    """A basis of what the rows add to `against`. It overwrites them. Gram matrices are much quicker than QR."""
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    rows /= np.where(lengths > 0, lengths, 1.0)[:, None]
    spare = np.empty_like(rows)
    for _ in range(2):  # the second round removes what the first has made of rounding errors
        if len(against):
            rows -= np.matmul(rows @ against.T, against, out=spare[: len(rows)])
        squares, directions = np.linalg.eigh(rows @ rows.T)
        is_kept = squares > _DEPENDENT**2
        mixtures = (directions[:, is_kept] / np.sqrt(squares[is_kept])).T[::-1].copy()
        mixed = np.matmul(mixtures, rows, out=spare[: len(mixtures)])
        spare = rows
        rows = mixed
        if not len(squares) or squares[0] > _WELL_APART:
            break
    return rows


def signs_of(vectors: Array) -> Array:
    """An eigenvector's sign is arbitrary. These make the first sizeable element of each row positive."""
    first = (np.abs(vectors) > 0.1 * np.abs(vectors).max(axis=1, keepdims=True)).argmax(axis=1)
    return np.where(vectors[np.arange(len(vectors)), first] < 0, -1.0, 1.0)
