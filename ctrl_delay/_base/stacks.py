"""Linear algebra on stacks of matrices, which makes many small problems as quick as one."""

import numpy as np

from .arrays import Array

_EPS = float(np.finfo(float).eps)

# Twice the terms that Taylor's series takes to reach rounding at a norm of one.
_MOST_TERMS = 40


def symmetric(M: Array) -> Array:
    return (M + M.mT) / 2


def diagonal(M: Array) -> Array:
    return M.diagonal(axis1=-2, axis2=-1)


def norm(M: Array) -> Array:
    """The largest row sum of each matrix."""
    return np.abs(M).sum(axis=-1).max(axis=-1, initial=0.0)


def outer(d: Array) -> Array:
    return d[..., :, None] * d[..., None, :]


def taylor(M: Array, columns: int) -> Array:
    """The first columns of `expm(M)`, for matrices whose powers do not grow."""
    term = M[..., :columns]
    total = np.eye(M.shape[-1], columns) + term
    # Beside the first term, so that what a tiny step adds to the identity is accurate too.
    floor = _EPS * np.minimum(np.abs(term).max(axis=(-2, -1), keepdims=True), 1)
    for k in range(2, _MOST_TERMS):
        term = M @ term
        term /= k
        total += term
        if k % 2 and not (np.abs(term) > floor).any():
            break
    return total


def expm(M: Array) -> Array:
    """The exponential of each balanced matrix, by scaling and squaring."""
    squarings = np.maximum(np.frexp(norm(M))[1], 0)
    flow = taylor(np.ldexp(M, -squarings[..., None, None]), M.shape[-1])
    for done in range(squarings.max(initial=0)):
        chosen = squarings > done
        flow[chosen] = flow[chosen] @ flow[chosen]
    return flow
