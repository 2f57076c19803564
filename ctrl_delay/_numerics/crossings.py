"""Where the frequency response of a single loop crosses the unit circle and the real axis."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import elementwise

from .._base import limits
from .._base.arrays import Array
from .._core import structure
from .._core.model import Model
from . import envelopes

# Grid points for a loop whose gain never falls off, and so crosses for ever.
_ENDLESS_BUDGET = 20_000

# A function this near zero everywhere, like the log gain of a bare delay, does not cross.
_FLAT = 1e-12


@dataclass(frozen=True)
class Crossings:
    """Frequencies where the phase is 180 degrees, the gain is 1, and -1 is locally nearest."""

    phase: Array
    gain: Array
    nearest: Array


def _zeros(function: Callable[[Array], Array], omega: Array, values: Array) -> Array:
    usable = np.isfinite(values) & (np.abs(values) > _FLAT)
    omega, values = omega[usable], values[usable]
    (k,) = np.nonzero(values[1:] * values[:-1] < 0)
    found = elementwise.find_root(function, (omega[k], omega[k + 1]))
    # The sign also changes where the response passes through zero or infinity.
    return found.x[np.abs(found.f_x) < 1e-6]


def _minima(function: Callable[[Array], Array], omega: Array, values: Array) -> Array:
    slack = _FLAT * np.abs(values[1:-1])
    (k,) = np.nonzero((values[1:-1] < values[:-2] - slack) & (values[1:-1] <= values[2:]))
    found = elementwise.find_minimum(function, (omega[k], omega[k + 1], omega[k + 2]))
    return found.x[np.isfinite(found.x)]


class OpenLoop:
    """A single-input, single-output model along the imaginary axis. `poles` mark resonances."""

    def __init__(self, model: Model, poles: Array) -> None:
        self._envelope = envelopes.Envelope(model)
        self._span = structure.longest_chain(model)
        corners = envelopes.corner_frequencies(model)
        low, high = corners.min() / 100, corners.max() * 100
        # An integrator or a high gain can put the crossover far from every corner.
        for _ in range(20):
            slow, slower = np.abs(self(np.array([low, low / 10])))
            fast, faster = self._envelope.gain(np.array([high, 10 * high]))
            wider_low = (slower > 2 * slow and slow < 10) or (slow > 2 * slower and slow > 0.1)
            wider_high = fast > 2 * faster and fast > 1e-3
            if not (wider_low or wider_high):
                break
            low, high = low / (10 if wider_low else 1), high * (10 if wider_high else 1)
        self.coarse = envelopes.log_grid(low, high, 60, poles)
        bound = self._envelope.gain(self.coarse)
        self._bound = np.maximum(bound[1:], bound[:-1])

    def __call__(self, omega: Array) -> Array:
        return self._envelope.transfer(1j * omega)[:, 0, 0]

    def _grid(self, level: float) -> Array:
        """Frequencies that show every turn of the response in which its gain reaches `level`."""
        active, budget = self._bound >= level, _ENDLESS_BUDGET
        if not active[-1]:
            limits.FREQUENCIES.check(2 * np.diff(self.coarse)[active].sum() * self._span)
            budget = limits.FREQUENCIES.most + len(self.coarse)
        return envelopes.filled(self.coarse, active, self._span, budget)[0]

    def curve(self, level: float, budget: int) -> Array:
        """Frequencies for a smooth curve, until the gain stays below `level` or `budget` ends."""
        span = 5 * self._span
        last = np.flatnonzero(self._bound >= level).max(initial=len(self._bound) // 2)
        coarse = self.coarse[: last + 2]
        coarse = coarse[2 * coarse * span < budget]
        return envelopes.filled(coarse, np.ones(len(coarse) - 1, bool), span, 2 * budget)[0]

    def crossings(self, level: float) -> Crossings:
        """The crossings at which the gain is at least `level`."""
        omega = self._grid(level)
        with np.errstate(all="ignore"):

            def log_gain(w: Array) -> Array:
                return np.log(np.abs(self(w)))

            def sine(w: Array) -> Array:
                return np.sin(np.angle(self(w)))

            def distance(w: Array) -> Array:
                return np.abs(1 + self(w))

            # A peak may just touch the unit circle between two points.
            tops = _minima(lambda w: -log_gain(w), self.coarse, -log_gain(self.coarse))
            omega = np.union1d(omega, tops)
            L = self(omega)
            phase = np.r_[0.0, _zeros(sine, omega, np.sin(np.angle(L)))]
            at_phase = self(phase)
            nearest = _minima(distance, omega, np.abs(1 + L))
            return Crossings(
                phase[np.isfinite(at_phase) & (at_phase.real <= -level)],
                _zeros(log_gain, omega, np.log(np.abs(L))),
                nearest,
            )

    def decisive_crossings(self, level: float = 0.5) -> Crossings:
        """Crossings down to `level`, and on to the first phase crossing inside the unit circle."""
        L = self(self.coarse)
        # The coarse grid shows some phase crossings, which tells how far down to look.
        gains = np.abs(L[1:])[(np.sign(L.imag[1:]) != np.sign(L.imag[:-1])) & (L.real[1:] < 0)]
        while True:
            found = self.crossings(level)
            lower = gains[gains < level]
            if (np.abs(self(found.phase)) < 1).any() or not lower.any():
                return found
            level = 0.5 * lower.max()
