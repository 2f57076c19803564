"""Lists of roots, in which a multiple root appears as many equal entries."""

import numpy as np
import scipy.linalg

from . import linalg
from .arrays import Array

# Rounding moves an eigenvalue by at most this many times its first-order error estimate.
_SAFETY = 100 * linalg.EPS

# The polynomial of a cluster is this close to a power, beside the size of the matrix.
_POWER = 1e-11

# Multiple eigenvalues come from short formulas; larger blocks are not worth the eigenvectors.
_LARGEST_BLOCK = 64

# Two computations of one root agree to this, also where it is multiple.
_SAME_ROOT = 1e-9


def eigenvalues(A: Array) -> Array:
    """The eigenvalues, with each cluster that rounding has split put back at its mean.

    An eigenvalue that rounding cannot tell from zero is zero.
    """
    blocks = (A[np.ix_(nodes, nodes)] for nodes in linalg.strong_components(A))
    return np.concatenate([np.zeros(0, complex), *map(_block_eigenvalues, blocks)])


def _block_eigenvalues(A: Array) -> Array:
    if not 1 < len(A) <= _LARGEST_BLOCK:
        return A[0] if len(A) == 1 else np.linalg.eigvals(A)
    A = linalg.rescaled(A, linalg.balancing(A))
    values, left, right = scipy.linalg.eig(A, left=True)
    terms = (np.abs(left) * (np.abs(A) @ np.abs(right))).sum(axis=0)
    sensitivity = _SAFETY / np.maximum(np.abs((left.conj() * right).sum(axis=0)), linalg.EPS)
    size = np.abs(A).max()
    for cluster in _overlapping(values, sensitivity * terms):
        mean = values[cluster].mean()
        if _is_power(values[cluster], size):
            noise = min(_SAFETY * size, (sensitivity * terms)[cluster].max())
            mean = mean.real if abs(mean.imag) <= noise else mean
            values[cluster] = 0 if abs(mean) <= noise else mean
    # A long companion form balances poorly, and then rounding goes with the largest entry. That
    # bound would join the slow modes of a stiff block, so these must agree on their own scale.
    for cluster in _overlapping(values, sensitivity * size):
        mean = values[cluster].mean()
        if len(cluster) < 3 or not mean or not _is_power(values[cluster], len(cluster) * abs(mean)):
            continue
        # A ring of distinct modes has a centre too, but that is no eigenvalue.
        shift = mean * np.eye(len(A))
        if linalg.is_singular(shift - A, np.abs(shift) + np.abs(A)):
            values[cluster] = mean.real if abs(mean.imag) <= _SAFETY * size else mean
    return values


def _overlapping(values: Array, error: Array) -> list[Array]:
    """The sets of values that are linked by lying within each other's errors."""
    gaps = np.abs(values[:, None] - values)
    return linalg.strong_components(gaps <= np.minimum.outer(error, error))


def _is_power(values: Array, scale: float) -> bool:
    """Whether the polynomial with these roots is a power, up to rounding on this scale."""
    return bool(np.abs(np.poly((values - values.mean()) / scale)[1:]).max() <= _POWER)


def _matches(roots: Array, others: Array, rtol: float, floor: float) -> Array:
    """Which of `roots` are among `others`, each of which is used once."""
    matched = np.zeros(len(roots), bool)
    for other in others if len(roots) else ():
        gaps = np.where(matched, np.inf, np.abs(roots - other))
        matched[gaps.argmin()] |= gaps.min() <= rtol * (abs(other) + floor)
    return matched


def common(roots: Array, others: Array, rtol: float = _SAME_ROOT, floor: float = 0.0) -> Array:
    """The roots that are in both lists, as often as in the one that has fewer."""
    return roots[_matches(roots, others, rtol, floor)]


def without(roots: Array, others: Array, rtol: float = _SAME_ROOT, floor: float = 0.0) -> Array:
    """The roots less one copy of each of `others` that is among them."""
    return roots[~_matches(roots, others, rtol, floor)]
