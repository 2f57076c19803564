"""The transfer matrix of a model at any complex frequency. Frequency is the first axis."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from .._base.threads import one_thread
from .._base import limits
from .._base.arrays import Array
from .._base.linalg import EPS
from . import structure
from .channels import Lag
from .model import Model

# Matrix entries held at once.
_BATCH = 1_000_000

# Above this many unknowns, one Schur form beats a factorization at every frequency.
_LARGE = 160

# A value whose rounding bound exceeds this fraction of it is worth a second method.
_DOUBTFUL = 1e-12

# Points on a circle around a doubtful frequency, and the negative powers that must vanish there.
_CIRCLE, _POWERS = 32, 6


def in_batches(function: Callable[[Array], Array], s: Array, entries: int) -> Array:
    """`function(s)`, for so few points at a time that `entries` for each fit in the cache."""
    count = max(_BATCH // max(entries, 1), 1)
    return np.concatenate([function(s[k : k + count]) for k in range(0, max(len(s), 1), count)])


def channel_matrix(model: Model, s: Array) -> Array:
    """`Delta(s)`."""
    Delta = np.zeros((len(s), model.nw, model.nz), complex)
    for channel, z, w in model.scalars:
        Delta[:, w, z] = (np.exp(-s * channel.tau) if isinstance(channel, Lag) else s)[:, None]
    for kernel, zs, ws in model.kernels:
        Delta[:, ws, zs] = kernel.laplace(s)
    return Delta


def pencil(model: Model, s: Array) -> Array:
    """The equations for `[x; w]` and the output, as one matrix acting on `[x; w; u]`.

    Its leading square block is singular at the characteristic roots.
    """
    m, n, size = model, model.nstates, model.nstates + model.nw
    M = np.empty((len(s), size + m.noutputs, size + m.ninputs), complex)
    M[:, :n] = -np.hstack([m.A, m.B2, m.B1])
    M[:, n:size] = channel_matrix(m, s) @ -np.hstack([m.C2, m.D22, m.D21])
    M[:, size:] = np.hstack([m.C1, m.D12, m.D11])
    diagonal = np.arange(size)
    M[:, diagonal[:n], diagonal[:n]] += s[:, None]
    M[:, diagonal[n:], diagonal[n:]] += 1
    return M


def log_determinant(model: Model, s: Array) -> Array:
    """The logarithm, on any branch, of the determinant of a square model's `pencil`."""

    def batch(points: Array) -> Array:
        sign, size = np.linalg.slogdet(pencil(model, points))
        return size + 1j * np.angle(sign)

    with np.errstate(all="ignore"):
        return in_batches(batch, s, (model.nstates + model.D.shape[1]) ** 2)


def inverses(M: Array) -> Array:
    """The inverse of each matrix in a stack; NaN for a singular one."""
    try:
        return np.linalg.inv(M)
    except np.linalg.LinAlgError:
        if len(M) == 1:
            return np.full_like(M, np.nan)
        return np.concatenate([inverses(half) for half in np.array_split(M, 2)])


