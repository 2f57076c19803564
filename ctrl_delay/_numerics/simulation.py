"""Adaptive simulation: choosing steps so that every signal is one polynomial over each."""

import heapq
from functools import cache

import numpy as np

from .._base import limits
from .._base.arrays import Array
from .._base.linalg import EPS
from .._base.threads import one_thread
from .._core import legendre
from .._core.model import Model
from .._core.piecewise import SAME_TIME, TERMS, Piecewise
from .step import AT_END, AT_START, Step, window

# The default error of a response, as a fraction of the signal.
RTOL = 1e-8

# Each step is this much more accurate than the response must be, as errors add up and circulate.
_PER_STEP = 1e-3

# Rounding in one step, as a fraction of the largest state.
_ROUNDING = 100 * EPS

# Neighbouring pieces disagree by a few times their own error. A disagreement must be this many
# times larger to count as a jump, or the run would chase its own errors.
_LENIENCE = 30

# Sizes are roots of squares, which underflow below this.
_NOTHING = 1e-150

# The steps over which the pace of a run is judged against the limit.
_PACE_STEPS = 4_000


@cache
def _end_derivatives() -> tuple[Array, Array]:
    """Rows that give a piece's value and first derivatives at its start and end."""
    powers = [np.linalg.matrix_power(legendre.differentiation(TERMS), k) for k in range(6)]
    starts, ends = (np.array([at @ power for power in powers]) for at in (AT_START, AT_END))
    # Each is scaled by how much it amplifies an error in the last term.
    scale = np.abs(ends[:, -1:]) / AT_END[-1]
    return starts / scale, ends / scale


