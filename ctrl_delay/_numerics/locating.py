"""The zeros of a real analytic function, with their multiplicities, from guesses.

The function is given by its logarithm, on any branch. The secant method finds simple zeros. Where
it stalls, integrals round a small circle give the number of zeros inside and their mean, which
rounding hardly moves although it scatters the zeros themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._base.linalg import EPS
from .tracking import wrapped

# Secant steps: enough to come near a multiple zero from a poor guess.
ROUNDS = 40

# Relative steps at which the secant method has converged, and at which it is at least close.
_CONVERGED = 1e-9
_CLOSE = 0.05

# A real part this small beside the floor is rounding.
_ORIGIN = 1e-12

# A zero is simple if the function is linear, to `_LINEAR`, at this relative distance from it.
_PROBE = 1e-6
_LINEAR = 0.02

# Beyond this many radians of the delays, distances count beside the delays' own scale.
_FAR = 1e4

# The circles round a zero: their points, their number, and the ratio of their radii.
_POINTS = 32
_CIRCLES = 24
_GROWTH = 3.0

# The Fourier coefficients of a circle above this order are its noise, which must be this small.
_ORDERS = 11
_CLEAN = 1e-3

# Zeros are one if their spread is within this factor of the noise. The rounding of a system's
# coefficients splits a multiple zero by more than that of one evaluation.
_INDISTINCT = 1e3

# Guesses that lead to no clean circle cost much, and more than a few lie where all is noise.
_FAILURES = 6


def from_power_sums(sums: Array) -> Array:
    """The numbers whose first, second, ... powers have these sums, by Newton's identities."""
    coefficients = [1.0]
    for k in range(1, len(sums) + 1):
        coefficients.append(-np.dot(coefficients[::-1], sums[:k]) / k)
    return np.roots(coefficients).astype(complex)


