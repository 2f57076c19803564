"""One agent's controller at work, for many runs at once. A signal has a column for each run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, slices
from .._controllers.wiring import Block, Signal
from .onboard import Onboard
from .steppers import Stepper, stepper

Rows = slice | Array


class _Instruction(NamedTuple):
    stepper: Stepper
    inputs: Rows
    outputs: Rows


class Program:
    """Each tick is one `send` and then one `receive`. It starts at rest, and checks nothing.

    The messages in either direction stand end to end, in the order of the ports.
    """

    def __init__(self, onboard: Onboard, runs: int) -> None:
        wiring = onboard.wiring
        arrived = [port.signal for port in onboard.incoming]
        signals = onboard.signals
        self._places = dict(zip((signal.key for signal in signals), slices(map(len, signals))))
        self._values = np.zeros((sum(map(len, signals)), runs))
        self._y = self._rows([wiring.y])
        self._u = self._rows([wiring.u])
        self._shortfall = self._rows([wiring.shortfall]) if wiring.shortfall else None
        self._arrived = self._rows(arrived)
        self._sent = self._rows([port.signal for port in onboard.outgoing])
        self._early, self._late = (
            [self._instruction(block, runs) for block in phase] for phase in onboard.phases
        )
        self._dynamic = [each for each in self._early + self._late if each.stepper.dynamic]
        self._fill = onboard.fill
        self._last = np.zeros((sum(map(len, arrived)), runs))
        # The samples until each entry of `_last` has faded to zero.
        self._left = np.zeros(self._last.shape)

    def _rows(self, signals: Sequence[Signal]) -> Rows:
        """Where some signals stand; as a slice if possible, which is faster."""
        rows = [self._places[s.key].start + k for s in signals for k in s.entries]
        whole = range(rows[0], rows[0] + len(rows)) if rows else range(0)
        return slice(whole.start, whole.stop) if rows == list(whole) else np.array(rows)

    def _instruction(self, block: Block, runs: int) -> _Instruction:
        inputs = self._rows(block.inputs)
        return _Instruction(stepper(block.element, runs), inputs, self._rows(block.outputs))

    def _compute(self, instructions: list[_Instruction]) -> None:
        values = self._values
        for element, inputs, outputs in instructions:
            values[outputs] = element.output(values[inputs] if element.feedthrough else values)

    def send(self, y: Array, applied: Array | None = None) -> Array:
        """The messages of this tick. `applied` is what became of the last command."""
        values = self._values
        values[self._y] = y
        if self._shortfall is not None:
            values[self._shortfall] = 0 if applied is None else applied - values[self._u]
        self._compute(self._early)
        return values[self._sent].copy()

    def _filled(self, messages: Array, present: Array) -> Array:
        hold, fade = self._fill
        np.copyto(self._last, messages, where=present)
        self._left = np.where(present, hold + fade + 1, np.maximum(self._left - 1, 0))
        return self._last * np.minimum(self._left / (fade + 1), 1)

    def receive(self, messages: Array, present: Array | None = None) -> Array:
        """The command, which ends the tick.

        `present` marks the entries that have arrived. It may be None only if none is ever missing.
        """
        values = self._values
        if len(messages):
            values[self._arrived] = messages if present is None else self._filled(messages, present)
        self._compute(self._late)
        for element, inputs, _ in self._dynamic:
            element.advance(values[inputs])
        return values[self._u].copy()