class Simulation:
    """A run from time zero, with one column for each initial state and input.

    `forcing` is the input and `past` the channels' input before time zero. Between calls of
    `run_to`, `state` may be set to make the states jump.
    """

    @one_thread
    def __init__(
        self,
        model: Model,
        state: Array,
        forcing: Piecewise,
        past: Piecewise | None = None,
        rtol: float = RTOL,
    ) -> None:
        self._scale = model.state_scale[:, None]
        self._model = m = model.balanced
        self._step = Step(m)
        self._forcing = forcing
        self._tolerance = max(rtol * _PER_STEP, _ROUNDING)
        self._memory = float(m.delays.max(initial=0.0))
        columns = state.shape[1]
        self.history = past or Piecewise.constant(-self._memory - 1, 0.0, np.zeros((m.nz, columns)))
        self.outputs = Piecewise.empty(0.0, (m.noutputs, columns))
        self.states = Piecewise.empty(0.0, (m.nstates, columns))
        self.time, self.state = 0.0, state
        self._readout = np.vstack([np.eye(m.nstates), m.C])
        self._input_peak = np.zeros((m.D.shape[1], columns))
        self._input_peak[: m.ninputs] = _size(forcing.coefficients.swapaxes(0, 1)).max(axis=0)
        self._peak = np.zeros((len(self._readout), columns))
        self._z = slice(m.nstates + m.noutputs, None)
        self._peak[self._z] = _size(self.history.coefficients.swapaxes(0, 1)).max(axis=0)
        # Rounding in z comes out of the channels again, and may be all that a later one holds.
        passed = np.zeros((m.nw, m.nz))
        for line in self._step.lines:
            passed[np.ix_(line.w, line.z)] = line.gain
        once = np.abs(m.D[:, m.ninputs :]) @ passed
        self._echoes = once + once @ once[m.noutputs :]
        self._rate = float(np.abs(m.A).max(initial=0.0))
        self._unit = self._memory or float(forcing.edges[-1])
        self._length, self._growth = self._unit, 2
        self._stops: list[float] = []
        self._steps, self._paced_from = 0, 0.0

    @one_thread
    def run_to(self, stop: float) -> None:
        """Advance to exactly `stop`."""
        with np.errstate(all="ignore"):
            while stop - self.time > SAME_TIME * stop:
                self._advance(stop)
                self._check_limits()

    def _advance(self, stop: float) -> None:
        a = self.time
        while self._stops and self._stops[0] <= a * (1 + SAME_TIME):
            heapq.heappop(self._stops)
        if self._stops and self._stops[0] < stop * (1 - SAME_TIME):
            stop = self._stops[0]
        b = first = stop if a + 1.01 * self._length >= stop else a + self._length
        while (failure := self._attempt(a, b)) is not None:
            b = self._shorter(a, b, failure)
        # Lengths stay on a ladder of powers of two, so that their operators can be reused.
        if b < first:
            rung = np.floor(np.log2(max(b - a, 8 * SAME_TIME * b) / self._unit) + 0.01)
            self._length, self._growth = self._unit * 2.0**rung, 2
        elif b - a > 0.9 * self._length:
            self._length, self._growth = self._growth * self._length, 6 - self._growth

    def _shorter(self, a: float, b: float, truncation: float) -> float:
        """The next end to try: where a piece of a stored signal ends, if such a place is near."""
        target = a + (b - a) / (2 if truncation < 1e7 else 4)
        # If only a stored signal failed, the step must end at its break, however soon.
        earliest = a if truncation <= 1 else a + (target - a) / 4
        slack = SAME_TIME * max(b, self._memory)
        stored = [(self.history.edges, line.tau) for line in self._step.lines]
        places = [np.zeros(0)]
        for times, lag in [(self._forcing.edges, 0.0), *stored]:
            first, last = np.searchsorted(times, [earliest - lag + slack, b - lag - slack])
            places.append(times[first:last] + lag)
        inside = np.concatenate(places)
        inside = inside[(a < inside) & (inside < b)]
        return float(inside[np.abs(inside - target).argmin()]) if len(inside) else target

    def _allowed(self, peak: Array, input_peak: Array, length: float) -> Array:
        """The error that each state and output may have."""
        m = self._model
        rounding = min(_ROUNDING + EPS * length * self._rate, 100 * self._tolerance)
        largest = peak[: m.nstates].max(axis=0, initial=0.0)
        floor = rounding * np.outer(np.abs(self._readout).sum(axis=1), largest)
        floor[m.nstates :] += _ROUNDING * np.abs(m.D) @ input_peak
        floor[m.nstates :] += self._echoes @ floor[self._z]
        return self._tolerance * peak + floor + _negligible(peak)

    def _attempt(self, a: float, b: float) -> float | None:
        """Take the step; or reject it, and return its truncation error over the allowed one."""
        m, step, length = self._model, self._step, b - a
        is_shortest = length <= 8 * SAME_TIME * b or length <= 1e-30 * self._unit
        inputs = np.zeros((TERMS, *self._input_peak.shape))
        misfit = np.zeros(self._input_peak.shape)
        if m.ninputs:
            inputs[:, : m.ninputs], misfit[: m.ninputs] = window(
                self._forcing, slice(None), a, b, 0.0
            )
        self.history.append(b, np.zeros((TERMS, *self.history.shape)))
        for line in step.lines:
            inputs[:, m.ninputs + line.w], misfit[m.ninputs + line.w] = step.recall(
                line, self.history, a, b
            )

        x = self.state / self._scale
        X, outputs, inputs = step.solve(length, x, inputs)
        self.history.coefficients[-1] = outputs[:, m.noutputs :]
        signals = np.concatenate([X, outputs], axis=1)
        peak = np.maximum(self._peak, _size(signals))
        input_peak = np.maximum(self._input_peak, _size(inputs))
        allowed = self._allowed(peak, input_peak, length)
        input_allowed = self._tolerance * input_peak + _negligible(peak)
        for line in step.lines:
            rows, floor = m.ninputs + line.w, line.gain @ allowed[self._z][line.z]
            if line.table is not None:
                misfit[rows] = _LENIENCE * legendre.tail(inputs[:, rows])
            elif step.reaches_into(line, length):
                misfit[rows] = step.recall(line, self.history, a, b)[1]
            input_allowed[rows] = np.maximum(input_allowed[rows], floor)

        # A transient much faster than the step shows only as a jump at its start.
        jump = np.abs(self._readout @ (legendre.combine(AT_START, X) - x)) / (3 * _LENIENCE)
        truncation = float((np.maximum(legendre.tail(signals), jump) / allowed).max())
        fits = (misfit <= _LENIENCE * input_allowed).all()
        if not (truncation <= 1 and fits) and not is_shortest:
            self.history.drop_last()
            return truncation
        if not peak.max() < 1e150:
            raise ValueError(
                f"the response overflows at t = {a:.4g} s, because the system is unstable; "
                "shorten the horizon"
            )
        self._peak, self._input_peak = peak, input_peak
        self._foresee_jumps(allowed[self._z])
        self.outputs.append(b, outputs[:, : m.noutputs])
        self.states.append(b, X * self._scale)
        self.time, self.state = b, legendre.combine(AT_END, X) * self._scale
        return None

    def _foresee_jumps(self, allowed: Array) -> None:
        """If a channel's input is not smooth where the last step began, stop when that emerges."""
        if not self._step.lines:
            return
        starts, ends = _end_derivatives()
        edges, (before, after) = self.history.edges[-3:], self.history.coefficients[-2:]
        lengths = np.diff(edges)
        ratios = (lengths.min() / lengths)[:, None, None] ** np.arange(len(starts))[:, None]
        change = legendre.combine(ratios[1] * starts, after) - legendre.combine(
            ratios[0] * ends, before
        )
        rough = (np.abs(change) > 3 * _LENIENCE * allowed).any(axis=(0, 2))
        for line in self._step.lines:
            if rough[line.z].any():
                heapq.heappush(self._stops, edges[1] + line.tau)

    def _check_limits(self) -> None:
        self._steps = steps = self._steps + 1
        limits.STORED.check(self.outputs.coefficients.size + self.states.coefficients.size)
        if steps % _PACE_STEPS == 0:
            left = self._forcing.edges[-1] - self.time
            limits.STEPS.check(steps + _PACE_STEPS * left / (self.time - self._paced_from))
            self._paced_from = self.time
        if steps % 256 == 0:
            self.history.forget_before(self.time - 1.01 * self._memory)


def _negligible(peak: Array) -> Array:
    """For each column, a size that matters in no choice of units."""
    return EPS**2 * peak.max(axis=0) + _NOTHING


def _size(coefficients: Array) -> Array:
    """The root mean square of polynomials, whose first axis is the term."""
    return np.sqrt(np.square(coefficients).sum(axis=0))
