"""Weights and noise intensities: checked, kept sparse, and factored in any units."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from .._base.arrays import Array, real_array, real_matrix
from .._base.linalg import EPS

Sparse = Any

# An asymmetry, or a negative eigenvalue, below this fraction of the diagonal is rounding.
_ROUNDING = 1e-9

# A weight whose scaled eigenvalues spread further than this is singular.
_SINGULAR = 1e-13


def sparse_matrix(value: Any, name: str) -> Sparse:
    """A finite float copy of any matrix, in compressed rows."""
    if not scipy.sparse.issparse(value):
        return scipy.sparse.csr_array(real_matrix(value, name))
    M = scipy.sparse.csr_array(value.reshape(1, -1) if value.ndim == 1 else value, copy=True)
    M.data = real_array(M.data, name)
    M.eliminate_zeros()
    return M


def square(value: Any, size: int, name: str, what: str) -> Sparse:
    """A symmetric matrix with a row for each of `what`."""
    M = sparse_matrix(value, name)
    if M.shape != (size, size):
        hint = f"; for one weight on all, write {name} * np.eye({size})" * (M.shape == (1, 1))
        hint = hint or f"; for a diagonal, write np.diag({name})" * (M.shape == (1, size))
        raise ValueError(
            f"{name} must be {size} by {size}, with a row for each of {what}, but it is "
            f"{M.shape[0]} by {M.shape[1]}{hint}"
        )
    skew, scale = (M - M.T).tocoo(), np.sqrt(np.abs(M.diagonal()))
    slack = _ROUNDING * scale[skew.row] * scale[skew.col] + 16 * EPS * scale.max() ** 2
    # Single precision is as symmetric as it can be at 1e-7.
    slack *= 1e3 if getattr(value, "dtype", None) == np.float32 else 1
    if (wrong := np.abs(skew.data) > slack).any():
        i, j = skew.row[wrong][0], skew.col[wrong][0]
        raise ValueError(
            f"{name} is not symmetric: entry ({i}, {j}) is {M[i, j]:g}, and entry ({j}, {i}) is "
            f"{M[j, i]:g}. If its symmetric part is what you mean, write ({name} + {name}.T) / 2"
        )
    return (M + M.T) / 2


def _scaled_blocks(W: Sparse) -> Iterator[tuple[Array, Array, Array]]:
    """Each group of coupled entries, their scale, and their block with a unit diagonal."""
    diagonal = W.diagonal()
    count, labels = csgraph.connected_components(W, directed=False)
    order = np.argsort(labels, kind="stable")
    for group in np.split(order, np.searchsorted(labels[order], np.arange(1, count))):
        block = W[group][:, group].toarray() if len(group) > 1 else diagonal[group, None]
        scale = np.sqrt(np.abs(diagonal[group]))
        # A row that is all rounding must not be blown up to the size of the others.
        lost = np.abs(block) > 1.000001 * np.outer(scale, scale)
        noise = (lost.any(axis=1) | (block.diagonal() <= 0)) & (scale <= 1e-7 * scale.max())
        scale[noise] = scale.max() or 1.0
        yield group, scale, block / np.outer(scale, scale)


def _weakest(W: Sparse) -> tuple[float, Array]:
    """The least eigenvalue once the diagonal is scaled to one, and where its vector is large."""
    least, where = np.inf, np.zeros(0, int)
    for group, _, block in _scaled_blocks(W):
        values, vectors = np.linalg.eigh(block)
        if values[0] < least:
            share = np.abs(vectors[:, 0])
            least, where = float(values[0]), group[share > 0.1 * share.max()]
    return least, where


def indefinite_at(W: Sparse) -> Array:
    """The entries of a direction in which `W` is negative; none if it is semidefinite."""
    least, where = _weakest(W)
    return where if least < -_ROUNDING else where[:0]


def singular_at(W: Sparse) -> Array:
    """The entries of a direction in which `W` is not positive; none if it is definite."""
    least, where = _weakest(W)
    return where if least < _SINGULAR else where[:0]


def root(W: Sparse) -> Sparse:
    """`S` with `S'S = W`, whose row k belongs to entry k."""
    rows, columns, entries = [], [], []
    for group, scale, block in _scaled_blocks(W):
        values, vectors = np.linalg.eigh(block)
        values[values < 4 * EPS * values[-1]] = 0
        rows.append(np.repeat(group, len(group)))
        columns.append(np.tile(group, len(group)))
        entries.append(((vectors * np.sqrt(values)) @ vectors.T * scale).ravel())
    where = (np.concatenate(rows), np.concatenate(columns))
    S = scipy.sparse.csr_array((np.concatenate(entries), where), shape=W.shape)
    S.eliminate_zeros()
    return S