class Transfer:
    """Evaluates one model, keeping the work that all frequencies share."""

    def __init__(self, model: Model) -> None:
        self.model = model.balanced
        self._size = model.nstates + model.nw

    @one_thread
    def __call__(self, s: Array) -> Array:
        """The transfer matrix; infinite at a pole, and the limit at a removable singularity."""
        p, m = self.model.shape
        limits.STORED.check(len(s) * p * m)
        s = s.astype(complex)
        with np.errstate(all="ignore"):
            if self._size > _LARGE and len(s) > 8:
                values = in_batches(self._condensed, s, self.model.D.size // 16)
            else:
                values = self._careful(s)
        values[:, self._unconnected] = 0
        return values

    @cached_property
    def _unconnected(self) -> Array:
        return np.isinf(structure.dead_times(self.model))

    @cached_property
    def _schur(self) -> tuple[Array, Array, Array]:
        T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(self.model.A))
        return np.asfortranarray(-T), np.asfortranarray(U.conj().T @ self.model.B), self.model.C @ U

    def rational(self, s: Array) -> Array:
        """The transfer matrix from `[u; w]` to `[y; z]`, with the channels taken out."""
        m = self.model
        if m.nstates <= _LARGE // 4:
            with np.errstate(all="ignore"):
                return m.C @ (inverses(s[:, None, None] * np.eye(m.nstates) - m.A) @ m.B) + m.D
        negated, B, C = self._schur
        shifted, diagonal = negated.copy(order="F"), np.arange(m.nstates)
        P = np.empty((len(s), *m.D.shape), complex)
        for k, point in enumerate(s):
            shifted[diagonal, diagonal] = negated.diagonal() + point
            solved = scipy.linalg.blas.ztrsm(1.0, shifted, B)
            P[k] = scipy.linalg.blas.zgemm(1.0, C.T, solved, trans_a=1)
        return P + m.D

    def _condensed(self, s: Array) -> Array:
        """Eliminate the states first, and redo the points where that loses digits."""
        (p, m), P = self.model.shape, self.rational(s)
        fed = channel_matrix(self.model, s) @ P[:, p:]
        w = inverses(np.eye(self.model.nw) - fed[:, :, m:]) @ fed[:, :, :m]
        values = P[:, :p, :m] + P[:, :p, m:] @ w
        terms = np.abs(P[:, :p, :m]) + np.abs(P[:, :p, m:]) @ np.abs(w)
        sound = EPS * terms.max(axis=(1, 2)) <= _DOUBTFUL * np.abs(values).max(axis=(1, 2))
        gap = np.abs(s[:, None] - self.model.modes).min(axis=1, initial=np.inf)
        sound &= gap > 1e-4 * np.abs(self.model.modes).max(initial=0.0)
        if not sound.all():
            values[~sound] = self._careful(s[~sound])
        return values

    def _solved(self, s: Array) -> Array:
        """The values, a bound on their rounding, and how near the closest root is, stacked."""
        k, n = self._size, self.model.nstates

        def batch(points: Array) -> Array:
            M = pencil(self.model, points)
            inverse = inverses(M[:, :k, :k])
            X, Y = -inverse @ M[:, :k, k:], M[:, k:, :k] @ inverse
            values = M[:, k:, k:] + M[:, k:, :k] @ X
            terms = np.abs(M[:, :, :k]) @ np.abs(X) + np.abs(M[:, :, k:])
            noise = EPS * (np.abs(Y) @ terms[:, :k] + terms[:, k:])
            diagonal = np.abs(inverse.diagonal(axis1=1, axis2=2))
            diagonal[:, n:] *= self._span
            gap = 1 / diagonal.max(axis=1, initial=0.0)
            return np.stack(np.broadcast_arrays(values, noise, gap[:, None, None]), axis=1)

        return in_batches(batch, s, (k + sum(self.model.shape)) ** 2).swapaxes(0, 1)

    @cached_property
    def _span(self) -> float:
        """The time over which the system remembers its input."""
        fastest = np.abs(self.model.A).max(initial=0.0)
        return float(self.model.delays.max(initial=0.0) or 1 / (fastest or 1.0))

    def _careful(self, s: Array) -> Array:
        values, noise, gap = self._solved(s)
        doubtful = ~(noise.real <= _DOUBTFUL * np.abs(values)) & ~(gap.real * self._span > 0.1)
        doubtful &= ~self._unconnected & np.isfinite(np.exp(-s * self._span))[:, None, None]
        if (suspects := doubtful.any(axis=(1, 2))).any():
            # Rounding that is as bad a little further off comes from no nearby singularity.
            further = self._solved(s[suspects] + (1.6 + 1.2j) / self._span)[1].real
            doubtful[suspects] &= ~(noise[suspects].real < 100 * further)
        for k in np.flatnonzero(doubtful.any(axis=(1, 2))):
            mean, error = self._circle_mean(s[k], np.nan_to_num(gap[k, 0, 0].real))
            better = doubtful[k] & np.isfinite(error) & ~(noise[k].real <= error)
            values[k][better] = mean[better]
        values[np.isnan(values)] = complex(np.inf, np.nan)
        return values

    def _circle_mean(self, centre: complex, gap: float) -> tuple[Array, Array]:
        """Cauchy's formula, with its error; infinite for the entries that have a pole there.

        The circle grows from small, since a large one cannot see a weak pole.
        """
        turns = np.exp(2j * np.pi * (np.arange(_CIRCLE) + 0.5) / _CIRCLE)
        powers = turns ** np.arange(_POWERS + 1)[:, None] / _CIRCLE
        distances = np.abs(self.model.modes - centre)
        clear = distances[distances > 1e-7 * np.abs(self.model.A).max(initial=0.0)]
        radius = max(4 * gap, 1e-5 * clear.min(initial=1 / self._span))
        mean, error = np.zeros(self.model.shape, complex), np.full(self.model.shape, np.inf)
        growing = np.ones(self.model.shape, bool)
        while growing.any() and radius * self._span < 4:
            values, noise, _ = self._solved(centre + radius * turns)
            laurent = np.tensordot(powers, values, 1)
            floor, height = 4 * noise.real.max(axis=0), np.abs(values).max(axis=0)
            growing &= np.abs(laurent[1:]).max(axis=0) <= floor
            # A circle that is all noise proves nothing; one of exact zeros proves a zero.
            better = (
                growing & (floor < error) & ((floor <= 1e-6 * height) | (radius * self._span > 0.5))
            )
            mean[better], error[better] = laurent[0][better], floor[better]
            growing &= ~(floor <= _DOUBTFUL / 100 * height)
            radius *= 4
        return mean, error