@dataclass(frozen=True)
class Function:
    """A function with its scales: the modulus below which errors are absolute, and its delay."""

    logarithm: Callable[[Array], Array]
    floor: float
    span: float

    def scale(self, s: Array) -> Array:
        """The distance beside which an error at s is measured."""
        return np.minimum(np.abs(s) + self.floor, _FAR / self.span if self.span else np.inf)

    def deflated(self, zeros: Array) -> "Function":
        """The function divided by the polynomial with these zeros."""

        def logarithm(s: Array) -> Array:
            return self.logarithm(s) - np.log(s[:, None] - zeros).sum(axis=1)

        return Function(logarithm, self.floor, self.span)

    def secant(self, start: Array, rounds: int = ROUNDS) -> tuple[Array, Array]:
        """Where the secant method leads from each start, and its least relative step."""
        s = start.astype(complex)
        best = s.copy()
        before = s + 0.1 * _PROBE * self.scale(s)
        error = np.full(len(s), np.inf)
        active = np.arange(len(s))
        with np.errstate(all="ignore"):
            log_before = self.logarithm(before)
            for _ in range(rounds):
                if not len(active):
                    break
                log_now = self.logarithm(s[active])
                step = (s - before)[active] / (1 - np.exp(log_before[active] - log_now))
                step[log_now.real == -np.inf] = 0
                before[active] = s[active]
                log_before[active] = log_now
                s[active] -= step
                size = np.abs(step) / (np.abs(s[active]) + self.floor)
                improved = size < error[active]
                stalled = ~improved & (error[active] < _CONVERGED)
                best[active[improved]] = s[active[improved]]
                error[active[improved]] = size[improved]
                active = active[(size > 50 * EPS) & ~stalled & np.isfinite(size)]
        return best, error

    def _beside(self, s: Array, offsets: Array) -> Array:
        """The logarithm at each row of offsets from the points."""
        with np.errstate(all="ignore"):
            return self.logarithm((s + offsets).ravel()).reshape(offsets.shape)

    def _is_linear(self, s: Array) -> Array:
        """Whether the function grows from each point as from a simple zero."""
        near, far = self._beside(s, np.outer([_PROBE, 2 * _PROBE], self.scale(s)))
        with np.errstate(invalid="ignore"):
            return np.abs(wrapped(far - near) - np.log(2)) < _LINEAR

    def _is_low(self, s: Array) -> Array:
        """Whether the function dips at each point.

        A secant through a far larger value takes a tiny step without being near a zero.
        """
        reach = np.minimum(0.2 * self.scale(s), 1 / self.span if self.span else np.inf)
        offsets = np.outer([_PROBE, 0.8 + 0.6j, -0.8 - 0.6j], reach)
        here, *around = self._beside(s, offsets).real
        with np.errstate(invalid="ignore"):
            return ~(here > np.mean(around, axis=0) - 1)

    def cluster(self, centre: complex) -> tuple[Array, float] | None:
        """The zeros in the smallest clean circle about a point that holds any, and its radius."""
        radii = _CONVERGED * self.scale(np.array(centre)) * _GROWTH ** np.arange(_CIRCLES)
        angles = 2 * np.pi * (np.arange(_POINTS) + 0.5) / _POINTS
        with np.errstate(all="ignore"):
            points = centre + np.outer(radii, np.exp(1j * angles))
            logs = self.logarithm(points.ravel()).reshape(points.shape)
            # By Jensen's formula the mean grows with the radius by the number of zeros inside.
            counts = np.round(np.diff(logs.real.mean(axis=1)) / np.log(_GROWTH))
            rest = logs[:-1] - 1j * np.outer(counts, angles)
            rest = rest.real + 1j * np.unwrap(rest.imag)
            orders = np.arange(1, _POINTS // 2 + 1)
            series = rest @ np.exp(1j * np.outer(angles, orders)) / _POINTS
            noise = np.abs(series[:, _ORDERS:]).max(axis=1) + EPS * np.abs(logs[:-1]).max(axis=1)
        (clean,) = np.nonzero((noise < _CLEAN) & (counts > 0))
        if not len(clean):
            return None
        count = int(counts[clean[0]])
        same = clean[counts[clean] == count]
        best = same[(noise * radii[:-1])[same].argmin()]
        sums = -(orders * series[best])[: min(count, _ORDERS)]
        offsets = _offsets(sums if centre.imag else sums.real, count, noise[best])
        if offsets is None:
            return None
        zeros = centre + radii[best] * offsets
        zeros[np.abs(zeros) <= _INDISTINCT * noise[best] * radii[best]] = 0
        return zeros, float(radii[clean[0]])

    def locate(
        self,
        guesses: Array,
        known: Array,
        rank: Callable[[Array], Array],
        most: float,
        rounds: int = ROUNDS,
    ) -> Array:
        """The `known` zeros and those that `guesses` lead to, with conjugates, in order of `rank`.

        Multiple zeros that would come after the first `most` are left out.
        """
        points, error = self.secant(guesses[np.isfinite(guesses)], rounds)
        points = np.where(points.imag < 0, points.conj(), points)[error < _CLOSE]
        simple = (error[error < _CLOSE] < _CONVERGED) & self._is_linear(points)
        zeros = known
        for zero, apart in zip(points[simple], 0.1 * _PROBE * self.scale(points[simple])):
            if np.abs(zeros - zero).min(initial=np.inf) > apart:
                real = zero.real if abs(zero.real) > _ORIGIN * self.floor else 0.0
                zeros = np.r_[zeros, [real] if zero.imag < apart else [zero, zero.conj()]]
        if most and not simple.all():
            zeros = self._with_clusters(zeros, points[~simple], rank, most)
        return zeros[np.lexsort((-zeros.imag, np.abs(zeros.imag), rank(zeros)))]

    def zeros_at(self, points: Array) -> Array:
        """The zeros at or near points that are accurate zeros of a like function."""
        upper = np.unique(points[points.imag >= 0])
        zeros = self.locate(upper, points[:0], np.abs, np.inf)
        # Within the rounding of a multiple zero, the secant method may leap anywhere.
        gaps = np.abs(upper[:, None] - zeros).min(axis=1, initial=np.inf)
        missed = upper[gaps > _PROBE * self.scale(upper)]
        return self._with_clusters(zeros, missed, np.abs, np.inf) if len(missed) else zeros

    def _with_clusters(
        self, zeros: Array, points: Array, rank: Callable[[Array], Array], most: float
    ) -> Array:
        points = points[self._is_low(points)]
        points = points[np.argsort(rank(points))]
        failures = 0
        while len(points) and failures < _FAILURES and (rank(zeros) < rank(points[0])).sum() < most:
            centre = complex(points[0])
            found = self.cluster(centre)
            if found and 0 < centre.imag < 2 * found[1]:
                centre = complex(centre.real)
                found = self.cluster(centre)
            points = points[1:]
            if found is None:
                failures += 1
                continue
            inside, radius = found
            folded = zeros.real + 1j * np.abs(zeros.imag)
            zeros = np.r_[zeros[np.abs(folded - centre) > radius], inside]
            if centre.imag:
                zeros = np.r_[zeros, inside.conj()]
            points = points[np.abs(points - centre) > radius]
        return zeros


def _offsets(sums: Array, count: int, noise: float) -> Array | None:
    """The `count` points with these power sums; all at their mean if noise hides their spread."""
    mean = sums[0] / count
    orders = np.arange(1, len(sums) + 1)
    if (np.abs(sums - count * mean**orders) <= _INDISTINCT * noise * orders).all():
        return np.full(count, complex(mean))
    return from_power_sums(sums) if len(sums) == count else None
