"""The characteristic function of a large loop, from the factors of a band matrix.

A chain or a mesh has a narrow band once its unknowns are in a good order. Any other loop with few
channels gets one from an orthogonal change of states.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csgraph

from .._base.arrays import Array
from .._core.evaluation import in_batches, log_determinant
from .._core.model import Model

# Up to this many unknowns, one call for all points beats a call for each.
_SMALL = 32

# Dense factors take less time unless the band needs under this fraction of their operations.
_WORTHWHILE = 0.1


def _pattern(model: Model) -> Array:
    """The entries of the pencil that can be other than zero."""
    pattern = (model.equations != 0) | np.eye(len(model.equations), dtype=bool)
    for z, w in zip(model.z_slices, model.w_slices):
        pattern[model.nstates :][w] |= model.channel_inputs[z].any(axis=0)
    return pattern


def _hessenberg(model: Model) -> Model:
    """The same loop in states for which `[Bw, A]` is zero below its diagonal."""
    n = model.nstates
    k = model.nw
    M = np.block([[model.Bw, model.A], [model.Dzw, model.Cz]])
    for j in range(n - 1):
        _, tail, weight = scipy.linalg.lapack.dlarfg(n - j, M[j, j], M[j + 1 : n, j].copy())
        v = np.r_[1, tail]
        M[j:n] -= np.outer(weight * v, v @ M[j:n])
        M[:, k + j :] -= np.outer(M[:, k + j :] @ v, weight * v)
        M[j + 1 : n, j] = 0
    return replace(model, A=M[:n, k:], B=M[:n, :k], C=M[n:, k:])


class _Band:
    """The pencil of a loop with its unknowns in a given order, in LAPACK's band storage."""

    def __init__(self, model: Model, order: Array) -> None:
        self.model = model
        self._place = np.argsort(order)
        self._pattern = _pattern(model)
        rows, columns = np.nonzero(self._pattern)
        offsets = self._place[rows] - self._place[columns]
        self._lower = int(offsets.max())
        self._upper = int(-offsets.min())
        self.work = self._lower * (self._lower + self._upper) / len(order) ** 2
        self._shape = len(order), 2 * self._lower + self._upper + 1

    def _slots(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        i = self._place[rows]
        j = self._place[columns]
        return j, self._lower + self._upper + i - j

    @cached_property
    def _constant(self) -> Array:
        band = np.zeros(self._shape, complex)
        rows, columns = np.nonzero(self.model.equations)
        band[self._slots(rows, columns)] = self.model.equations[rows, columns]
        return band

    def _assembled(self, s: Array) -> Array:
        m = self.model
        n = m.nstates
        bands = np.repeat(self._constant[None], len(s), axis=0)
        for channel, z, w in m.scalars:
            i, j = np.nonzero(m.channel_inputs[z])
            gains = np.exp(-s * channel.tau)
            bands[:, *self._slots(n + w[i], j)] = np.outer(gains, m.channel_inputs[z[i], j])
        for kernel, zs, ws in m.kernels:
            i, j = np.nonzero(self._pattern[n:][ws])
            values = kernel.laplace(s) @ m.channel_inputs[zs]
            bands[:, *self._slots(n + ws.start + i, j)] = values[:, i, j]
        diagonal = bands[:, :, self._lower + self._upper]
        diagonal[:, self._place[:n]] += s[:, None]
        diagonal[:, self._place[n:]] += 1
        return bands

    def _batch(self, s: Array) -> Array:
        pivots = np.empty((len(s), self._shape[0]), complex)
        rows = np.empty(pivots.shape, int)
        for k, band in enumerate(self._assembled(s)):
            factors, rows[k], _ = scipy.linalg.lapack.zgbtrf(
                band.T, self._lower, self._upper, overwrite_ab=True
            )
            pivots[k] = factors[self._lower + self._upper]
        swaps = (rows != np.arange(self._shape[0])).sum(axis=1)
        moduli = np.abs(pivots)
        sign = np.where(moduli > 0, pivots / moduli, 1).prod(axis=1) * (-1) ** swaps
        return np.log(moduli).sum(axis=1) + 1j * np.angle(sign)

    def __call__(self, s: Array) -> Array:
        with np.errstate(all="ignore"):
            return in_batches(self._batch, s, 4 * self._shape[0] * self._shape[1])


def log_characteristic(model: Model) -> Callable[[Array], Array]:
    """The logarithm, on any branch, of the characteristic function of a proper loop."""
    size = model.nstates + model.nw
    if size > _SMALL:
        pattern = _pattern(model)
        graph = scipy.sparse.csr_array(pattern | pattern.T)
        band = _Band(model, csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
        if band.work < _WORTHWHILE:
            return band
        if model.nw < _WORTHWHILE * size:
            return _Band(_hessenberg(model), np.roll(np.arange(size), model.nw))
    return partial(log_determinant, model)
