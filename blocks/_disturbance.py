"""The source of w, which also chooses the solver's settings for the whole network."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from bdsim.block import SourceBlock

from .._base.arrays import Array, signal_function, vector
from .._numerics import responses
from ._stepping import GENERATIONS, Recorder

# The accuracy to which a function is searched for pulses, kinks and jumps.
_SEARCH_RTOL = 1e-8

# Pieces shorter than this fraction of the horizon have closed in on a kink or a jump.
_NARROW = 1e-4


@dataclass(frozen=True)
class Disturbance:
    """A function of time plus samples joined by straight lines, with time counted from zero."""

    size: int
    function: Callable[[float], Any] | None = None
    times: Array | None = None
    samples: Array | None = None

    def __call__(self, t: float) -> Array:
        w = vector(self.function(t) if self.function else 0.0, self.size, "w(t)")
        if self.times is not None and self.samples is not None:
            k = min(max(int(np.searchsorted(self.times, t)), 1), len(self.times) - 1)
            share = (t - self.times[k - 1]) / (self.times[k] - self.times[k - 1])
            w += (1 - share) * self.samples[:, k - 1] + share * self.samples[:, k]
        return w

    def survey(self, horizon: float) -> tuple[Array, Array, float]:
        """Where a function needs a step to end, where the samples bend, and the largest value."""
        edges, bends, peak = np.zeros(0), np.zeros(0), 0.0
        if self.function:
            checks = np.linspace(0, horizon, 501) if self.times is None else self.times
            values = signal_function(self.function, self.size, "w(t)")
            pieces = responses.resolved(values, np.linspace(0, horizon, 5), _SEARCH_RTOL, checks)
            widths = np.diff(pieces.edges)
            narrow = widths < _NARROW * horizon
            runs = np.split(np.arange(len(widths)), np.flatnonzero(np.diff(narrow)) + 1)
            kept = [run[[widths[run].argmin()]] if narrow[run[0]] else run for run in runs]
            edges = pieces.edges[np.concatenate(kept)]
            peak += np.abs(pieces.coefficients[:, 0]).max()
        if self.times is not None and self.samples is not None:
            slopes, height = np.diff(self.samples) / np.diff(self.times), np.abs(self.samples).max()
            turns = np.abs(np.diff(slopes)).max(axis=0, initial=0.0) * np.diff(self.times)[1:]
            bends, peak = self.times[1:-1][turns > 1e-12 * height], peak + height
        return edges, bends, peak


@dataclass(frozen=True)
class Accuracy:
    """The solver's tolerance, and the size of the states from the start and for a unit w."""

    rtol: float
    initial: float
    spread: float
    settling: float

    def floor(self, peak: float, horizon: float) -> float:
        """A size below which a state does not matter."""
        driven = peak * self.spread * np.sqrt(min(self.settling, horizon))
        return 0.05 * (max(driven, self.initial) or 1.0)


class DisturbanceBlock(SourceBlock):
    """Puts out w."""

    nin, nout = 0, 1

    def __init__(self, w: Disturbance, accuracy: Accuracy, **blockargs: Any) -> None:
        super().__init__(blockclass="source", **blockargs)
        self._w, self._accuracy = w, accuracy
        self.probe: Any = None

    def start(self, simstate: Any) -> None:
        edges, bends, peak = self._w.survey(simstate.tf)
        recorder = Recorder.of(
            simstate, self._accuracy.rtol, self._accuracy.floor(peak, simstate.tf)
        )
        recorder.probe = self.probe
        # Following each bend of the samples through the delays costs more than it saves.
        for times, generation in ((edges, 0), (bends, GENERATIONS)):
            for time in times:
                recorder.declare(time, generation)

    def output(self, t: float, inputs: list[Any], x: Array) -> list[Array]:
        return [self._w(t)]
