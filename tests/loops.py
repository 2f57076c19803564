"""Random single loops, each as a system and as its plain formula, and a dense sweep of that."""

import control as ct
import numpy as np
import scipy.optimize
from support import s

import ctrl_delay as cd


def heat_equation(n):
    """A rod that is heated at one end and measured at the other, which is insulated."""
    A = n * n * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    A[-1, -1] += n * n
    return ct.ss(A, n * n * np.eye(n, 1), np.eye(1, n, n - 1), 0)


def _between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _slow_integrator(rng):
    """A PI controller whose crossover lies far below every corner of the plant."""
    kp, ki = _between(rng, 0.1, 0.75), _between(rng, 1e-3, 1)
    lag, tau = _between(rng, 1e-4, 1e-2), _between(rng, 1e-4, 1e-2)
    return lambda s, d: (kp + ki / s) * d(tau) / (lag * s + 1), tau


def _conditionally_stable(rng):
    gain, pole, tau = _between(rng, 0.1, 3), _between(rng, 1, 10), _between(rng, 0.02, 0.5)
    a, b = _between(rng, 3e-3, 0.1), _between(rng, 3e-3, 0.1)
    return lambda s, d: gain * (s + a) * (s + b) / (s**3 * (s + pole)) * d(tau), tau


def _notch(rng):
    """A notch that dips just below or stays just above a gain of 1."""
    centre, width = _between(rng, 1, 30), _between(rng, 0.03, 0.5)
    gain = centre * _between(rng, 3, 30)
    depth, tau = centre / gain * _between(rng, 0.5, 1.1), _between(rng, 0.05, 1) / gain

    def formula(s, d):
        bottom = s * s + width * centre * s + centre**2
        return gain * (s * s + depth * width * centre * s + centre**2) / (s * bottom) * d(tau)

    return formula, tau


def _resonance(rng):
    centre, damping = _between(rng, 3, 30), _between(rng, 1e-3, 0.05)
    gain, height, tau = _between(rng, 0.1, 1), _between(rng, 0.5, 3), _between(rng, 0.05, 1)

    def formula(s, d):
        mode = 2 * damping * centre * s / (s * s + 2 * damping * centre * s + centre**2)
        return (gain / s + height * mode) * d(tau)

    return formula, tau


def _repetitive(rng):
    """A weak repetitive controller, which puts a comb of peaks on the response."""
    weight, period = _between(rng, 0.005, 0.1), _between(rng, 0.5, 2)
    cutoff, gain = _between(rng, 30, 100), _between(rng, 5, 30)
    tau = _between(rng, 0.1, 0.8) / gain

    def formula(s, d):
        memory = d(period) / (s / cutoff + 1)
        return (1 + weight / (1 - memory) - weight) * gain / s * d(tau)

    return formula, period


def _long_delay(rng):
    gain, tau = _between(rng, 0.3, 4), _between(rng, 1, 100)
    return lambda s, d: gain / (s + 1) * d(tau), tau


def _parallel_paths(rng):
    gain, echo = _between(rng, 0.1, 3), rng.uniform(-1.5, 1.5)
    first, second, pole = _between(rng, 0.05, 1), _between(rng, 0.05, 3), rng.uniform(-0.3, 1)
    return lambda s, d: gain * (d(first) + echo * d(second)) / (s + pole), max(first, second)


def _hold(rng):
    """A zero-order hold as textbooks write it."""
    period, gain, pole = _between(rng, 0.02, 1), _between(rng, 0.5, 8), _between(rng, 0.3, 3)
    return lambda s, d: (1 - d(period)) / (period * s) * gain / (s + pole), period


FAMILIES = [
    _slow_integrator,
    _conditionally_stable,
    _notch,
    _resonance,
    _repetitive,
    _long_delay,
    _parallel_paths,
    _hold,
]


class RandomLoop:
    """One loop of a family. `system` is the delay system; a call gives the formula's value."""

    def __init__(self, seed):
        family = FAMILIES[seed % len(FAMILIES)]
        self._formula, tau = family(np.random.default_rng(seed))
        self.system = self._formula(s, cd.delay)
        self.omega = np.union1d(np.geomspace(1e-4, 1e5, 60_000), np.arange(1, 200_000) / 300 / tau)
        self.values = self(self.omega)

    def __call__(self, omega):
        return self._formula(1j * omega, lambda tau: np.exp(-1j * omega * tau))

    def _zeros(self, function, among):
        values = function(self.values)
        (k,) = np.nonzero((values[1:] * values[:-1] < 0) & among[1:] & among[:-1])
        ends = zip(self.omega[k], self.omega[k + 1])
        solve = scipy.optimize.brentq
        return np.array([solve(lambda w: function(self(w)), *e, xtol=1e-15) for e in ends])

    def gain_crossings(self):
        return self._zeros(lambda L: np.abs(L) - 1, np.ones(len(self.omega), bool))

    def gain_margin(self):
        negative = (self.values.real < 0) & (np.abs(self.values) > 1e-3)
        gains = np.abs(self(self._zeros(np.imag, negative)))
        if -1e6 < self(1e-9).real < 0 and abs(self(1e-9).imag) < 1e-3:
            gains = np.r_[gains, abs(self(1e-9))]
        return 1 / gains[np.abs(np.log(gains)).argmin()]

    def least(self, function):
        """The minimum over frequency of a function of the loop's value."""
        values = function(self.values)
        (dips,) = np.nonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
        least = function(self(1e-9))
        for k in dips[np.argsort(values[dips + 1])[:5]]:
            least = min(least, function(self(np.linspace(*self.omega[[k, k + 2]], 20_001))).min())
        return least
